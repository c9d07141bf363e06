//! Memory from the kernel.

#![allow(unsafe_code)]

use std::alloc::{Layout, handle_alloc_error};
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{mem, ptr, slice};

use super::MIB;
use crate::header::WORD;

pub(super) const HUGE_PAGE: usize = 2 * MIB;

/// A space asks for huge pages past this size, as they make filling, reading and forking it quicker.
/// Below it, it refuses them, since most of one would go to waste.
const HUGE_FROM: usize = 8 * MIB;

static IS_FORKED: AtomicBool = AtomicBool::new(false);

/// Fills freed memory under the verifier. It is no header, and as a pointer it faults.
const POISON: usize = 0xDEAD_DEAD_DEAD_DEA8;

/// A private anonymous mapping, which costs nothing until it is touched.
pub(super) struct Mapping(Range<usize>);

impl Mapping {
    pub(super) fn new(len: usize) -> Option<Self> {
        // Without MAP_NORESERVE, so that the kernel refuses a size that it could never supply.
        Self::map(len, 0).inspect(|mapping| allow_huge_pages(mapping.range(), false))
    }

    /// A mapping that will never be touched, and that only a hard limit refuses.
    pub(super) fn placeholder(len: usize) -> Option<Self> {
        Self::map(len, libc::MAP_NORESERVE)
    }

    fn map(len: usize, flags: libc::c_int) -> Option<Self> {
        let len = len.checked_next_multiple_of(page_size())?;
        let access = libc::PROT_READ | libc::PROT_WRITE;
        let flags = flags | libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe { libc::mmap(ptr::null_mut(), len, access, flags, -1, 0) };
        (start != libc::MAP_FAILED).then(|| Self(start as usize..start as usize + len))
    }

    /// A mapping that starts at a multiple of `align`. `len` must be whole pages.
    pub(super) fn aligned(len: usize, align: usize) -> Option<Self> {
        let mut mapping = Self::new(len + align.saturating_sub(page_size()))?;
        let start = mapping.0.start.next_multiple_of(align);
        let whole = mem::replace(&mut mapping.0, start..start + len);
        let slack = [whole.start..start, start + len..whole.end];
        slack.into_iter().filter(|range| !range.is_empty()).for_each(|range| drop(Self(range)));
        Some(mapping)
    }

    pub(super) fn range(&self) -> Range<usize> {
        self.0.clone()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours, and a space drops a mapping only with the objects in it.
        unsafe { libc::munmap(self.0.start as *mut _, self.0.len()) };
    }
}

/// The size past which a space asks for huge pages.
pub(super) fn huge_from() -> usize {
    if IS_FORKED.load(Relaxed) { usize::MAX / 2 } else { HUGE_FROM }
}

/// Has this process ask for no more huge pages. They would round up every worker's private memory.
pub(crate) fn forgo_huge_pages() {
    IS_FORKED.store(true, Relaxed);
}

/// Says whether the kernel may put huge pages in the page-aligned `range` from now on.
pub(crate) fn allow_huge_pages(range: Range<usize>, allow: bool) {
    let advice = if allow { libc::MADV_HUGEPAGE } else { libc::MADV_NOHUGEPAGE };
    // SAFETY: this advice changes no contents. A kernel without huge pages refuses it.
    unsafe { libc::madvise(range.start as *mut _, range.len(), advice) };
}

/// Gives the whole pages within `range` back to the kernel. They stay mapped.
///
/// # Safety
/// `range` must lie in mappings of the caller's, and hold nothing that is still needed.
pub(super) unsafe fn discard(range: Range<usize>) {
    let (start, end) = (page_end(range.start), range.end & !(page_size() - 1));
    if start < end {
        // SAFETY: the caller has finished with the range. A failure only leaves it resident.
        unsafe { libc::madvise(start as *mut _, end - start, libc::MADV_DONTNEED) };
    }
}

/// Overwrites `range`, so that a stale pointer into it cannot go unnoticed.
///
/// # Safety
/// As for [`discard`], and `range` must be word-aligned.
#[cold]
pub(super) unsafe fn poison(range: Range<usize>) {
    // SAFETY: the caller has finished with the range, so nothing else refers to it.
    unsafe { slice::from_raw_parts_mut(range.start as *mut usize, range.len() / WORD) }
        .fill(POISON);
}

/// The first page boundary at or after `address`.
pub(super) fn page_end(address: usize) -> usize {
    address.next_multiple_of(page_size())
}

fn page_size() -> usize {
    static SIZE: LazyLock<usize> = LazyLock::new(|| sysconf(libc::_SC_PAGESIZE).unwrap_or(4096));
    *SIZE
}

pub(crate) fn l2_cache_size() -> Option<usize> {
    #[cfg(target_env = "gnu")]
    return sysconf(libc::_SC_LEVEL2_CACHE_SIZE);
    #[cfg(not(target_env = "gnu"))]
    None
}

fn sysconf(name: libc::c_int) -> Option<usize> {
    // SAFETY: `sysconf` takes no pointer, and any name is allowed.
    usize::try_from(unsafe { libc::sysconf(name) }).ok().filter(|&value| value > 0)
}

/// Aborts, as a `Vec` would: a collection that has moved half of the graph cannot be undone. It
/// comes to this only if another thread takes the room that the copy reserve has just given up.
#[cold]
pub(crate) fn exhausted(bytes: usize) -> ! {
    handle_alloc_error(Layout::array::<u8>(bytes).unwrap_or(Layout::new::<u8>()))
}
