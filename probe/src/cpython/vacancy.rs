//! Telling the pages that an allocator holds free from those that C code is using.

use std::ops::Range;

use super::allocator;
use super::image::Image;
use crate::proc::page_size;

/// Each heap of a thread's arena begins at a multiple of this, with its length as the third word.
const ARENA_HEAP: u64 = 64 << 20;
/// The first chunk lies behind the arena's own state, whose size depends on the version of glibc.
const LONGEST_HEAD: u64 = 4096;

/// The free chunks of glibc's `malloc`, in order. Those in a thread's cache count as in use.
pub(super) struct Vacancy(Vec<Range<u64>>);

impl Vacancy {
    pub(super) fn of(image: &Image) -> Self {
        let mut heaps = Vec::from_iter(image.main_heap());
        let starts = image.anonymous_mappings().filter(|it| it.start.is_multiple_of(ARENA_HEAP));
        heaps.extend(starts.filter_map(|it| image.allocation(it.start, image.word(it.start + 16))));
        let free_in = |heap: Range<u64>| {
            let mut starts = (heap.start..heap.start + LONGEST_HEAD).step_by(16);
            starts.find_map(|start| allocator::free_chunks(image, start..heap.end))
        };
        let mut free = Vec::from_iter(heaps.into_iter().filter_map(free_in).flatten());
        free.sort_unstable_by_key(|it| it.start);
        Self(free)
    }

    /// Whether most of this page is free.
    pub(super) fn has(&self, page: u64) -> bool {
        let (first, end) = (self.0.partition_point(|it| it.end <= page), page + page_size());
        let within = self.0[first..].iter().take_while(|it| it.start < end);
        within.map(|it| it.end.min(end) - it.start.max(page)).sum::<u64>() > page_size() / 2
    }
}
