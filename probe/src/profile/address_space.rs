//! What a process has mapped, as far as its records tell.
//!
//! The kernel reports no `munmap`, so a region stays until another covers it.

use std::collections::BTreeMap;
use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::proc::page_size;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Region {
    pub(super) end: u64,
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

/// Disjoint regions, by their first address.
#[derive(Clone, Debug, Default)]
pub(super) struct AddressSpace(BTreeMap<u64, Region>);

impl AddressSpace {
    pub(super) fn map(&mut self, start: u64, region: Region) {
        while let Some((&old_start, &old)) = self.0.range(..region.end).next_back()
            && old.end > start
        {
            self.0.remove(&old_start);
            if old.end > region.end {
                self.0.insert(region.end, old);
            }
            if old_start < start {
                self.0.insert(old_start, Region { end: start, ..old });
            }
        }
        self.0.insert(start, region);
    }

    pub(super) fn at(&self, address: u64) -> Option<&Region> {
        let (_, region) = self.0.range(..=address).next_back()?;
        (address < region.end).then_some(region)
    }

    /// The first region that starts within `range`.
    pub(super) fn first_in(&self, range: Range<u64>) -> Option<&Region> {
        self.0.range(range).next().map(|(_, region)| region)
    }
}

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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_belongs_to_the_last_region_that_covered_it() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut space, mut model) = (AddressSpace::default(), [None; 80]);
        for label in 0..500 {
            let start = random.usize(..60);
            let end = start + random.usize(1..20);
            let (is_file, is_shared, file_base, code) = Default::default();
            let region = Region { end: end as u64, file_base, label, is_file, is_shared, code };
            space.map(start as u64, region);
            model[start..end].fill(Some(label));
            assert!((0..80).map(|at| space.at(at).map(|region| region.label)).eq(model));
        }
    }
}
