//! `generation`.

use super::{Outcome, Plan, SemiSpace};
use crate::header::Header;
use crate::object::Object;
use crate::options::Options;
use crate::root_set::{Reach, RootSet};
use crate::space::{Copier, MIB, Nursery, Permanent, Space, l2_cache_size};
use crate::stats::Generation::{self, Old, Young};

/// [`SemiSpace`] behind a nursery of half the L2 cache. A write barrier notes the old objects that
/// may point to young ones, so a minor collection looks at no others.
pub struct Generational {
    pub(super) nursery: Nursery,
    pub(super) old: SemiSpace,
}

impl Generational {
    /// Copies the nursery's survivors to the end of the old arena.
    pub(super) fn minor(&mut self, root_set: &mut RootSet) -> usize {
        let mut copier = Copier::young(&mut self.old.arena, &self.nursery);
        let scanned = self.nursery.scan_remembered(&mut copier);
        let scanned = scanned + root_set.trace(&mut copier, Reach::Young);
        self.nursery.clear();
        scanned
    }

    fn major(&mut self, root_set: &mut RootSet) -> usize {
        let trace = |mut copier: Copier<'_>| root_set.trace(&mut copier, Reach::All);
        let scanned = self.old.flip(self.nursery.bump.size(), Nursery::GRADUATE, trace);
        self.nursery.clear();
        scanned
    }
}

impl Plan for Generational {
    const GENERATIONS: [Generation; 3] = [Young, Old, Old];

    fn new(options: &Options) -> Self {
        let capacity = options.nursery_size.unwrap_or_else(|| l2_cache_size().unwrap_or(MIB) / 2);
        Self { nursery: Nursery::new(capacity, options.verify), old: SemiSpace::new(options) }
    }

    #[inline]
    fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        self.nursery.bump.allocate_fast(header)
    }

    fn allocate(&mut self, header: Header) -> Option<Object> {
        self.nursery.bump.allocate(header)
    }

    fn remember(&mut self, object: Object, _: usize) {
        self.nursery.remember(object);
    }

    #[inline]
    fn due(&self) -> Option<Generation> {
        self.nursery.is_full().then(|| self.old.due().unwrap_or(Young))
    }

    fn collect(&mut self, root_set: &mut RootSet, generation: Generation) -> Outcome {
        let scanned = if generation == Young { self.minor(root_set) } else { self.major(root_set) };
        Outcome::traced(generation, scanned)
    }

    fn prepare_freeze(&mut self, root_set: &mut RootSet) {
        self.minor(root_set);
    }

    fn surrender(&mut self, permanent: &mut Permanent) {
        self.nursery.release();
        self.old.surrender(permanent);
    }

    /// For a minor collection, and then a major one.
    fn copy_room(&self, more: usize) -> usize {
        self.size() + self.nursery.bump.size() + 2 * more
    }

    fn spaces(&self) -> impl IntoIterator<Item = &dyn Space> {
        [&self.nursery.bump as &dyn Space, &self.old.arena]
    }
}
