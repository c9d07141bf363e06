//! Sorts a process's own pages into copied and new, and compares each copy with its original.

use std::collections::BTreeMap;
use std::fs::File;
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
    bequest: std::cell::OnceCell<Vec<Range<u64>>>,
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
        Ok(Self { pid, mappings, pagemap, bequest: Default::default(), contents: contents.ok() })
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
        let own = self.mappings.get(self.mappings.partition_point(|it| it.range.end <= address));
        Ok(run.is_some_and(|run| run.start <= address)
            && own.is_some_and(|it| it.inode == mapping.inode))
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
            let own = OwnPages::find(child, parent, mapping)?;
            let changes =
                comparer.as_mut().map(|it| it.compare(&own.comparable)).unwrap_or_default();
            let [unchanged_bytes, few_words_bytes, rewritten_bytes] =
                changes.map(|bytes| Some(bytes).filter(|_| !is_blind));
            *by_name.entry(proc::label(&mapping.path, mapping.writable)).or_default() += Pages {
                copied_bytes: Some(own.copied),
                new_bytes: Some(own.new),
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

/// The anonymous pages of one mapping that no other process maps.
#[derive(Default)]
struct OwnPages {
    copied: u64,
    new: u64,
    /// The copies whose originals are resident. To read the others would bring them in from swap.
    comparable: Vec<Range<u64>>,
}

impl OwnPages {
    fn find(child: &Space, parent: Option<&Space>, mapping: &Mapping) -> Result<Self> {
        let mut own = Self::default();
        if mapping.shared || mapping.memory.private == 0 {
            return Ok(own);
        }
        for batch in proc::batches(child.pagemap.populated(mapping)?) {
            let pages = child.pagemap.read(batch.clone())?;
            let parent = parent.filter(|_| pages.iter().any(|page| page.is_own()));
            let originals = parent.map(|it| it.pagemap.read(batch.clone())).transpose()?;
            let originals =
                originals.into_iter().flatten().chain(std::iter::repeat(Page::default()));
            let addresses = batch.step_by(page_size() as usize);
            for ((address, page), original) in addresses.zip(pages).zip(originals) {
                // A huge page has one exclusive bit for all its parts. Frame numbers are exact.
                if !page.is_own() || page.frame().is_some_and(|it| Some(it) == original.frame()) {
                    continue;
                }
                if parent.map(|it| it.handed_down(mapping, address)).transpose()? != Some(true) {
                    own.new += page_size();
                    continue;
                }
                own.copied += page_size();
                if original.is_present() {
                    push_page(&mut own.comparable, address);
                }
            }
        }
        Ok(own)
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
