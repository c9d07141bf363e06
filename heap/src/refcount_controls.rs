//! The public controls that only `refcount` has.

use crate::collector::{Plan, Refcount, Snapshot};
use crate::{Generation, Heap, Scope, Thresholds, Value};

impl Heap<Refcount> {
    /// The thresholds for automatic collection.
    pub fn thresholds(&self) -> Thresholds {
        self.state.plan.schedule.thresholds
    }

    /// Changes the thresholds. A first threshold of zero stops automatic collection, even if other
    /// code calls [`Heap::enable`].
    pub fn set_thresholds(&mut self, thresholds: Thresholds) {
        self.state.plan.schedule.thresholds = thresholds;
    }

    /// What the thresholds are compared with: containers allocated minus those freed, and then the
    /// collections of each younger generation.
    pub fn counts(&self) -> [usize; 3] {
        self.state.plan.schedule.counts
    }

    /// Moves what [`Heap::freeze`] froze to the old generation, and lets new objects into its
    /// pages. Immortal objects stay as they are.
    pub fn unfreeze(&mut self) {
        self.state.plan.unfreeze();
    }

    /// Collects, and returns the state of the search for cycles after each of its phases.
    pub fn explain(&mut self, generation: Generation) -> Vec<Snapshot> {
        self.state.plan.log.start();
        self.collect(generation);
        self.state.plan.log.finish()
    }
}

impl<'m> Scope<'m, Refcount> {
    /// The number of slots and roots that point to `value`, not counting this scope's own hold.
    /// `None` if it is immortal, or not an object.
    ///
    /// A reference that is the object's last, or that a dropped root had, counts until the next
    /// safepoint.
    pub fn ref_count(self, value: impl Into<Value<'m>>) -> Option<usize> {
        value.into().word.mortal().map(Refcount::references)
    }
}
