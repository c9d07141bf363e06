//! A map whose keys are objects.

use std::mem;

// The allocator chooses these keys, so their hash needs no secret.
use rustc_hash::FxHashMap;

use super::reach::Reach;
use crate::trace::Tracer;
use crate::word::Word;

/// Something for each of some objects, which follows the object without keeping it alive.
pub(crate) struct ObjectMap<T> {
    young: FxHashMap<Word, T>,
    old: FxHashMap<Word, T>,
    frozen: FxHashMap<Word, T>,
}

impl<T> Default for ObjectMap<T> {
    fn default() -> Self {
        Self { young: Default::default(), old: Default::default(), frozen: Default::default() }
    }
}

impl<T> ObjectMap<T> {
    pub(super) fn insert(&mut self, object: Word, value: T) {
        let map = if object.mortal().is_some() { &mut self.young } else { &mut self.frozen };
        map.insert(object, value);
    }

    pub(super) fn get(&self, object: Word) -> Option<&T> {
        [&self.young, &self.old, &self.frozen].into_iter().find_map(|map| map.get(&object))
    }

    /// Whether no mortal object has an entry.
    pub(crate) fn is_empty(&self) -> bool {
        self.young.is_empty() && self.old.is_empty()
    }

    /// Removes the entry of a mortal object.
    pub(crate) fn remove(&mut self, object: Word) -> Option<T> {
        self.young.remove(&object).or_else(|| self.old.remove(&object))
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = Word> {
        [&self.young, &self.old, &self.frozen].into_iter().flat_map(|map| map.keys().copied())
    }

    pub(crate) fn into_entries(self) -> Vec<(Word, T)> {
        [self.young, self.old, self.frozen].into_iter().flatten().collect()
    }

    /// Removes and returns the entries within `reach` whose objects `pick` chooses.
    pub(super) fn extract(&mut self, reach: Reach, pick: impl Fn(Word) -> bool) -> Vec<(Word, T)> {
        let mut picked: Vec<_> = self.young.extract_if(|&object, _| pick(object)).collect();
        if reach == Reach::All {
            picked.extend(self.old.extract_if(|&object, _| pick(object)));
        }
        picked
    }

    /// Follows the objects that moved, and drops the entries of those that died.
    pub(super) fn update(&mut self, tracer: &dyn Tracer, reach: Reach) {
        let old = if reach == Reach::All { mem::take(&mut self.old) } else { Default::default() };
        // A growing table fills in quadratic time from another that has the same hash.
        self.old.reserve(self.young.len() + old.len());
        let entries = mem::take(&mut self.young).into_iter().chain(old);
        let follow = |(object, value)| Some((tracer.surviving_word(object)?, value));
        self.old.extend(entries.filter_map(follow));
    }

    pub(super) fn freeze(&mut self) {
        let entries = mem::take(&mut self.young).into_iter().chain(mem::take(&mut self.old));
        self.frozen.extend(entries.map(|(object, value)| (object.frozen(), value)));
    }
}
