//! Where in their pages the copies of one instruction fall.
//!
//! That says what the instruction writes even in a stripped interpreter. CPython aligns objects to
//! 16 bytes and keeps the reference count in their first word. The link that a collection writes
//! first is the word before it. Small objects come from pools of 16 KiB, each with a header.

use std::ops::RangeInclusive;

const POOL_BYTES: u64 = 16 << 10;
const POOL_HEADER_BYTES: u64 = 48;
const OBJECT_ALIGNMENT: u64 = 16;
const SMALLEST_PAGE: u64 = 4 << 10;

/// Objects whose size divides a page are all at one of these offsets in it.
const FIRST_OBJECT: RangeInclusive<u64> = POOL_HEADER_BYTES..=POOL_HEADER_BYTES + 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pattern {
    /// In the headers of pools, or in pools whose header has been written.
    Pools,
    /// At one offset in page after page, as when a buffer is filled.
    Sweep,
    /// In the first word of an object.
    Counts,
    /// At one offset in page after page, where objects of one size would be too.
    SweepOrCounts,
    /// In the word before an object.
    Links,
    Scattered,
}

/// The copies of one instruction.
#[derive(Default)]
pub(super) struct Addresses {
    all: u64,
    in_header: u64,
    in_used_pool: u64,
    at_same_offset: u64,
    at_first_object: u64,
    first_words: u64,
    second_words: u64,
    last_offset: u64,
}

/// The pool in which `address` would lie, and whether it would be in the header.
pub(super) fn pool_of(address: u64) -> (u64, bool) {
    (address - address % POOL_BYTES, address % POOL_BYTES < POOL_HEADER_BYTES)
}

impl Addresses {
    pub(super) fn add(&mut self, address: u64, is_in_used_pool: bool) {
        let offset = address % SMALLEST_PAGE;
        let repeats = std::mem::replace(&mut self.last_offset, offset) == offset;
        self.all += 1;
        self.in_header += u64::from(pool_of(address).1);
        self.in_used_pool += u64::from(is_in_used_pool);
        self.at_same_offset += u64::from(repeats);
        self.at_first_object += u64::from(FIRST_OBJECT.contains(&offset));
        self.first_words += u64::from(address.is_multiple_of(OBJECT_ALIGNMENT));
        self.second_words += u64::from(address % OBJECT_ALIGNMENT == 8);
    }

    pub(super) fn pattern(&self) -> Pattern {
        let nearly_all = |part: u64| part * 10 >= self.all * 9;
        let is_steady = nearly_all(self.at_same_offset);
        if nearly_all(self.in_header) {
            Pattern::Pools
        } else if is_steady && !nearly_all(self.at_first_object) {
            Pattern::Sweep
        } else if self.in_used_pool * 2 > self.all {
            Pattern::Pools
        } else if nearly_all(self.first_words) {
            if is_steady { Pattern::SweepOrCounts } else { Pattern::Counts }
        } else if nearly_all(self.second_words) {
            Pattern::Links
        } else {
            Pattern::Scattered
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pattern(addresses: impl IntoIterator<Item = u64>) -> Pattern {
        let mut seen = Addresses::default();
        addresses.into_iter().for_each(|address| seen.add(address, false));
        seen.pattern()
    }

    /// The first address of each page, of those that lie `within` the blocks of some full pools.
    fn in_blocks(size: u64, within: u64) -> Vec<u64> {
        let blocks = (POOL_HEADER_BYTES..=POOL_BYTES - size).step_by(size as usize);
        let pool = |pool: u64| blocks.clone().map(move |block| pool * POOL_BYTES + block + within);
        let mut addresses = Vec::from_iter((0..50).flat_map(pool));
        addresses.dedup_by_key(|address| *address / SMALLEST_PAGE);
        addresses
    }

    #[test]
    fn objects_of_every_size_are_told_from_buffers() {
        for size in (32..=512).step_by(16) {
            // An object may follow the collector's two links, and two more words for a dict.
            for header in [0, 16, 32].into_iter().filter(|&header| header < size) {
                let found = pattern(in_blocks(size, header));
                assert!(matches!(found, Pattern::Counts | Pattern::SweepOrCounts), "{size}");
            }
            assert_eq!(pattern(in_blocks(size, 8)), Pattern::Links, "{size}");
        }
        assert_eq!(pattern((0..200).map(|page| page * SMALLEST_PAGE + 16)), Pattern::Sweep);
        assert_eq!(pattern((0..200).map(|pool| pool * POOL_BYTES + 8)), Pattern::Pools);
        assert_eq!(pattern((0..200).map(|index| index * 4104)), Pattern::Scattered);
    }
}
