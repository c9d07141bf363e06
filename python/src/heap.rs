//! CPython's heap: the parts of a freeze that Python cannot do, and what its collector has done.

pub(crate) mod collector;
#[allow(unsafe_code)]
mod huge_pages;
#[allow(unsafe_code)]
pub(crate) mod immortal;
#[allow(unsafe_code)]
pub(crate) mod pools;

use std::ops::Range;

/// The private anonymous mappings of this process. Objects lie both in the small-object
/// allocator's arenas and in `malloc`'s, and neither lists its own.
pub(crate) fn pages() -> Vec<Range<usize>> {
    let maps = std::fs::read("/proc/self/maps").unwrap_or_default();
    let anonymous = |line: &str| {
        let fields: Vec<_> = line.split_ascii_whitespace().collect();
        let ([range, "rw-p", _, _, _] | [range, "rw-p", _, _, _, "[heap]"]) = fields[..] else {
            return None;
        };
        let (start, end) = range.split_once('-')?;
        Some(usize::from_str_radix(start, 16).ok()?..usize::from_str_radix(end, 16).ok()?)
    };
    String::from_utf8_lossy(&maps).lines().filter_map(anonymous).collect()
}
