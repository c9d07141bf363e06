//! The hash index of a large dict: open addressing, with linear probing.

use crate::collector::Collector;
use crate::error::Result;
use crate::header::{Shape, WORD};
use crate::object::Object;
use crate::scope::Scope;

/// A power of two of buckets. Each is zero, or a key's hash above its entry's position plus one.
///
/// With the hash here, a probe follows no pointer to a key that is not the one, and growing hashes
/// nothing again.
#[derive(Clone, Copy)]
pub(super) struct Index(pub(super) Object);

impl Index {
    /// The most entries that a bucket can number.
    pub(super) const MAX_ENTRIES: usize = 1 << 31;

    /// An index that `entries` fill to three quarters at most.
    pub(super) fn new<C: Collector>(m: Scope<'_, C>, entries: usize) -> Result<Self> {
        let buckets = (entries + entries / 3 + 1).next_power_of_two();
        let header = m.header(Shape::Raw, buckets, WORD)?;
        let object = m.with(|state| state.allocate(header))?;
        (0..buckets).for_each(|bucket| object.set_raw(bucket, 0));
        Ok(Self(object))
    }

    fn buckets(self) -> usize {
        self.0.header().len() / WORD
    }

    #[inline]
    pub(super) fn first_bucket(self, hash: u32) -> u64 {
        self.0.raw(hash as usize & (self.buckets() - 1))
    }

    /// The buckets in the order in which `hash` tries them. There is always an empty one.
    #[inline]
    fn probe(self, hash: u32) -> impl Iterator<Item = (usize, u64)> {
        let mask = self.buckets() - 1;
        (hash as usize..).map(move |bucket| (bucket & mask, self.0.raw(bucket & mask)))
    }

    /// The positions of the entries whose keys have this hash.
    #[inline]
    pub(super) fn candidates(self, hash: u32) -> impl Iterator<Item = usize> {
        let entries = self.probe(hash).map_while(|(_, bits)| unpack(bits));
        entries.filter(move |entry| entry.0 == hash).map(|(_, position)| position)
    }

    #[inline]
    pub(super) fn insert(self, hash: u32, position: usize) {
        if let Some((bucket, _)) = self.probe(hash).find(|&(_, bits)| bits == 0) {
            self.0.set_raw(bucket, u64::from(hash) << 32 | (position as u64 + 1));
        }
    }

    /// Empties the bucket of the entry at `position`, and closes the gap with those that probed
    /// past it. A marker left there would pile up when one key is removed and added in a loop.
    pub(super) fn remove(self, hash: u32, position: usize) {
        let mask = self.buckets() - 1;
        let mut run = self.probe(hash).map_while(|(bucket, bits)| Some((bucket, unpack(bits)?)));
        let Some((mut gap, _)) = run.find(|&(_, entry)| entry.1 == position) else { return };
        for (bucket, (hash, _)) in run {
            if bucket.wrapping_sub(hash as usize) & mask >= bucket.wrapping_sub(gap) & mask {
                self.0.set_raw(gap, self.0.raw(bucket));
                gap = bucket;
            }
        }
        self.0.set_raw(gap, 0);
    }

    /// Every hash, with its position.
    pub(super) fn entries(self) -> impl Iterator<Item = (u32, usize)> {
        (0..self.buckets()).filter_map(move |bucket| unpack(self.0.raw(bucket)))
    }
}

#[inline]
fn unpack(bits: u64) -> Option<(u32, usize)> {
    (bits != 0).then(|| ((bits >> 32) as u32, bits as u32 as usize - 1))
}
