//! Sorts a process's own pages into copied and new, and compares each copy with its original.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::fs::File;
use std::iter;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::{Gap, Pages};
use crate::proc::{self, Mapping, Page, Pagemap, page_size, push_page};
use crate::{Error, Result};

/// A page that differs in no more 8-byte words than this, for each 4 KiB, changed "in a few".
const FEW_WORDS: usize = 16;

/// How much of both processes is read at once. It stays in the processor's cache.
const READ_BYTES: u64 = 128 << 10;

/// An address space, open for reading.
pub(super) struct Space {
    pub(super) pid: u32,
    mappings: Vec<Mapping>,
    pagemap: Pagemap,
    /// The pages that a fork would hand down, in order.
    bequest: OnceCell<Vec<Range<u64>>>,
    /// `process_vm_readv` would pin the pages that it reads, which unshares them. This does not.
    contents: Option<File>,
}

impl Space {
    pub(super) fn open(pid: u32) -> Result<Self> {
        let contents = proc::via_live_thread(pid, |thread| {
            File::open(format!("/proc/{pid}/{thread}mem"))
                .map_err(|why| Error::from_proc(pid, "mem", why))
        });
        let (mappings, pagemap) = (proc::mappings(pid)?, Pagemap::open(pid)?);
        Ok(Self { pid, mappings, pagemap, bequest: OnceCell::new(), contents: contents.ok() })
    }

    fn bequest(&self) -> Result<&[Range<u64>]> {
        if let Some(known) = self.bequest.get() {
            return Ok(known);
        }
        let mut pages = Vec::new();
        for mapping in self.mappings.iter().filter(|it| it.inheritable && !it.shared) {
            pages.extend(self.pagemap.populated(mapping)?);
        }
        Ok(self.bequest.get_or_init(|| pages))
    }

    /// Whether `mapping` of a child, at `address`, maps what this parent maps there.
    fn handed_down(&self, mapping: &Mapping, address: u64) -> Result<bool> {
        let bequest = self.bequest()?;
        let run = bequest.get(bequest.partition_point(|run| run.end <= address));
        let is_same_file = self.mapping_at(address).is_some_and(|it| it.inode == mapping.inode);
        Ok(run.is_some_and(|run| run.start <= address) && is_same_file)
    }

    fn mapping_at(&self, address: u64) -> Option<&Mapping> {
        let next = self.mappings.partition_point(|it| it.range.end <= address);
        self.mappings.get(next).filter(|it| it.range.start <= address)
    }
}

pub(super) struct Census {
    pub(super) by_name: BTreeMap<String, Pages>,
    pub(super) gap: Option<Gap>,
}

impl Census {
    /// A process without a `parent` has called exec, and holds nothing that it inherited.
    pub(super) fn take(child: &Space, parent: Option<&Space>) -> Result<Self> {
        let contents = child.contents.as_ref().zip(parent.and_then(|it| it.contents.as_ref()));
        let is_blind = parent.is_some() && contents.is_none();
        let mut comparer = contents.map(Comparer::new);
        let mut by_name = BTreeMap::<String, Pages>::new();
        for mapping in &child.mappings {
            let mut found = Unshared::find(child, parent, mapping)?;
            let mut changes =
                comparer.as_mut().map(|it| it.compare(&found.comparable)).unwrap_or_default();
            let still_shared = found.correct_for_huge_pages(mapping, parent);
            changes[0] = changes[0].saturating_sub(still_shared);
            let [unchanged_bytes, few_words_bytes, rewritten_bytes] =
                changes.map(|bytes| Some(bytes).filter(|_| !is_blind));
            *by_name.entry(proc::label(&mapping.path, mapping.writable)).or_default() += Pages {
                copied_bytes: Some(found.copied),
                new_bytes: Some(found.new),
                parent_copied_bytes: Some(found.parent_copied),
                unchanged_bytes,
                few_words_bytes,
                rewritten_bytes,
                ..sizes(mapping)
            };
        }
        Ok(Self { by_name, gap: is_blind.then_some(Gap::ContentsClosed) })
    }

    /// What can be said with no parent to compare with.
    pub(super) fn of_sizes(space: &Space, gap: Gap) -> Self {
        let mut by_name = BTreeMap::<String, Pages>::new();
        for mapping in &space.mappings {
            *by_name.entry(proc::label(&mapping.path, mapping.writable)).or_default() +=
                sizes(mapping);
        }
        Self { by_name, gap: Some(gap) }
    }
}

fn sizes(Mapping { memory, .. }: &Mapping) -> Pages {
    Pages {
        shared_bytes: Some(memory.shared),
        private_bytes: Some(memory.private),
        ..Pages::default()
    }
}

/// The bytes of one mapping that are not shared with the parent.
#[derive(Default)]
struct Unshared {
    copied: u64,
    new: u64,
    parent_copied: u64,
    /// The copies whose originals are resident. To read the others would bring them in from swap.
    comparable: Vec<Range<u64>>,
}

impl Unshared {
    fn find(child: &Space, parent: Option<&Space>, mapping: &Mapping) -> Result<Self> {
        let mut found = Self::default();
        if mapping.shared {
            return Ok(found);
        }
        for batch in proc::batches(child.pagemap.populated(mapping)?) {
            let pages = child.pagemap.read(batch.clone())?;
            let originals = parent.map(|it| it.pagemap.read(batch.clone())).transpose()?;
            let originals = originals.into_iter().flatten().chain(iter::repeat(Page::default()));
            let addresses = batch.step_by(page_size() as usize);
            for ((address, page), original) in addresses.zip(pages).zip(originals) {
                if !page.is_present() || !(page.is_own() || original.is_own()) {
                    continue;
                }
                let inherited = parent.map(|it| it.handed_down(mapping, address)).transpose()?;
                match (page.is_own(), inherited == Some(true)) {
                    (true, true) => found.add_copy(address, original),
                    (true, false) => found.new += page_size(),
                    (false, true) => found.parent_copied += page_size(),
                    (false, false) => {}
                }
            }
        }
        Ok(found)
    }

    /// The pagemap gives all of a huge page the exclusive bit of its first part, but smaps counts
    /// each part. Returns how much was taken for copied, and is not.
    fn correct_for_huge_pages(&mut self, mapping: &Mapping, parent: Option<&Space>) -> u64 {
        let Some(parent) = parent else { return 0 };
        if let Some(original) =
            parent.mapping_at(mapping.range.start).filter(|it| it.has_huge_pages)
        {
            self.parent_copied = self.parent_copied.min(original.memory.private);
        }
        if !mapping.has_huge_pages {
            return 0;
        }
        let copied = mapping.memory.private.saturating_sub(self.new);
        std::mem::replace(&mut self.copied, copied).saturating_sub(copied)
    }

    fn add_copy(&mut self, address: u64, original: Page) {
        self.copied += page_size();
        if original.is_present() {
            push_page(&mut self.comparable, address);
        }
    }
}

struct Comparer<'a> {
    files: [&'a File; 2],
    buffers: [Vec<u8>; 2],
}

impl<'a> Comparer<'a> {
    fn new((child, parent): (&'a File, &'a File)) -> Self {
        Self { files: [child, parent], buffers: [(); 2].map(|()| vec![0; READ_BYTES as usize]) }
    }

    /// The bytes of `runs` that are unchanged, changed in a few words, and rewritten. What has been
    /// unmapped since the page tables were read is none of these.
    fn compare(&mut self, runs: &[Range<u64>]) -> [u64; 3] {
        let page = page_size() as usize;
        let mut bytes = [0; 3];
        for run in runs {
            for start in run.clone().step_by(READ_BYTES as usize) {
                let mut length = READ_BYTES.min(run.end - start) as usize;
                for (file, buffer) in self.files.iter().zip(&mut self.buffers) {
                    length = file.read_at(&mut buffer[..length], start).unwrap_or(0);
                }
                let [copies, originals] =
                    self.buffers.each_ref().map(|it| it[..length].chunks_exact(page));
                for (copy, original) in copies.zip(originals) {
                    bytes[change(copy, original)] += page_size();
                }
            }
        }
        bytes
    }
}

/// 0 if the pages are equal, 1 if they differ in a few words, and 2 otherwise.
fn change(copy: &[u8], original: &[u8]) -> usize {
    let few = FEW_WORDS * copy.len() / 4096;
    let blocks = copy.chunks(256).zip(original.chunks(256)).filter(|(one, other)| one != other);
    let words =
        blocks.flat_map(|(one, other)| one.as_chunks::<8>().0.iter().zip(other.as_chunks().0));
    match words.filter(|(one, other)| one != other).take(few + 1).count() {
        0 => 0,
        changed if changed <= few => 1,
        _ => 2,
    }
}
