//! `marksweep`.

use super::trigger::Trigger;
use super::{Outcome, Plan};
use crate::header::Header;
use crate::object::Object;
use crate::options::Options;
use crate::root_set::{Reach, RootSet};
use crate::space::{MIB, Mature, Permanent, Space};
use crate::stats::Generation;
use crate::word::Word;

/// Marks from the roots, and sweeps the rest. Nothing moves, and there is no write barrier.
pub struct MarkSweep {
    space: Mature,
    trigger: Trigger,
}

impl Plan for MarkSweep {
    fn new(options: &Options) -> Self {
        Self { space: Mature::new(options.verify), trigger: Trigger::new(options, 4 * MIB, 2.0) }
    }

    #[inline]
    fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        self.space.allocate_fast(header)
    }

    fn allocate(&mut self, header: Header) -> Option<Object> {
        self.space.allocate(header)
    }

    fn id(&mut self, _: &mut RootSet, word: Word) -> Option<usize> {
        word.object().map(Object::address)
    }

    #[inline]
    fn due(&self) -> Option<Generation> {
        self.trigger.is_reached(self.space.mortal_size()).then_some(Generation::Old)
    }

    fn collect(&mut self, root_set: &mut RootSet, generation: Generation) -> Outcome {
        self.space.unmark_all();
        let scanned = root_set.trace(&mut self.space, Reach::All);
        self.space.sweep(usize::MAX);
        self.trigger.reset(self.space.mortal_size());
        Outcome::traced(generation, scanned)
    }

    fn trim(&mut self) {
        self.space.trim();
    }

    fn surrender(&mut self, permanent: &mut Permanent) {
        self.space.surrender(permanent);
        self.trigger.reset(0);
    }

    fn recall(&mut self) {
        self.space.recall();
    }

    fn spaces(&self) -> impl IntoIterator<Item = &dyn Space> {
        [&self.space as &dyn Space]
    }
}
