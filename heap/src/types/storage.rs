//! How lists and dicts grow.
//!
//! Each starts with its contents in its own slots, so a small one is a single object. Slot 0 says
//! how much is used. When that room runs out the contents move to a buffer, laid out the same way,
//! and the owner's slot 0 points to it instead.

use crate::collector::Collector;
use crate::header::Flags;
use crate::object::Object;
use crate::scope::Scope;
use crate::word::Word;

/// The object that holds a list's or a dict's contents: the owner itself, or its buffer.
#[derive(Clone, Copy)]
pub(super) struct Storage {
    pub(super) object: Object,
    /// Items, or entries, in use.
    pub(super) used: usize,
}

impl Storage {
    #[inline]
    pub(super) fn of(owner: Object) -> Self {
        let first = owner.slot(0).get();
        match first.object() {
            None => Self { object: owner, used: first.as_index() },
            Some(buffer) => Self { object: buffer, used: buffer.slot(0).get().as_index() },
        }
    }

    #[inline]
    pub(super) fn get(self, index: usize) -> Word {
        self.object.slot(index).get()
    }

    /// An integer replaces an integer, so there is nothing to count or remember.
    #[inline]
    pub(super) fn set_used(self, used: usize) {
        self.object.slot(0).set(Word::index(used));
    }

    /// Makes `buffer`, which has the contents already, the storage of `owner`.
    pub(super) fn replace<C: Collector>(m: Scope<'_, C>, owner: Object, buffer: Object) -> Self {
        let old = Self::of(owner).object;
        // Only a mortal buffer dies. Any other storage would hold on to its contents for ever.
        if old == owner || old.header().has(Flags::PERMANENT) {
            let stale = (1..old.slot_count()).filter(|&at| old.slot(at).get().mortal().is_some());
            stale.for_each(|at| m.store(old, at, Word::NULL));
        }
        m.store(owner, 0, buffer.into());
        Self::of(owner)
    }
}
