//! The mark-and-sweep space. It is its own tracer, and can mark and sweep a little at a time.

use std::ops::Range;

use super::{Permanent, Pinned, Space, exhausted};
use crate::header::{Flags, Header};
use crate::object::{Object, Slots};
use crate::trace::{GrayStack, Tracer};

/// Objects that never move, with a mark bit in each header.
///
/// A collection begins by swapping the bit's meaning, which unmarks every object at once. New
/// objects are always marked, so one allocated during an incremental collection survives it.
pub(crate) struct Mature {
    space: Pinned<0>,
    /// The value of [`Flags::COLOR`] that means marked.
    marked: Flags,
    gray: GrayStack,
    sweep: Option<SweepCursor>,
    /// Bytes of permanent objects that an unsealed freeze left in the arenas.
    lodgers: usize,
}

#[derive(Default)]
struct SweepCursor {
    page: usize,
    address: usize,
}

impl Mature {
    pub(crate) fn new(verify: bool) -> Self {
        let space = Pinned::new(verify);
        Self { space, marked: Flags::empty(), gray: GrayStack::default(), sweep: None, lodgers: 0 }
    }

    /// `header` as it must read on a new object here.
    #[inline]
    pub(crate) fn stamp(&self, header: Header) -> Header {
        header.with(Flags::MATURE | self.marked)
    }

    #[inline]
    pub(crate) fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        self.space.allocate_fast(self.stamp(header))
    }

    pub(crate) fn allocate(&mut self, header: Header) -> Option<Object> {
        self.space.allocate(self.stamp(header))
    }

    /// Moves in an object from a bump space, and gives it `header`.
    #[inline]
    pub(crate) fn promote(&mut self, object: Object, header: Header) -> Object {
        let copy = self.allocate_fast(header).or_else(|| self.allocate(header));
        let copy = copy.unwrap_or_else(|| exhausted(header.size()));
        object.move_to(copy);
        copy
    }

    /// Frees an object without waiting for a sweep.
    pub(crate) fn free(&mut self, object: Object) {
        self.space.free(object);
    }

    /// The bytes that a collection could free.
    #[inline]
    pub(crate) fn mortal_size(&self) -> usize {
        self.space.size() - self.lodgers
    }

    pub(crate) fn unmark_all(&mut self) {
        debug_assert!(self.gray.is_empty() && self.sweep.is_none());
        self.marked = if self.marked == Flags::empty() { Flags::COLOR } else { Flags::empty() };
    }

    /// Marks `object`, and returns whether it was unmarked.
    #[inline]
    pub(crate) fn mark(&self, object: Object) -> bool {
        let header = object.header();
        let unmarked = header.only(Flags::COLOR) != self.marked;
        if unmarked {
            object.set_header(header.without(Flags::COLOR).with(self.marked));
        }
        unmarked
    }

    pub(crate) fn has_gray(&self) -> bool {
        !self.gray.is_empty()
    }

    fn is_dead(&self) -> impl Fn(Header) -> bool + Copy + use<> {
        let marked = self.marked;
        move |header| header.only(Flags::COLOR) != marked && !header.has(Flags::PERMANENT)
    }

    /// Frees unmarked objects from the next `budget` bytes of each part of the space. Returns
    /// whether the sweep has ended.
    pub(crate) fn sweep(&mut self, budget: usize) -> bool {
        let is_dead = self.is_dead();
        let cursor = self.sweep.get_or_insert_default();
        let small = self.space.arenas.sweep(&mut cursor.page, budget, is_dead);
        let large = self.space.large.sweep(&mut cursor.address, budget, is_dead);
        // Keep about what will be filled before the next collection.
        let keep = self.space.arenas.size().max(32 * super::MIB);
        let spare = self.space.arenas.spare();
        self.space.arenas.trim(keep.max(spare.saturating_sub(budget)));
        if small && large {
            self.sweep = None;
        }
        small && large
    }

    pub(crate) fn recall(&mut self) {
        self.space.recall();
    }

    pub(crate) fn trim(&mut self) {
        self.space.trim();
    }

    pub(crate) fn surrender(&mut self, permanent: &mut Permanent) {
        self.space.surrender(permanent);
        self.lodgers = self.space.size();
    }
}

impl Tracer for Mature {
    #[inline]
    fn keep(&mut self, object: Object) -> Object {
        if self.mark(object) {
            self.gray.push(object);
        }
        object
    }

    fn survivor(&self, object: Object) -> Option<Object> {
        (object.header().only(Flags::COLOR) == self.marked).then_some(object)
    }

    #[inline]
    fn next_gray(&mut self) -> Option<Slots> {
        self.gray.pop()
    }
}

impl Space for Mature {
    fn size(&self) -> usize {
        self.space.size()
    }

    fn for_each_object(&self, visit: &mut dyn FnMut(Object)) {
        // An object that waits to be swept may point to one that has been.
        let (sweeping, is_dead) = (self.sweep.is_some(), self.is_dead());
        self.space.for_each_object(&mut |object| {
            if !(sweeping && is_dead(object.header())) {
                visit(object);
            }
        });
    }

    fn pages(&self, ranges: &mut Vec<Range<usize>>) {
        self.space.pages(ranges);
    }
}
