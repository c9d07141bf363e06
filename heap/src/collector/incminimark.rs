//! `incminimark`.
//!
//! The program runs between marking steps, and could hide an unmarked object behind one that is
//! scanned already. But that takes a store, which the generational barrier remembers. Each step
//! follows a minor collection, which scans whatever was stored to and marks what it finds. So when
//! a step leaves nothing gray, everything reachable is marked. Survivors of the nursery arrive
//! marked, so the work that is left only shrinks.

use super::{MiniMark, Outcome, Plan};
use crate::header::Header;
use crate::object::Object;
use crate::options::Options;
use crate::root_set::{Reach, RootSet};
use crate::space::{Permanent, Space};
use crate::stats::Generation::{self, Middle, Old, Young};
use crate::trace::Tracer;
use crate::word::Word;

/// [`MiniMark`] with the major collection spread over minor ones: scan the roots, mark, sweep.
/// Finalizers run after the step that finds them.
pub struct IncMiniMark {
    base: MiniMark,
    stage: Stage,
    marking_step: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Idle,
    Marking,
    Sweeping,
}

impl IncMiniMark {
    fn minor(&mut self, root_set: &mut RootSet) -> usize {
        self.base.minor(root_set, self.stage == Stage::Marking)
    }

    /// Advances the major collection, or starts one. The nursery must be empty.
    fn step(&mut self, root_set: &mut RootSet, marking: usize, mut sweeping: usize) -> usize {
        let old = &mut self.base.old;
        let mut scanned = 0;
        if self.stage == Stage::Idle {
            old.unmark_all();
            root_set.keep_strong(old, Reach::All);
            self.stage = Stage::Marking;
        }
        if self.stage == Stage::Marking {
            scanned = old.advance(marking);
            if !old.has_gray() {
                root_set.condemn(old, Reach::All);
            }
            // Marking goes on from the objects whose finalizers were just queued.
            if old.has_gray() {
                return scanned;
            }
            root_set.update_weak(old, Reach::All);
            self.stage = Stage::Sweeping;
            // This step has done its share. A sweep of nothing hides the dead from the leak tools.
            sweeping = 0;
        }
        if old.sweep(sweeping) {
            self.base.trigger.reset(old.mortal_size());
            self.stage = Stage::Idle;
        }
        scanned
    }

    /// Empties the nursery, and runs to its end any major collection that is under way.
    fn finish(&mut self, root_set: &mut RootSet) -> usize {
        let mut scanned = self.minor(root_set);
        while self.stage != Stage::Idle {
            scanned += self.step(root_set, usize::MAX, usize::MAX);
        }
        scanned
    }
}

impl Plan for IncMiniMark {
    const GENERATIONS: [Generation; 3] = Generation::ALL;

    fn new(options: &Options) -> Self {
        let base = MiniMark::new(options);
        let marking_step = options.marking_step.unwrap_or(base.nursery.capacity());
        Self { base, stage: Stage::Idle, marking_step }
    }

    #[inline]
    fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        self.base.allocate_fast(header)
    }

    fn allocate(&mut self, header: Header) -> Option<Object> {
        self.base.allocate(header)
    }

    #[inline]
    fn remember(&mut self, object: Object, index: usize) {
        self.base.remember(object, index);
    }

    fn id(&mut self, root_set: &mut RootSet, word: Word) -> Option<usize> {
        self.base.id(root_set, word)
    }

    #[inline]
    fn due(&self) -> Option<Generation> {
        let idle = self.stage == Stage::Idle;
        self.base.due().map(|generation| if generation == Young && idle { Young } else { Middle })
    }

    fn collect(&mut self, root_set: &mut RootSet, generation: Generation) -> Outcome {
        match generation {
            Young => Outcome::traced(Young, self.minor(root_set)),
            Middle => {
                // The collection must outrun the program, even one whose scopes overrun the
                // nursery: a step grows with the allocation since the last.
                let capacity = self.base.nursery.capacity();
                let nurseries = (self.base.nursery.allocated() / capacity).max(1);
                let marking = self.marking_step.saturating_mul(nurseries);
                let sweeping = self.marking_step.max(capacity).saturating_mul(4 * nurseries);
                let scanned = self.minor(root_set) + self.step(root_set, marking, sweeping);
                Outcome::traced(if self.stage == Stage::Idle { Old } else { Middle }, scanned)
            }
            // What died after a collection began would survive it, so another follows.
            Old => Outcome::traced(Old, self.finish(root_set) + self.base.major(root_set)),
        }
    }

    fn prepare_freeze(&mut self, root_set: &mut RootSet) {
        self.finish(root_set);
    }

    fn trim(&mut self) {
        self.base.trim();
    }

    fn surrender(&mut self, permanent: &mut Permanent) {
        self.base.surrender(permanent);
    }

    fn recall(&mut self) {
        self.base.recall();
    }

    fn copy_room(&self, more: usize) -> usize {
        self.base.copy_room(more)
    }

    fn spaces(&self) -> impl IntoIterator<Item = &dyn Space> {
        self.base.spaces()
    }
}
