//! Where objects are born, and the record of which old objects may point there.

use std::ops::Range;

use super::{Bump, LARGE, Space};
use crate::header::Flags;
use crate::object::Object;
use crate::trace::Tracer;

/// A bump space that is emptied whenever a set number of bytes has been allocated.
///
/// It cannot be emptied inside a scope, so a scope that fills it just goes on past the end.
pub(crate) struct Nursery {
    pub(crate) bump: Bump,
    capacity: usize,
    /// Bytes allocated elsewhere since the last minor collection. They bring the next one nearer.
    outside: usize,
    /// Old objects that were written to. Each is unguarded while it is here, so it is here once.
    remembered: Vec<Object>,
    verify: bool,
}

impl Nursery {
    /// The flags of an object that has survived a minor collection.
    pub(crate) const GRADUATE: Flags = Flags::TENURED.union(Flags::GUARDED);

    pub(crate) fn new(capacity: usize, verify: bool) -> Self {
        Self { bump: Bump::default(), capacity, outside: 0, remembered: Vec::new(), verify }
    }

    /// Accounts for an object born in another space.
    pub(crate) fn born_outside(&mut self, object: Object) {
        self.outside += object.header().size();
        // Its first contents are written with no barrier.
        if object.header().has(Flags::TENURED) {
            self.remember(object);
        }
    }

    #[inline]
    pub(crate) fn remember(&mut self, old: Object) {
        old.unflag(Flags::GUARDED);
        self.remembered.push(old);
    }

    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Bytes allocated since the last minor collection.
    #[inline]
    pub(crate) fn allocated(&self) -> usize {
        self.bump.size() + self.outside
    }

    #[inline]
    pub(crate) fn is_full(&self) -> bool {
        self.allocated() >= self.capacity
    }

    /// A range that holds every young object. It usually holds no old one, and then a minor
    /// collection can tell the two apart without a cache miss on each old header.
    pub(crate) fn span(&self) -> Range<usize> {
        self.bump.sole_chunk().unwrap_or(0..usize::MAX)
    }

    /// Scans the remembered objects and guards them again. Returns the bytes scanned.
    pub(crate) fn scan_remembered(&mut self, tracer: &mut impl Tracer) -> usize {
        let mut scanned = 0;
        for (position, old) in self.remembered.iter().enumerate() {
            // They lie all over the old space, so each is a cache miss.
            self.remembered.get(position + 16).inspect(|ahead| ahead.prefetch());
            old.flag(Flags::GUARDED);
            scanned += tracer.scan(old.slots());
        }
        self.remembered.clear();
        scanned
    }

    /// Starts again, once the survivors have left.
    pub(crate) fn clear(&mut self) {
        // A program whose scopes overrun the nursery keeps those pages until it stops doing so.
        let resident = self.capacity.max(self.bump.size()) * 9 / 8 + LARGE;
        self.bump.rewind(0, resident, self.verify);
        self.remembered.clear();
        self.outside = 0;
    }

    /// Unmaps the empty nursery.
    pub(crate) fn release(&mut self) {
        debug_assert_eq!(self.allocated(), 0);
        *self = Self::new(self.capacity, self.verify);
    }
}
