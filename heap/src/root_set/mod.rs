//! The side tables: every pointer to an object that is not in a mortal object's slot.
//!
//! They lie outside the heap's pages, so keeping them up to date never writes to a frozen one.
//! Each sets its recent entries apart, so a minor collection costs nothing for the rest.

mod due;
mod frozen_slots;
mod object_map;
mod reach;
mod root;
mod roots;
mod weaks;

use std::collections::VecDeque;
use std::rc::Rc;

pub(crate) use due::{Callback, Due};
use frozen_slots::FrozenSlots;
use object_map::ObjectMap;
pub(crate) use reach::Reach;
pub use root::Root;
use roots::RootTable;
use weaks::WeakTable;

use crate::header::WORD;
use crate::trace::Tracer;
use crate::word::Word;

pub(crate) struct Finalizer {
    /// Finalizers that fall due together run in the order of their objects' creation.
    serial: u64,
    pub(crate) callback: Callback,
}

#[derive(Default)]
pub(crate) struct RootSet {
    pub(crate) roots: Rc<RootTable>,
    pub(crate) frozen_slots: FrozenSlots,
    pub(crate) weaks: WeakTable,
    pub(crate) finalizers: ObjectMap<Finalizer>,
    pub(crate) due: VecDeque<Due>,
    /// What save-all mode has kept.
    pub(crate) garbage: Vec<Root>,
    pub(crate) save_all: bool,
    /// The ids that were asked for, under a collector that moves old objects.
    ids: ObjectMap<usize>,
    serial: u64,
}

impl RootSet {
    pub(crate) fn add_finalizer(&mut self, object: Word, callback: Callback) {
        self.serial += 1;
        self.finalizers.insert(object, Finalizer { serial: self.serial, callback });
    }

    /// An id that follows `object` as it moves. It is a multiple of a word, as an address is.
    pub(crate) fn assigned_id(&mut self, object: Word) -> usize {
        self.ids.get(object).copied().unwrap_or_else(|| {
            self.serial += 1;
            let id = self.serial as usize * WORD;
            self.ids.insert(object, id);
            id
        })
    }

    /// Runs a whole trace from these tables, and returns the bytes scanned.
    pub(crate) fn trace(&mut self, tracer: &mut dyn Tracer, reach: Reach) -> usize {
        let scanned = self.mark(tracer, reach);
        self.update_weak(tracer, reach);
        scanned
    }

    /// Keeps all that is reachable, and all that a finalizer will see. Returns the bytes scanned.
    pub(crate) fn mark(&mut self, tracer: &mut dyn Tracer, reach: Reach) -> usize {
        self.keep_strong(tracer, reach);
        let scanned = tracer.drain();
        self.condemn(tracer, reach);
        scanned + tracer.drain()
    }

    /// Shows `tracer` each strong pointer, once.
    pub(crate) fn keep_strong(&mut self, tracer: &mut dyn Tracer, reach: Reach) {
        self.roots.keep(tracer, reach);
        self.frozen_slots.keep(tracer, reach);
        for argument in self.due.iter_mut().filter_map(|due| due.argument.as_mut()) {
            *argument = tracer.keep_word(*argument);
        }
    }

    /// With nothing left gray: clears the weak references to what was not kept, and queues the
    /// callbacks and finalizers. Their arguments are kept, which may turn more slots gray.
    pub(crate) fn condemn(&mut self, tracer: &mut dyn Tracer, reach: Reach) {
        self.weaks.clear_dead_targets(tracer, reach, &mut self.due);
        let dead = self.finalizers.extract(reach, |object| tracer.surviving_word(object).is_none());
        self.queue_finalizers(dead, |object| tracer.keep_word(object));
    }

    /// Queues `finalizers` in order. `keep` makes each object last until its turn.
    pub(crate) fn queue_finalizers(
        &mut self,
        mut finalizers: Vec<(Word, Finalizer)>,
        mut keep: impl FnMut(Word) -> Word,
    ) {
        finalizers.sort_unstable_by_key(|(_, finalizer)| finalizer.serial);
        for (object, Finalizer { callback, .. }) in finalizers {
            self.due.push_back(Due { callback, argument: Some(keep(object)) });
        }
    }

    /// Ends a trace: the entries that keep nothing alive follow their objects, or go with them.
    pub(crate) fn update_weak(&mut self, tracer: &dyn Tracer, reach: Reach) {
        self.weaks.update(tracer, reach, &mut self.due);
        self.finalizers.update(tracer, reach);
        self.ids.update(tracer, reach);
    }

    /// Retags every pointer, as every object becomes permanent.
    pub(crate) fn freeze(&mut self) {
        self.roots.freeze();
        self.frozen_slots.freeze();
        self.weaks.freeze();
        self.finalizers.freeze();
        self.ids.freeze();
        for due in &mut self.due {
            due.argument = due.argument.map(Word::frozen);
        }
    }

    /// The pointers that a count includes, besides those in slots and scopes.
    pub(crate) fn strong_words(&self) -> Vec<Word> {
        let mut words = self.roots.words();
        words.extend(self.due.iter().filter_map(|due| due.argument));
        words
    }

    /// The pointers that keep nothing alive.
    pub(crate) fn weak_words(&self) -> impl Iterator<Item = Word> {
        self.weaks.words().chain(self.finalizers.keys()).chain(self.ids.keys())
    }
}
