//! Pointers from permanent objects to mortal ones.

use std::mem;

use rustc_hash::FxHashSet;

use super::reach::Reach;
use crate::object::Slot;
use crate::space::Permanent;
use crate::trace::Tracer;

/// The slots of permanent objects into which the program has stored a mortal object.
///
/// These are all that a collection reads of the frozen heap, and their pages are copied already.
#[derive(Default)]
pub(crate) struct FrozenSlots {
    recent: FxHashSet<Slot>,
    earlier: FxHashSet<Slot>,
}

impl FrozenSlots {
    pub(crate) fn insert(&mut self, slot: Slot) {
        self.recent.insert(slot);
    }

    pub(super) fn freeze(&mut self) {
        let Self { recent, earlier } = mem::take(self);
        recent.into_iter().chain(earlier).for_each(Permanent::retag);
    }

    pub(super) fn keep(&mut self, tracer: &mut dyn Tracer, reach: Reach) {
        if reach == Reach::All {
            self.recent.reserve(self.earlier.len());
            self.recent.extend(mem::take(&mut self.earlier));
        }
        // A growing table fills in quadratic time from another that has the same hash.
        self.earlier.reserve(self.recent.len());
        for slot in mem::take(&mut self.recent) {
            if let Some(object) = slot.get().mortal() {
                let kept = tracer.keep(object);
                // The store may have been the master's, and the page still shared.
                if kept != object {
                    slot.set(kept.into());
                }
                self.earlier.insert(slot);
            }
        }
    }
}
