//! Moving the frozen heap to huge pages.
//!
//! A fork copies the table of pages, and a huge page is one entry of it in place of 512. Elsewhere
//! they would not last, since the first write to a count splits one. Immortal objects are only
//! read, so theirs stay whole, and shared.

use std::fs::File;
use std::os::unix::fs::FileExt;

use coldfork_probe::page_size;
use libc::{c_int, c_void, madvise};

/// Linux 6.1 has it, and `libc` names it only for glibc.
const MADV_COLLAPSE: c_int = 25;

const HUGE_PAGE: usize = 2 << 20;
const PAGE: usize = 4 << 10;

/// To move fewer would delay the start by more than it could save: so small a heap is forked in
/// a millisecond or two.
const FEWEST: usize = 32;

/// In an entry of `/proc/self/pagemap`: the page is present, and no other process maps it.
const OWNED: u64 = 1 << 63 | 1 << 56;

/// Does nothing where the kernel cannot, or its administrator has turned huge pages off.
pub(crate) fn collapse() {
    let setting = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    if setting.is_ok_and(|setting| !setting.contains("[never]"))
        && page_size() == PAGE as u64
        && let Ok(page_map) = File::open("/proc/self/pagemap")
    {
        let spans = super::pages().into_iter().flat_map(|range| {
            let first = range.start.next_multiple_of(HUGE_PAGE);
            (first..(range.end + 1).saturating_sub(HUGE_PAGE)).step_by(HUGE_PAGE)
        });
        let owned = Vec::from_iter(spans.filter(|&start| is_owned(&page_map, start)));
        for &start in owned.iter().filter(|_| owned.len() >= FEWEST) {
            // SAFETY: this advice changes no contents, and fails on what is not mapped.
            unsafe { madvise(start as *mut c_void, HUGE_PAGE, MADV_COLLAPSE) };
        }
    }
}

/// Whether the huge page at `start` would take little more memory than it frees. A page frees none
/// if it was never touched, as a few in each arena are not; or only read, so that it is the kernel's
/// page of zeros; or if an earlier master shares it.
fn is_owned(page_map: &File, start: usize) -> bool {
    let mut entries = [[0; size_of::<u64>()]; HUGE_PAGE / PAGE];
    let offset = (start / PAGE * size_of::<u64>()) as u64;
    let is_added = |entry: &&[u8; 8]| u64::from_ne_bytes(**entry) & OWNED != OWNED;
    page_map.read_exact_at(entries.as_flattened_mut(), offset).is_ok()
        && entries.iter().filter(is_added).count() <= entries.len() / 32
}
