//! `markcompact`.

use std::mem;

use super::trigger::Trigger;
use super::{Outcome, Plan};
use crate::header::Header;
use crate::object::Object;
use crate::options::Options;
use crate::root_set::{Reach, RootSet};
use crate::space::{Bump, Compaction, MIB, Permanent, Space};
use crate::stats::Generation;

/// Slides what is live together in one arena, keeping its order. It collects at 1.5 times the live
/// size, and peaks at that plus one scope's allocation.
pub struct MarkCompact {
    arena: Bump,
    trigger: Trigger,
    verify: bool,
}

impl Plan for MarkCompact {
    fn new(options: &Options) -> Self {
        let trigger = Trigger::new(options, 4 * MIB, 1.5);
        Self { arena: Bump::default(), trigger, verify: options.verify }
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
        let mut marks = Compaction::new(&self.arena);
        let scanned = root_set.mark(&mut marks, Reach::All);
        self.trigger.reset(marks.live_size());

        let mut slide = marks.plan(&self.arena, self.trigger.at());
        root_set.keep_strong(&mut slide, Reach::All);
        root_set.update_weak(&slide, Reach::All);
        slide.run(&mut self.arena, self.trigger.at(), self.verify);
        Outcome::traced(generation, scanned)
    }

    fn surrender(&mut self, permanent: &mut Permanent) {
        permanent.adopt(mem::take(&mut self.arena));
        self.trigger.reset(0);
    }

    /// For the marks, and for a move to a larger arena.
    fn copy_room(&self, more: usize) -> usize {
        (self.size() + more) / 8 * 9
    }

    fn spaces(&self) -> impl IntoIterator<Item = &dyn Space> {
        [&self.arena as &dyn Space]
    }
}
