//! Finding the weak references to an object as it dies.

use std::collections::BTreeSet;

use super::prefix::retain;
use crate::header::{Flags, Shape};
use crate::object::Object;
use crate::root_set::RootSet;

/// Each mortal target, with the index of an entry for it in the weak table.
#[derive(Default)]
pub(super) struct WeakIndex(BTreeSet<(Object, usize)>);

impl WeakIndex {
    pub(super) fn watch(&mut self, root_set: &RootSet, index: usize) {
        root_set.weaks.holder(index).mortal().inspect(|holder| holder.flag(Flags::WEAK));
        if let Some(target) = root_set.weaks.target(index).and_then(|word| word.mortal()) {
            target.flag(Flags::WEAK);
            self.0.insert((target, index));
        }
    }

    /// If `object` is a weak reference, clears it with no callback and returns its index.
    fn detach(&mut self, root_set: &mut RootSet, object: Object) -> Option<usize> {
        let index = object.header().is(Shape::Weak).then(|| object.slot(0).get().as_index())?;
        if let Some(target) = root_set.weaks.target(index).and_then(|word| word.mortal()) {
            self.0.remove(&(target, index));
        }
        root_set.weaks.clear(index, &mut root_set.due, |_| None);
        Some(index)
    }

    /// Clears `object` if it is a weak reference, and clears those to it. Queues the callbacks of
    /// those whose holders `is_reachable` accepts.
    pub(super) fn clear(
        &mut self,
        root_set: &mut RootSet,
        object: Object,
        is_reachable: impl Fn(Object) -> bool,
    ) -> Option<usize> {
        let own_index = self.detach(root_set, object);
        while let Some(&entry) = self.0.range((object, 0)..=(object, usize::MAX)).next() {
            self.0.remove(&entry);
            root_set.weaks.clear(entry.1, &mut root_set.due, |holder| {
                holder.mortal().is_none_or(&is_reachable).then(|| {
                    retain(holder);
                    holder
                })
            });
        }
        own_index
    }

    /// [`WeakIndex::clear`], for an object that is about to be freed.
    #[cold]
    pub(super) fn bury(
        &mut self,
        root_set: &mut RootSet,
        object: Object,
        is_reachable: impl Fn(Object) -> bool,
    ) {
        if let Some(index) = self.clear(root_set, object, is_reachable) {
            root_set.weaks.remove(index, &mut root_set.due);
        }
    }
}
