//! Sorts a process's own pages into copied and new, and compares each copy with its original.

use std::collections::BTreeMap;
use std::fs::File;
use std::iter;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::gap::Gap;
use super::process::Pages;
use crate::Result;
use crate::cpython::OwnPages;
use crate::proc::{self, Mapping, Page, Space, page_size, push_page};

/// A page that differs in no more 8-byte words than this, for each 4 KiB, changed "in a few".
const FEW_WORDS: usize = 16;

/// How much of both processes is read at once. It stays in the processor's cache.
const READ_BYTES: u64 = 128 << 10;

/// The address space from which a child was forked.
pub(super) struct Parent {
    pub(super) space: Space,
    /// The pages that a fork would hand down, in order.
    inheritable: Vec<Range<u64>>,
}

impl Parent {
    pub(super) fn open(pid: u32) -> Result<Self> {
        let (space, mut inheritable) = (Space::open(pid)?, Vec::new());
        for mapping in space.mappings.iter().filter(|it| it.inheritable && !it.shared) {
            inheritable.extend(space.pagemap.populated(mapping)?);
        }
        Ok(Self { space, inheritable })
    }

    /// Whether `mapping` of a child, at `address`, maps what this parent maps there.
    fn handed_down(&self, mapping: &Mapping, address: u64) -> bool {
        let run = self.inheritable.get(self.inheritable.partition_point(|run| run.end <= address));
        let original = self.space.mapping_at(address);
        run.is_some_and(|run| run.start <= address)
            && original.is_some_and(|it| it.inode == mapping.inode)
    }
}

pub(super) struct Census {
    pub(super) by_name: BTreeMap<String, Pages>,
    pub(super) gap: Option<Gap>,
}

impl Census {
    /// A process without a `parent` has called exec, and holds nothing that it inherited.
    /// Each page is also entered in `own`, if the heap is to be read.
    pub(super) fn take(
        child: &Space,
        parent: Option<&Parent>,
        mut own: Option<&mut OwnPages>,
    ) -> Result<Self> {
        let contents =
            child.contents.as_ref().zip(parent.and_then(|it| it.space.contents.as_ref()));
        let is_blind = parent.is_some() && contents.is_none();
        let mut comparer = contents.map(Comparer::new);
        let mut by_name = BTreeMap::<String, Pages>::new();
        for mapping in &child.mappings {
            let mut found = Unshared::find(child, parent, mapping, own.as_deref_mut())?;
            let mut changes = comparer
                .as_mut()
                .map(|it| it.compare(&found.comparable, own.as_deref_mut()))
                .unwrap_or_default();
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
    fn find(
        child: &Space,
        parent: Option<&Parent>,
        mapping: &Mapping,
        mut own: Option<&mut OwnPages>,
    ) -> Result<Self> {
        let mut found = Self::default();
        if mapping.shared {
            return Ok(found);
        }
        for batch in proc::batches(child.pagemap.populated(mapping)?) {
            let pages = child.pagemap.read(batch.clone())?;
            let originals = parent.map(|it| it.space.pagemap.read(batch.clone())).transpose()?;
            let originals = originals.into_iter().flatten().chain(iter::repeat(Page::default()));
            let addresses = batch.step_by(page_size() as usize);
            for ((address, page), original) in addresses.zip(pages).zip(originals) {
                if !page.is_present() || !(page.is_own() || original.is_own()) {
                    continue;
                }
                match (page.is_own(), parent.is_some_and(|it| it.handed_down(mapping, address))) {
                    (true, true) => found.add_copy(address, original),
                    (true, false) => {
                        found.new += page_size();
                        own.iter_mut().for_each(|it| it.add_new(address));
                    }
                    (false, true) => found.parent_copied += page_size(),
                    (false, false) => {}
                }
            }
        }
        Ok(found)
    }

    /// The pagemap gives all of a huge page the exclusive bit of its first part, but smaps counts
    /// each part. Returns how much was taken for copied, and is not.
    fn correct_for_huge_pages(&mut self, mapping: &Mapping, parent: Option<&Parent>) -> u64 {
        let Some(parent) = parent else { return 0 };
        if let Some(original) =
            parent.space.mapping_at(mapping.range.start).filter(|it| it.has_huge_pages)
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
    fn compare(&mut self, runs: &[Range<u64>], mut own: Option<&mut OwnPages>) -> [u64; 3] {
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
                for (address, (copy, original)) in
                    (start..).step_by(page).zip(copies.zip(originals))
                {
                    own.iter_mut().for_each(|it| it.add_copy(address, copy, original));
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
