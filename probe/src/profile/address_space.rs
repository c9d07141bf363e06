//! What a process has mapped, as far as its records tell.
//!
//! The kernel reports no `munmap`, so a region stays until another covers it.

use rangemap::RangeMap;
use rustc_hash::FxHashMap;

use crate::proc::page_size;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Region {
    /// An address, less this, is an offset in the file. It holds for any part of the region.
    pub(super) file_base: u64,
    pub(super) label: usize,
    pub(super) is_file: bool,
    pub(super) is_shared: bool,
    pub(super) code: Option<Code>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Code {
    /// An index into the binaries.
    Binary(usize),
    /// Made at run time.
    Generated,
    /// Given by the kernel.
    Vdso,
}

pub(super) type AddressSpace = RangeMap<u64, Region>;

/// A set of pages, at a bit each.
#[derive(Debug, Default)]
pub(super) struct PageSet(FxHashMap<u64, u64>);

impl PageSet {
    /// Returns whether the page is new to the set.
    pub(super) fn insert(&mut self, address: u64) -> bool {
        let page = address / page_size();
        let (bits, bit) = (self.0.entry(page / 64).or_default(), 1 << (page % 64));
        std::mem::replace(bits, *bits | bit) & bit == 0
    }

    /// Whether it has any part of the page of `page_bytes`, which may be huge, around `address`.
    pub(super) fn overlaps(&self, address: u64, page_bytes: u64) -> bool {
        let first = (address - address % page_bytes) / page_size();
        let has =
            |page: u64| self.0.get(&(page / 64)).is_some_and(|bits| bits >> (page % 64) & 1 == 1);
        (first..first + page_bytes / page_size()).any(has)
    }
}
