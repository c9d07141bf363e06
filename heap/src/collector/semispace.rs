//! `semispace`.

use std::mem;

use super::trigger::Trigger;
use super::{Outcome, Plan};
use crate::header::{Flags, Header};
use crate::object::Object;
use crate::options::Options;
use crate::root_set::{Reach, RootSet};
use crate::space::{Bump, Copier, MIB, Permanent, Space};
use crate::stats::Generation;

/// Copies what is live to a fresh arena, and gives the old one back to the kernel.
pub struct SemiSpace {
    pub(super) arena: Bump,
    trigger: Trigger,
}

impl SemiSpace {
    /// Replaces the arena by one that `trace` fills with copies, of it and of `extra` bytes more.
    pub(super) fn flip(
        &mut self,
        extra: usize,
        stamp: Flags,
        trace: impl FnOnce(Copier<'_>) -> usize,
    ) -> usize {
        let from = mem::take(&mut self.arena);
        let scanned = trace(Copier::all(&mut self.arena, from.size() + extra, stamp));
        self.trigger.reset(self.arena.size());
        scanned
    }
}

impl Plan for SemiSpace {
    fn new(options: &Options) -> Self {
        Self { arena: Bump::default(), trigger: Trigger::new(options, 8 * MIB, 2.0) }
    }

    #[inline]
    fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        self.arena.allocate_fast(header)
    }

    fn allocate(&mut self, header: Header) -> Option<Object> {
        self.arena.allocate(header)
    }

    #[inline]
    fn due(&self) -> Option<Generation> {
        self.trigger.is_reached(self.arena.size()).then_some(Generation::Old)
    }

    fn collect(&mut self, root_set: &mut RootSet, generation: Generation) -> Outcome {
        let scanned =
            self.flip(0, Flags::empty(), |mut copier| root_set.trace(&mut copier, Reach::All));
        Outcome::traced(generation, scanned)
    }

    fn surrender(&mut self, permanent: &mut Permanent) {
        permanent.adopt(mem::take(&mut self.arena));
        self.trigger.reset(0);
    }

    fn copy_room(&self, more: usize) -> usize {
        self.size() + more
    }

    fn spaces(&self) -> impl IntoIterator<Item = &dyn Space> {
        [&self.arena as &dyn Space]
    }
}
