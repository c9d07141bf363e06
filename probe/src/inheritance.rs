//! What became of the pages that a child inherited.

use std::ops::Range;

use rangemap::RangeSet;

use crate::Result;
use crate::proc::{self, Page, Pagemap, page_size, push_page};

/// The anonymous pages that a process hands to the children that it forks.
///
/// Take it when the parent has finished loading, and keep it. Parent and child map new memory at
/// the same free addresses, so a later snapshot could take a child's fresh page for a copy. A
/// snapshot also outlives the parent.
#[derive(Clone, Debug)]
pub struct Inheritance {
    /// Page-aligned.
    pages: RangeSet<u64>,
}

/// How much of an [`Inheritance`] a child has stopped sharing, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Copies {
    /// Inherited pages of which the child now has its own.
    pub copied: u64,
    /// The part of `copied` that lies in the heap.
    pub heap_copied: u64,
    /// `copied`, plus the inherited pages that the child gave back, as a moving collector does.
    pub unshared: u64,
}

/// What became of an inherited page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PageState {
    /// Another process maps the same frame.
    Shared,
    /// The child has a frame of its own, because it or the last other sharer wrote there.
    Copied,
    /// The child no longer has a page there.
    Dropped,
    /// It is in swap, where the page tables do not say whether it is shared.
    Swapped,
}

impl PageState {
    fn of(page: Page) -> Self {
        if page.is_own() {
            Self::Copied
        } else if page.is_present() && !page.is_file() {
            Self::Shared
        } else if page.is_swapped() {
            Self::Swapped
        } else {
            Self::Dropped
        }
    }
}

/// Adjacent inherited pages in one state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PageRun {
    /// The address of the first page.
    pub start: u64,
    /// The address after the last page.
    pub end: u64,
    /// Their state.
    pub state: PageState,
}

impl Inheritance {
    /// Records the pages that `parent` would hand down if it forked now.
    pub fn of(parent: u32) -> Result<Self> {
        let pagemap = Pagemap::open(parent)?;
        let mut pages = Vec::new();
        for mapping in proc::mappings(parent)? {
            if mapping.inheritable && !mapping.shared {
                pagemap.visit(pagemap.populated(&mapping)?, |address, page| {
                    if (page.is_present() || page.is_swapped()) && !page.is_file() {
                        push_page(&mut pages, address);
                    }
                })?;
            }
        }
        Ok(Self { pages: pages.into_iter().collect() })
    }

    /// Reads the page tables of `child`. `heap` lists the addresses that hold objects.
    pub fn copies(&self, child: u32, heap: &[Range<u64>]) -> Result<Copies> {
        let heap = whole_pages(heap);
        let mut copies = Copies::default();
        for run in runs(child, self.pages.iter().cloned())? {
            if matches!(run.state, PageState::Copied | PageState::Dropped) {
                copies.unshared += run.end - run.start;
            }
            if run.state == PageState::Copied {
                copies.copied += run.end - run.start;
                for part in heap.overlapping(run.start..run.end) {
                    copies.heap_copied += part.end.min(run.end) - part.start.max(run.start);
                }
            }
        }
        Ok(copies)
    }

    /// The state in `child` of each inherited page within `ranges`, in address order.
    pub fn page_states(&self, child: u32, ranges: &[Range<u64>]) -> Result<Vec<PageRun>> {
        runs(child, self.pages.intersection(&whole_pages(ranges)))
    }
}

fn runs(child: u32, ranges: impl Iterator<Item = Range<u64>>) -> Result<Vec<PageRun>> {
    let mut runs: Vec<PageRun> = Vec::new();
    Pagemap::open(child)?.visit(ranges, |start, page| {
        let (end, state) = (start + page_size(), PageState::of(page));
        match runs.last_mut() {
            Some(last) if last.end == start && last.state == state => last.end = end,
            _ => runs.push(PageRun { start, end, state }),
        }
    })?;
    Ok(runs)
}

/// Widens `ranges` to page boundaries.
fn whole_pages(ranges: &[Range<u64>]) -> RangeSet<u64> {
    let floor = |address: u64| address - address % page_size();
    let ranges = ranges.iter().filter(|range| !range.is_empty());
    let pages = ranges.map(|it| floor(it.start)..floor(it.end.saturating_add(page_size() - 1)));
    pages.filter(|range| !range.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn callers_ranges_may_be_ragged() {
        let page = page_size();
        let ragged = [9 * page..9 * page + 1, 5..page + 1, page..3 * page, 7 * page..7 * page];
        assert_eq!(Vec::from_iter(whole_pages(&ragged)), [0..3 * page, 9 * page..10 * page]);
    }
}
