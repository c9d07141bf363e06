//! The executable files that a tree maps.
//!
//! Each is opened as soon as it is seen, so that it outlasts a short-lived process, a container or
//! a deployment that replaces it. It is read and never mapped: a mapped file that shrinks kills.

use std::cell::OnceCell;
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use framehop::{ExplicitModuleSectionInfo, MayAllocateDuringUnwind, Module, Unwinder as _};
use object::{Object, ObjectSection, ObjectSegment, ReadCache, ReadRef};
use rustc_hash::FxHashMap;

use crate::proc::{self, Mapping};

pub(super) type Unwinder = framehop::UnwinderNative<Vec<u8>, MayAllocateDuringUnwind>;
pub(super) type Elf<'d, R> = object::read::elf::ElfFile64<'d, object::Endianness, R>;

#[derive(Default)]
pub(super) struct Binaries {
    by_identity: FxHashMap<(String, u64), usize>,
    pub(super) all: Vec<Binary>,
}

pub(super) struct Binary {
    /// As the process sees it.
    pub(super) path: String,
    /// The first process seen to map it. Its debug file may be in that one's container.
    pub(super) pid: u32,
    pub(super) file: Option<File>,
    tables: OnceCell<Tables>,
}

/// What unwinding needs, at the addresses for which the file was linked. One copy thus serves
/// every process, wherever it loaded the file.
#[derive(Default)]
pub(super) struct Tables {
    /// Offsets in the file, and the address of the first.
    segments: Vec<(Range<u64>, u64)>,
    entry: u64,
    pub(super) unwinder: Unwinder,
}

impl Binaries {
    pub(super) fn open(&mut self, pid: u32, mapping: &Mapping) -> usize {
        let identity = (mapping.path.clone(), mapping.inode);
        *self.by_identity.entry(identity).or_insert_with(|| {
            let path = mapping.path.strip_suffix(" (deleted)").unwrap_or(&mapping.path).to_owned();
            self.all.push(Binary {
                path,
                pid,
                file: proc::mapped_file(pid, mapping),
                tables: OnceCell::new(),
            });
            self.all.len() - 1
        })
    }
}

impl Binary {
    pub(super) fn name(&self) -> &str {
        proc::file_name(&self.path).unwrap_or(&self.path)
    }

    /// Its functions allocate and copy on behalf of their callers.
    pub(super) fn is_libc(&self) -> bool {
        ["libc.so", "libc-", "ld-musl", "libstdc++"]
            .iter()
            .any(|start| self.name().starts_with(start))
    }

    /// The four bytes at `offset` in the file.
    pub(super) fn instruction(&self, offset: u64) -> Option<u32> {
        let mut bytes = [0; 4];
        self.file.as_ref()?.read_exact_at(&mut bytes, offset).ok()?;
        Some(u32::from_le_bytes(bytes))
    }

    pub(super) fn tables(&self) -> &Tables {
        let read = || Tables::read(&ReadCache::new(self.file.as_ref()?));
        self.tables.get_or_init(|| read().unwrap_or_default())
    }
}

impl Tables {
    pub(super) fn read<'d>(data: impl ReadRef<'d>) -> Option<Self> {
        let elf = Elf::parse(data).ok()?;
        let segments = elf.segments().map(|segment| {
            let (offset, size) = segment.file_range();
            (offset..offset.saturating_add(size), segment.address())
        });
        let segments: Vec<_> = segments.collect();
        let base = segments.iter().map(|&(_, address)| address).min()?;
        let range = |name| {
            let section = elf.section_by_name(name)?;
            Some(section.address()..section.address().checked_add(section.size())?)
        };
        let bytes = |name| Some(elf.section_by_name(name)?.uncompressed_data().ok()?.into_owned());
        let eh_frame = bytes(".eh_frame").filter(|table| table.len() > 4);
        let sections = ExplicitModuleSectionInfo {
            base_svma: base,
            text_svma: range(".text"),
            got_svma: range(".got"),
            eh_frame_svma: range(".eh_frame"),
            eh_frame_hdr_svma: range(".eh_frame_hdr"),
            eh_frame_hdr: bytes(".eh_frame_hdr"),
            debug_frame: if eh_frame.is_none() { bytes(".debug_frame") } else { None },
            eh_frame,
            ..ExplicitModuleSectionInfo::default()
        };
        let mut unwinder = Unwinder::default();
        let span = base..base.checked_add(u32::MAX.into())?;
        unwinder.add_module(Module::new(String::new(), span, base, sections));
        Some(Self { segments, entry: elf.entry(), unwinder })
    }

    /// Whether `address` is in the few instructions with which a program starts.
    pub(super) fn is_entry(&self, address: u64) -> bool {
        address.wrapping_sub(self.entry) < 64
    }

    /// The linked address of the byte at `offset` in the file.
    pub(super) fn address(&self, offset: u64) -> u64 {
        let segment = self.segments.iter().find(|(offsets, _)| offsets.contains(&offset));
        segment.map_or(offset, |(offsets, address)| address.wrapping_add(offset - offsets.start))
    }
}
