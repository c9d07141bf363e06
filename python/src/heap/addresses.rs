//! A set of objects that holds no reference to them, and takes a bit for each.

use std::collections::BTreeMap;

use pyo3::prelude::*;

/// No object is shorter.
const GRAIN: usize = 16;
const WORDS: usize = 256;
const BITS: usize = u64::BITS as usize;

#[derive(Default)]
pub(super) struct Addresses(BTreeMap<usize, Box<[u64; WORDS]>>);

impl Addresses {
    /// Returns whether `object` is new to the set.
    pub(super) fn insert(&mut self, object: &Bound<'_, PyAny>) -> bool {
        let grain = object.as_ptr().addr() / GRAIN;
        let span = self.0.entry(grain / BITS / WORDS).or_insert_with(|| Box::new([0; WORDS]));
        let (word, bit) = (&mut span[grain / BITS % WORDS], 1 << (grain % BITS));
        std::mem::replace(word, *word | bit) & bit == 0
    }
}
