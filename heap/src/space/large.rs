//! Objects too large for a size class: best fit within regions, with free neighbours merged.
//!
//! One mapping for each object would be simpler, but a process may have only some 65,000.

#![allow(unsafe_code)]

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::ptr;

use super::mapping::{Mapping, allow_huge_pages, discard, huge_from, poison};
use super::{Cards, MIB, Space};
use crate::header::Header;
use crate::object::Object;

/// An object of more than a quarter of this gets a region to itself.
const REGION: usize = 4 * MIB;
const GRANULE: usize = 256;
/// Smaller blocks are likely to be used again soon, so their pages wait for the region to empty.
const DISCARD_FROM: usize = 128 << 10;

#[derive(Default)]
pub(super) struct Large {
    regions: BTreeMap<usize, Mapping>,
    /// The start and length of each block that holds an object.
    blocks: BTreeMap<usize, usize>,
    /// The free blocks, as start and length, and again as length and start.
    gaps: BTreeMap<usize, usize>,
    gaps_by_len: BTreeSet<(usize, usize)>,
    /// Bytes before each header that belong to the collector.
    prefix: usize,
    size: usize,
    verify: bool,
}

impl Large {
    pub(super) fn new(prefix: usize, verify: bool) -> Self {
        Self { prefix, verify, ..Self::default() }
    }

    pub(super) fn allocate(&mut self, header: Header) -> Option<Object> {
        let cards = Cards::suffix(header);
        let len = (self.prefix + header.size() + cards).next_multiple_of(GRANULE);
        let start = if len > REGION / 4 { self.map(len)? } else { self.carve(len)? };
        self.blocks.insert(start, len);
        self.size += len;
        let address = start + self.prefix;
        // SAFETY: the block is ours, and has room for the prefix, the object and its cards.
        unsafe {
            ptr::write_bytes((address + header.size()) as *mut u8, 0, cards);
            Some(Object::create(address, header))
        }
    }

    fn carve(&mut self, len: usize) -> Option<usize> {
        let (room, start) = match self.gaps_by_len.range((len, 0)..).next().copied() {
            Some((_, start)) => (self.take_gap(start)?, start),
            None => (REGION, self.map(REGION)?),
        };
        if room > len {
            self.add_gap(start + len, room - len);
        }
        Some(start)
    }

    fn map(&mut self, len: usize) -> Option<usize> {
        let mapping = Mapping::new(len)?;
        if self.size + len > huge_from() {
            allow_huge_pages(mapping.range(), true);
        }
        let start = mapping.range().start;
        self.regions.insert(start, mapping);
        Some(start)
    }

    fn add_gap(&mut self, start: usize, len: usize) {
        self.gaps.insert(start, len);
        self.gaps_by_len.insert((len, start));
    }

    fn take_gap(&mut self, start: usize) -> Option<usize> {
        let len = self.gaps.remove(&start)?;
        self.gaps_by_len.remove(&(len, start));
        Some(len)
    }

    /// Frees an object of this space, to which nothing may point any more.
    pub(super) fn free(&mut self, object: Object) {
        let start = object.address() - self.prefix;
        let len = self.blocks.remove(&start).expect("the object is in this space");
        self.size -= len;
        if len > REGION / 4 {
            self.regions.remove(&start);
            return;
        }
        let mut gap = start..start + len;
        // SAFETY: the block held only the object.
        unsafe {
            if self.verify {
                poison(gap.clone());
            } else if len >= DISCARD_FROM {
                discard(gap.clone());
            }
        }
        // Regions may be adjacent, but a gap never spans two.
        if !self.regions.contains_key(&gap.end) {
            gap.end += self.take_gap(gap.end).unwrap_or(0);
        }
        if !self.regions.contains_key(&gap.start)
            && let Some((&before, &len)) = self.gaps.range(..gap.start).next_back()
            && before + len == gap.start
        {
            self.take_gap(before);
            gap.start = before;
        }
        // One empty region is kept, or a loop around one object would map and unmap each time.
        if gap.len() == REGION && self.gaps_by_len.last().is_some_and(|&(len, _)| len == REGION) {
            self.regions.remove(&gap.start);
        } else {
            self.add_gap(gap.start, gap.len());
        }
    }

    /// Frees the objects that `is_dead` picks, from address `*next` on, until `budget` bytes are
    /// swept. Returns whether the last object was reached.
    pub(super) fn sweep(
        &mut self,
        next: &mut usize,
        mut budget: usize,
        is_dead: impl Fn(Header) -> bool,
    ) -> bool {
        while let Some((&start, &len)) = self.blocks.range(*next..).next() {
            if budget == 0 {
                return false;
            }
            budget = budget.saturating_sub(len);
            *next = start + len;
            let object = self.object_in(start);
            if is_dead(object.header()) {
                self.free(object);
            }
        }
        true
    }

    /// Returns the free pages to the kernel.
    pub(super) fn trim(&mut self) {
        // SAFETY: a gap holds nothing.
        self.gaps.iter().for_each(|(&start, &len)| unsafe { discard(start..start + len) });
    }

    /// Gives up the gaps, whose first and last pages may hold a neighbour too.
    pub(super) fn seal(&mut self) {
        self.trim();
        self.gaps_by_len.clear();
        for (start, len) in std::mem::take(&mut self.gaps) {
            if len == REGION {
                self.regions.remove(&start);
            }
        }
    }

    fn object_in(&self, block: usize) -> Object {
        debug_assert!(self.blocks.contains_key(&block));
        // SAFETY: `allocate` put an object there, and `free` would have removed the block.
        unsafe { Object::at(block + self.prefix) }
    }
}

impl Space for Large {
    #[inline]
    fn size(&self) -> usize {
        self.size
    }

    fn for_each_object(&self, visit: &mut dyn FnMut(Object)) {
        self.blocks.keys().for_each(|&block| visit(self.object_in(block)));
    }

    fn pages(&self, ranges: &mut Vec<Range<usize>>) {
        ranges.extend(self.regions.values().map(Mapping::range));
    }
}
