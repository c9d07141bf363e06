//! All that a scope can change: the collector, the side tables and the permanent generation.

use std::hash::RandomState;

use crate::collector::Collector;
use crate::error::{Error, Result};
use crate::header::{Flags, Header};
use crate::object::Object;
use crate::options::Options;
use crate::root_set::RootSet;
use crate::space::{CopyReserve, LARGE, Permanent, Space};
use crate::word::Word;

pub(crate) struct State<C> {
    pub(crate) plan: C,
    pub(crate) root_set: RootSet,
    pub(crate) permanent: Permanent,
    reserve: CopyReserve,
    /// Keys the dicts' hash, so that no one can choose keys that collide.
    pub(crate) hasher: RandomState,
    limit: usize,
    /// The size past which a full collection is asked for, whatever the collector's schedule:
    /// halfway from what the last one left to the limit.
    pressure_at: usize,
    pub(crate) under_pressure: bool,
}

impl<C: Collector> State<C> {
    pub(crate) fn new(options: &Options) -> Self {
        let limit = options.heap_limit.unwrap_or(usize::MAX);
        Self {
            plan: C::new(options),
            root_set: RootSet::default(),
            permanent: Permanent::new(),
            reserve: CopyReserve::default(),
            hasher: RandomState::new(),
            limit,
            pressure_at: limit / 2,
            under_pressure: false,
        }
    }

    #[inline]
    pub(crate) fn allocate(&mut self, header: Header) -> Result<Object> {
        match self.plan.allocate_fast(header) {
            Some(object) => Ok(object),
            None => self.allocate_slow(header).ok_or_else(|| self.refusal(header.size())),
        }
    }

    #[cold]
    #[inline(never)]
    pub(crate) fn allocate_slow(&mut self, header: Header) -> Option<Object> {
        // A page for each size class is enough to fill a small limit, with nothing alive.
        if self.size() + header.size() > self.limit {
            self.plan.recall();
        }
        let wanted = self.size() + header.size();
        // The fast path may allocate `LARGE` bytes more before it comes here again.
        let copy_room = self.plan.copy_room(header.size() + LARGE);
        let fits = wanted <= self.limit && self.reserve.hold(copy_room).is_some();
        let object = fits.then(|| self.plan.allocate(header)).flatten();
        self.under_pressure |= wanted > self.pressure_at || object.is_none();
        object
    }

    /// Why `size` bytes could not be had.
    #[cold]
    #[inline(never)]
    pub(crate) fn refusal(&self, size: usize) -> Error {
        match self.size().saturating_add(size) > self.limit {
            true => Error::HeapLimit { limit: self.limit },
            false => Error::OutOfMemory { size },
        }
    }

    /// Makes room for a collection's copies, and returns whether there is enough.
    pub(crate) fn make_room_to_collect(&mut self) -> bool {
        self.reserve.spend(self.plan.copy_room(0))
    }

    /// Notes that the heap holds no garbage, or none that a collection could free.
    pub(crate) fn relieve(&mut self) {
        self.plan.recall();
        self.pressure_at = self.size().midpoint(self.limit).min(self.limit);
        self.under_pressure = false;
    }

    /// The one path by which a slot of an existing object changes.
    #[inline]
    pub(crate) fn store(&mut self, object: Object, index: usize, word: Word) {
        let slot = object.slot(index);
        if C::COUNTS {
            let old = slot.get();
            slot.set(word);
            C::retain(word);
            self.plan.release(old);
        } else {
            slot.set(word);
            if object.header().has(Flags::GUARDED) && word.mortal().is_some() {
                self.barrier(object, index);
            }
        }
    }

    #[inline(never)]
    fn barrier(&mut self, object: Object, index: usize) {
        if object.header().has(Flags::PERMANENT) {
            self.root_set.frozen_slots.insert(object.slot(index));
        } else {
            self.plan.remember(object, index);
        }
    }

    /// Makes every object permanent.
    pub(crate) fn freeze_for_good(&mut self) {
        self.reserve.release();
        self.plan.prepare_freeze(&mut self.root_set);
        for space in self.plan.spaces() {
            space.for_each_object(&mut |object| self.permanent.admit(object));
        }
        // Objects frozen earlier may point to these. With counts there is no record of which do.
        if C::COUNTS {
            self.permanent.for_each_object(&mut |object| object.slots().for_each(Permanent::retag));
        }
        self.root_set.freeze();
        self.plan.surrender(&mut self.permanent);
    }

    pub(crate) fn size(&self) -> usize {
        self.plan.size() + self.permanent.size()
    }

    pub(crate) fn spaces(&self) -> impl Iterator<Item = &dyn Space> {
        self.plan.spaces().into_iter().chain([&self.permanent as &dyn Space])
    }

    /// Every object, mortal or permanent, that `pick` accepts.
    pub(crate) fn objects(&self, pick: &dyn Fn(Object) -> bool) -> Vec<Object> {
        let mut objects = Vec::new();
        for space in self.spaces() {
            space.for_each_object(&mut |object| objects.extend(pick(object).then_some(object)));
        }
        objects
    }
}
