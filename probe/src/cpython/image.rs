//! Another process's memory, read once and only as far as it is asked for.

use std::cell::OnceCell;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustc_hash::FxHashSet;

use super::sparse::Sparse;
use crate::Result;
use crate::proc::{self, Mapping, Space, page_size, push_page};

/// What is read at once. Every size of page is a multiple.
const BLOCK: u64 = 4096;

/// No user address is this high, so a checked address can be added to without overflow.
const ADDRESS_LIMIT: u64 = 1 << 57;

/// Reading a page that the target does not have resident would fault it in, and so make the target
/// grow. Such a page of a program or library is read from its file, and any other reads as zeros.
pub(super) struct Image<'s> {
    space: &'s Space,
    blocks: Sparse<Option<Block>>,
    resident: Vec<Range<u64>>,
}

struct Block {
    is_resident: bool,
    bytes: OnceCell<Box<[u8; BLOCK as usize]>>,
}

impl<'s> Image<'s> {
    pub(super) fn of(space: &'s Space) -> Result<Self> {
        Self::of_some(space, |_| true)
    }

    /// Only the mappings that are `wanted`.
    pub(super) fn of_some(space: &'s Space, wanted: impl Fn(&Mapping) -> bool) -> Result<Self> {
        let mut image = Self { space, blocks: Sparse::default(), resident: Vec::new() };
        let code = space.mappings.iter().filter(|it| it.executable && it.inode != 0);
        let programs: FxHashSet<u64> = code.map(|it| it.inode).collect();
        for mapping in space.mappings.iter().filter(|it| !it.shared && wanted(it)) {
            if programs.contains(&mapping.inode) {
                image.add(mapping.range.clone(), false);
            }
            space.pagemap.visit(space.pagemap.populated(mapping)?, |address, page| {
                if page.is_present() {
                    push_page(&mut image.resident, address);
                    image.add(address..address + page_size(), true);
                }
            })?;
        }
        Ok(image)
    }

    fn add(&mut self, range: Range<u64>, is_resident: bool) {
        for number in range.start / BLOCK..range.end / BLOCK {
            *self.blocks.entry(number) = Some(Block { is_resident, bytes: OnceCell::new() });
        }
    }

    pub(super) fn resident_bytes(&self) -> u64 {
        self.resident.iter().map(|run| run.end - run.start).sum()
    }

    pub(super) fn anonymous_mappings(&self) -> impl Iterator<Item = &Range<u64>> {
        self.space.mappings.iter().filter(|it| it.inode == 0 && it.writable).map(|it| &it.range)
    }

    /// All that lies below the break. A fork cuts it into several mappings.
    pub(super) fn main_heap(&self) -> Option<Range<u64>> {
        let parts = self.space.mappings.iter().filter(|it| it.path == "[heap]");
        parts.map(|it| it.range.clone()).reduce(|first, next| first.start..next.end)
    }

    /// The parts of `range` that are resident.
    pub(super) fn resident_in(&self, range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let first = self.resident.partition_point(|run| run.end <= range.start);
        let runs = self.resident[first..].iter().take_while(move |run| run.start < range.end);
        runs.map(move |run| run.start.max(range.start)..run.end.min(range.end))
    }

    /// The `length` bytes at `start`, if memory that an allocator hands out could be there.
    pub(super) fn allocation(&self, start: u64, length: u64) -> Option<Range<u64>> {
        let end = start.checked_add(length)?;
        // `madvise` and `fork` cut one allocation into several mappings, which still adjoin.
        let mut next = start;
        while next < end {
            next = self.space.mapping_at(next).filter(|it| it.inode == 0 && it.writable)?.range.end;
        }
        Some(start..end)
    }

    /// The word at `address`, which is aligned.
    pub(super) fn word(&self, address: u64) -> u64 {
        let word = self.rest_of_block(address).first_chunk();
        word.map_or(0, |&bytes| u64::from_ne_bytes(bytes))
    }

    /// The word at `address`, or zero if it is not an aligned user address.
    pub(super) fn pointer(&self, address: u64) -> u64 {
        Some(self.word(address)).filter(|&word| is_pointer(word)).unwrap_or(0)
    }

    pub(super) fn byte(&self, address: u64) -> u8 {
        self.rest_of_block(address).first().copied().unwrap_or(0)
    }

    pub(super) fn bytes(&self, start: u64) -> impl Iterator<Item = u8> {
        (start..u64::MAX).map(|address| self.byte(address))
    }

    fn rest_of_block(&self, address: u64) -> &[u8] {
        let Some(Some(block)) = self.blocks.get(address / BLOCK) else { return &[] };
        let offset = address % BLOCK;
        &block.bytes.get_or_init(|| self.read(address - offset, block))[offset as usize..]
    }

    #[cold]
    fn read(&self, start: u64, block: &Block) -> Box<[u8; BLOCK as usize]> {
        let mut bytes = Box::new([0; BLOCK as usize]);
        // A read fails if the page has been unmapped since, and that leaves zeros.
        if block.is_resident {
            let _ = self.space.contents.as_ref().map(|it| it.read_at(&mut *bytes, start));
        } else if let Some(mapping) = self.space.mapping_at(start) {
            let offset = mapping.offset + (start - mapping.range.start);
            let file = proc::mapped_file(self.space.pid, mapping);
            let _ = file.map(|it| it.read_at(&mut *bytes, offset));
        }
        bytes
    }
}

pub(super) fn is_pointer(word: u64) -> bool {
    word.is_multiple_of(8) && (BLOCK..ADDRESS_LIMIT).contains(&word)
}
