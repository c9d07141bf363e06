//! Moving the frozen heap to huge pages.
//!
//! A request that reads objects from all over a large heap spends a tenth of its time on misses in
//! the processor's table of pages. Elsewhere huge pages would not last, since the first write to a
//! count splits one. Immortal objects are only read, so theirs stay whole, and shared.

use coldfork_probe::page_size;
use libc::{c_int, c_void, madvise};

/// Linux 6.1 has it, and `libc` names it only for glibc.
const MADV_COLLAPSE: c_int = 25;

const HUGE_PAGE: usize = 2 << 20;
const PAGE: usize = 4 << 10;

/// Does nothing where the kernel cannot, or its administrator has turned huge pages off.
pub(crate) fn collapse() {
    let setting = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
    if setting.is_ok_and(|setting| !setting.contains("[never]")) && page_size() == PAGE as u64 {
        let spans = super::pages().into_iter().flat_map(|range| {
            let first = range.start.next_multiple_of(HUGE_PAGE);
            (first..(range.end + 1).saturating_sub(HUGE_PAGE)).step_by(HUGE_PAGE)
        });
        for start in spans.filter(|&start| is_full(start)) {
            // SAFETY: this advice changes no contents, and fails on what is not mapped.
            unsafe { madvise(start as *mut c_void, HUGE_PAGE, MADV_COLLAPSE) };
        }
    }
}

/// Whether the huge page at `start` would take little more memory than is resident there now. Each
/// of CPython's arenas has a few pages that it never touches.
fn is_full(start: usize) -> bool {
    let mut pages = [0; HUGE_PAGE / PAGE];
    // SAFETY: the kernel writes one byte for each page, and the caller has checked their size.
    let status = unsafe { libc::mincore(start as *mut c_void, HUGE_PAGE, pages.as_mut_ptr()) };
    status == 0 && pages.iter().filter(|&page| page & 1 == 0).count() <= pages.len() / 32
}
