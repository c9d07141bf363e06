//! The table behind [`Root`](crate::Root).

use std::cell::RefCell;
use std::mem;

use super::reach::Reach;
use crate::trace::Tracer;
use crate::word::Word;

/// Shared by the heap and its roots, which may outlive it. No object is touched on a root's behalf
/// except through the heap.
#[derive(Default)]
pub(crate) struct RootTable(RefCell<Table>);

#[derive(Default)]
struct Table {
    entries: Vec<Entry>,
    vacant: Vec<usize>,
    /// Entries given a mortal object since the last collection, and before it. One that holds
    /// anything else drops out, so roots into the frozen heap add nothing to a pause.
    recent: Vec<usize>,
    earlier: Vec<usize>,
    /// The references of dropped roots, which `refcount` has yet to subtract.
    dropped: Vec<Word>,
}

struct Entry {
    word: Word,
    in_recent: bool,
    in_earlier: bool,
}

impl RootTable {
    #[inline]
    pub(crate) fn insert(&self, word: Word) -> usize {
        let table = &mut *self.0.borrow_mut();
        let index = table.vacant.pop().unwrap_or_else(|| {
            table.entries.push(Entry { word: Word::NULL, in_recent: false, in_earlier: false });
            table.entries.len() - 1
        });
        table.replace(index, word);
        index
    }

    #[inline]
    pub(crate) fn get(&self, index: usize) -> Word {
        self.0.borrow().entries[index].word
    }

    #[inline]
    pub(crate) fn replace(&self, index: usize, word: Word) -> Word {
        self.0.borrow_mut().replace(index, word)
    }

    /// Empties an entry for reuse. If its reference was `counted`, that waits for the heap.
    #[inline]
    pub(crate) fn remove(&self, index: usize, counted: bool) {
        let table = &mut *self.0.borrow_mut();
        let word = table.replace(index, Word::NULL);
        table.vacant.push(index);
        if counted && word.mortal().is_some() {
            table.dropped.push(word);
        }
    }

    #[inline]
    pub(crate) fn drain_dropped(&self, release: impl FnMut(Word)) {
        self.0.borrow_mut().dropped.drain(..).for_each(release);
    }

    /// Sets every root to null, and passes on what each held.
    pub(crate) fn clear(&self, release: impl FnMut(Word)) {
        let entries = &mut self.0.borrow_mut().entries;
        entries.iter_mut().map(|entry| mem::replace(&mut entry.word, Word::NULL)).for_each(release);
    }

    /// What the roots hold.
    pub(crate) fn held(&self) -> Vec<Word> {
        self.0.borrow().entries.iter().map(|entry| entry.word).collect()
    }

    /// What the roots hold, and what dropped ones have yet to let go of.
    pub(super) fn words(&self) -> Vec<Word> {
        [self.held().as_slice(), &self.0.borrow().dropped].concat()
    }

    pub(super) fn keep(&self, tracer: &mut dyn Tracer, reach: Reach) {
        let Table { entries, recent, earlier, .. } = &mut *self.0.borrow_mut();
        if reach == Reach::All {
            for index in earlier.drain(..) {
                entries[index].in_earlier = false;
                if !entries[index].in_recent {
                    recent.push(index);
                }
            }
        }
        for index in recent.drain(..) {
            let entry = &mut entries[index];
            entry.word = tracer.keep_word(entry.word);
            entry.in_recent = false;
            if entry.word.mortal().is_some() && !mem::replace(&mut entry.in_earlier, true) {
                earlier.push(index);
            }
        }
    }

    pub(super) fn freeze(&self) {
        let table = &mut *self.0.borrow_mut();
        for entry in &mut table.entries {
            *entry = Entry { word: entry.word.frozen(), in_recent: false, in_earlier: false };
        }
        (table.recent, table.earlier, table.dropped) = Default::default();
    }
}

impl Table {
    #[inline]
    fn replace(&mut self, index: usize, word: Word) -> Word {
        let entry = &mut self.entries[index];
        if word.mortal().is_some() && !mem::replace(&mut entry.in_recent, true) {
            self.recent.push(index);
        }
        mem::replace(&mut entry.word, word)
    }
}
