//! Gives each distinct value a small number.

use std::borrow::Borrow;
use std::hash::Hash;

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

#[derive(Default)]
pub(super) struct Interner<T> {
    pub(super) values: IndexSet<T, FxBuildHasher>,
}

impl<T: Hash + Eq> Interner<T> {
    pub(super) fn intern<Q>(&mut self, value: &Q) -> usize
    where
        Q: ToOwned<Owned = T> + Hash + Eq + ?Sized,
        T: Borrow<Q>,
    {
        let known = self.values.get_index_of(value);
        known.unwrap_or_else(|| self.values.insert_full(value.to_owned()).0)
    }
}
