//! The targets of weak references. The object in the heap holds only an index into this table.

use std::collections::VecDeque;
use std::mem;

use slab::Slab;

use super::due::{Callback, Due};
use super::reach::Reach;
use crate::trace::Tracer;
use crate::word::Word;

#[derive(Default)]
pub(crate) struct WeakTable {
    entries: Slab<Entry>,
    /// The entries that a tracing collector looks after, by whether they have seen a collection.
    young: Vec<usize>,
    old: Vec<usize>,
}

struct Entry {
    /// The weak reference itself.
    holder: Word,
    target: Option<Word>,
    callback: Option<Callback>,
}

impl WeakTable {
    pub(crate) fn insert(&mut self, holder: Word, target: Word, call: Option<Callback>) -> usize {
        self.entries.insert(Entry { holder, target: Some(target), callback: call })
    }

    /// Has the tracing collections look after an entry.
    pub(crate) fn enrol(&mut self, index: usize) {
        self.young.push(index);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub(crate) fn holder(&self, index: usize) -> Word {
        self.entries[index].holder
    }

    pub(crate) fn target(&self, index: usize) -> Option<Word> {
        self.entries[index].target
    }

    /// Clears a reference and queues its callback. That is called only if `keep` returns the
    /// holder, which it must then keep alive.
    pub(crate) fn clear(
        &mut self,
        index: usize,
        due: &mut VecDeque<Due>,
        keep: impl FnOnce(Word) -> Option<Word>,
    ) {
        let entry = &mut self.entries[index];
        entry.target = None;
        if let Some(callback) = entry.callback.take() {
            due.push_back(Due { callback, argument: keep(entry.holder) });
        }
    }

    /// Vacates the entry of a holder that has died.
    pub(crate) fn remove(&mut self, index: usize, due: &mut VecDeque<Due>) {
        self.clear(index, due, |_| None);
        self.entries.remove(index);
    }

    /// Drops every callback uncalled.
    pub(crate) fn cancel_callbacks(&mut self) {
        self.entries.iter_mut().for_each(|(_, entry)| entry.callback = None);
    }

    fn within(&self, reach: Reach) -> Vec<usize> {
        let old = if reach == Reach::All { self.old.as_slice() } else { &[] };
        [old, &self.young].concat()
    }

    pub(super) fn clear_dead_targets(
        &mut self,
        tracer: &mut dyn Tracer,
        reach: Reach,
        due: &mut VecDeque<Due>,
    ) {
        for index in self.within(reach) {
            if self.target(index).is_some_and(|target| tracer.surviving_word(target).is_none()) {
                // An old holder survives a minor collection unmarked, so it has to be kept too.
                self.clear(index, due, |holder| {
                    tracer.surviving_word(holder).map(|_| tracer.keep_word(holder))
                });
            }
        }
    }

    pub(super) fn update(&mut self, tracer: &dyn Tracer, reach: Reach, due: &mut VecDeque<Due>) {
        let old = if reach == Reach::All { mem::take(&mut self.old) } else { Vec::new() };
        for index in old.into_iter().chain(mem::take(&mut self.young)) {
            let entry = &mut self.entries[index];
            if let Some(holder) = tracer.surviving_word(entry.holder) {
                entry.holder = holder;
                entry.target = entry.target.and_then(|target| tracer.surviving_word(target));
                self.old.push(index);
            } else {
                self.remove(index, due);
            }
        }
    }

    pub(super) fn freeze(&mut self) {
        for (_, entry) in &mut self.entries {
            (entry.holder, entry.target) = (entry.holder.frozen(), entry.target.map(Word::frozen));
        }
        (self.young, self.old) = Default::default();
    }

    pub(super) fn words(&self) -> impl Iterator<Item = Word> {
        self.entries.iter().flat_map(|(_, entry)| [Some(entry.holder), entry.target]).flatten()
    }
}
