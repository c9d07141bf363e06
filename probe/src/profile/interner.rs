//! Gives each distinct value a small number.

use std::borrow::Borrow;
use std::hash::Hash;

use rustc_hash::FxHashMap;

pub(super) struct Interner<T> {
    numbers: FxHashMap<T, usize>,
    pub(super) values: Vec<T>,
}

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self { numbers: FxHashMap::default(), values: Vec::new() }
    }
}

impl<T: Hash + Eq> Interner<T> {
    pub(super) fn intern<Q>(&mut self, value: &Q) -> usize
    where
        Q: ToOwned<Owned = T> + Hash + Eq + ?Sized,
        T: Borrow<Q>,
    {
        self.numbers.get(value).copied().unwrap_or_else(|| {
            self.numbers.insert(value.to_owned(), self.values.len());
            self.values.push(value.to_owned());
            self.values.len() - 1
        })
    }
}
