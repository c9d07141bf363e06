//! `refcount`.

mod cycles;
mod explain;
mod prefetch;
mod prefix;
mod schedule;
mod weaks;

use std::mem;

use cycles::{CONDEMNED, Route, break_cycle, is_reachable, partition};
use explain::Log;
pub use explain::{Phase, Snapshot, Tally};
use prefix::{CONTAINER_PREFIX, Claim, HELD, LEAF_PREFIX, Link, REFERENCE, Ring, count, set_count};
use rustc_hash::FxHashMap;
use schedule::Schedule;
use weaks::WeakIndex;

use super::{Outcome, Plan};
use crate::header::{Flags, Header};
use crate::object::Object;
use crate::options::Options;
use crate::root_set::RootSet;
use crate::space::{MIB, Permanent, Pinned, Space};
use crate::stats::Generation;
use crate::word::Word;

/// More bytes of containers than this no longer fit in a core's cache, and a search for cycles
/// takes a [`Route`] that allows for that.
const COLD_FROM: usize = 16 * MIB;

/// CPython's scheme, and the default. An object dies when its count reaches zero, and containers
/// are searched for dead cycles in three generations.
///
/// A scope counts a reference to each object that it loads, so reading the heap writes to it,
/// until [`Heap::freeze_immortal`](crate::Heap::freeze_immortal).
pub struct Refcount {
    containers: Pinned<CONTAINER_PREFIX>,
    leaves: Pinned<LEAF_PREFIX>,
    /// What the next safepoint subtracts. Freeing pushes here too, in place of recursing.
    claims: Vec<Claim>,
    generations: [Ring; 3],
    frozen: Ring,
    /// What the collection under way has found dead, while its callbacks run.
    unreachable: Ring,
    /// If any do, they may resurrect something. This is the generation that it would join.
    resurrect_into: Option<usize>,
    pub(crate) schedule: Schedule,
    weaks: WeakIndex,
    pub(crate) log: Log,
}

impl Refcount {
    /// The number of references to `object`.
    pub(crate) fn references(object: Object) -> usize {
        count(object) / REFERENCE
    }

    #[inline]
    fn enrol(&mut self, object: Object, header: Header) -> Object {
        if header.is_container() {
            self.generations[0].push(object);
            self.schedule.counts[0] += usize::from(header.is_tracked());
        }
        set_count(object, HELD);
        self.claims.push(Claim::new(object, HELD));
        object
    }

    /// Queues the finalizer of `object`, if it has one, with a reference that lasts until it runs.
    #[cold]
    fn finalize(object: Object, root_set: &mut RootSet) -> bool {
        object.unflag(Flags::FINALIZER);
        let Some(finalizer) = root_set.finalizers.remove(object.into()) else { return false };
        Self::retain(object.into());
        root_set.queue_finalizers(vec![(object.into(), finalizer)], |word| word);
        true
    }

    /// Frees the unreachable ring, and leaves claims on what it held outside itself.
    fn free_cycles(&mut self, root_set: &mut RootSet) {
        let earlier = self.claims.len();
        let mut stack = Vec::new();
        for object in self.unreachable.iter() {
            if object.header().has(Flags::WEAK) {
                self.weaks.bury(root_set, object, is_reachable);
            }
            break_cycle(object, &mut stack, |outside| {
                self.claims.push(Claim::new(outside, REFERENCE));
            });
        }
        self.claims[earlier..].reverse();
        for object in self.unreachable.iter() {
            self.schedule.freed(object.header());
            self.containers.free(object);
        }
        self.unreachable.clear();
    }

    /// Roots the unreachable ring, in place of freeing it.
    fn save_cycles(&mut self, root_set: &mut RootSet) {
        for object in self.unreachable.iter() {
            object.unflag(CONDEMNED);
            if object.header().is_tracked() {
                root_set.garbage.push(Self::root(root_set, object.into()));
            }
        }
        self.generations[2].append(&self.unreachable);
    }
}

impl Plan for Refcount {
    const COUNTS: bool = true;
    const GENERATIONS: [Generation; 3] = Generation::ALL;

    fn new(options: &Options) -> Self {
        Self {
            containers: Pinned::new(options.verify),
            leaves: Pinned::new(options.verify),
            claims: Vec::new(),
            generations: Default::default(),
            frozen: Ring::default(),
            unreachable: Ring::default(),
            resurrect_into: None,
            schedule: Schedule::new(options.thresholds.unwrap_or_default()),
            weaks: WeakIndex::default(),
            log: Log::default(),
        }
    }

    #[inline]
    fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        let object = match header.is_container() {
            true => self.containers.allocate_fast(header),
            false => self.leaves.allocate_fast(header),
        };
        Some(self.enrol(object?, header))
    }

    fn allocate(&mut self, header: Header) -> Option<Object> {
        let object = match header.is_container() {
            true => self.containers.allocate(header),
            false => self.leaves.allocate(header),
        };
        Some(self.enrol(object?, header))
    }

    #[inline]
    fn hold(&mut self, word: Word) {
        if let Some(object) = word.mortal()
            && count(object) & HELD == 0
        {
            set_count(object, count(object) | HELD);
            self.claims.push(Claim::new(object, HELD));
        }
    }

    #[inline]
    fn retain(word: Word) {
        prefix::retain(word);
    }

    #[inline]
    fn release(&mut self, word: Word) {
        if let Some(object) = word.mortal() {
            match count(object) {
                REFERENCE => self.claims.push(Claim::new(object, REFERENCE)),
                more => set_count(object, more - REFERENCE),
            }
        }
    }

    fn watch(&mut self, root_set: &mut RootSet, index: usize) {
        self.weaks.watch(root_set, index);
    }

    fn id(&mut self, _: &mut RootSet, word: Word) -> Option<usize> {
        word.object().map(Object::address)
    }

    fn reap(&mut self, root_set: &mut RootSet) {
        root_set.roots.drain_dropped(|word| self.release(word));
        while let Some(claim) = self.claims.pop() {
            let (object, share) = claim.parts();
            let left = count(object) - share;
            set_count(object, left);
            if left != 0 {
                continue;
            }
            let header = object.header();
            if header.has(Flags::FINALIZER | Flags::WEAK) {
                if header.has(Flags::FINALIZER) && Self::finalize(object, root_set) {
                    // If the finalizer resurrects it, it starts again as young, as in CPython.
                    Link::of(object).unlink();
                    self.generations[0].push(object);
                    return;
                }
                self.weaks.bury(root_set, object, |_| true);
            }
            if header.is_container() {
                // Backwards, so that they come off the stack as a recursive free would meet them.
                for referent in object.slots().rev().filter_map(|slot| slot.get().mortal()) {
                    self.claims.push(Claim::new(referent, REFERENCE));
                }
                Link::of(object).unlink();
                self.schedule.freed(header);
                self.containers.free(object);
            } else {
                self.leaves.free(object);
            }
        }
        self.containers.shed();
        self.leaves.shed();
    }

    fn is_automatic(&self) -> bool {
        self.schedule.is_automatic()
    }

    #[inline]
    fn due(&self) -> Option<Generation> {
        self.schedule.due()
    }

    fn collect(&mut self, root_set: &mut RootSet, generation: Generation) -> Outcome {
        let (younger, rest) = self.generations.split_at(generation as usize);
        let set = &rest[0];
        younger.iter().for_each(|ring| set.append(ring));
        let route = match generation {
            _ if self.containers.size() <= COLD_FROM => Route::Plain,
            Generation::Young => Route::Plain,
            Generation::Old if self.frozen.is_empty() => Route::Sorted(&self.containers),
            Generation::Middle | Generation::Old => Route::Prefetched,
        };
        let found = partition(set, route, &self.unreachable, &mut self.log);
        if let Some(older) = rest.get(1) {
            older.append(set);
        } else {
            self.claims.shrink_to(1 << 16);
        }
        self.schedule.collected(generation, found.reachable);

        // Weak references clear first, so that no finalizer can reach the dead through one.
        let flagged = |flag| self.unreachable.iter().filter(move |it| it.header().has(flag));
        if !root_set.weaks.is_empty() {
            for object in flagged(Flags::WEAK) {
                self.weaks.clear(root_set, object, is_reachable);
            }
        }
        if !root_set.finalizers.is_empty() {
            for object in flagged(Flags::FINALIZER) {
                Self::finalize(object, root_set);
            }
        }
        self.resurrect_into =
            (!root_set.due.is_empty()).then_some((generation as usize + 1).min(2));
        Outcome { generation, scanned: found.scanned, unreachable: Some(found.unreachable) }
    }

    fn conclude(&mut self, root_set: &mut RootSet) -> usize {
        if self.unreachable.is_empty() {
            return 0;
        }
        let mut resurrected = 0;
        if let Some(generation) = self.resurrect_into.take() {
            let suspects = mem::take(&mut self.unreachable);
            let log = &mut Log::default();
            resurrected = partition(&suspects, Route::Plain, &self.unreachable, log).reachable;
            self.generations[generation].append(&suspects);
        }
        self.log.record(Phase::Garbage, &self.unreachable);
        if root_set.save_all {
            self.save_cycles(root_set);
        } else {
            self.free_cycles(root_set);
        }
        resurrected
    }

    fn trim(&mut self) {
        self.containers.trim();
        self.leaves.trim();
        self.claims.shrink_to_fit();
    }

    fn surrender(&mut self, permanent: &mut Permanent) {
        self.containers.surrender(permanent);
        self.leaves.surrender(permanent);
        self.generations.iter().chain([&self.frozen]).for_each(Ring::clear);
        self.claims = Vec::new();
        self.weaks = WeakIndex::default();
        self.schedule.frozen();
    }

    fn freeze_mortal(&mut self, sealing: bool) -> bool {
        self.generations.iter().for_each(|ring| self.frozen.append(ring));
        self.claims.shrink_to_fit();
        self.schedule.frozen();
        self.containers.seal(sealing);
        self.leaves.seal(sealing);
        true
    }

    fn unfreeze(&mut self) {
        self.generations[2].append(&self.frozen);
        self.containers.unseal();
        self.leaves.unseal();
    }

    fn recall(&mut self) {
        self.containers.recall();
        self.leaves.recall();
    }

    fn spaces(&self) -> impl IntoIterator<Item = &dyn Space> {
        [&self.containers as &dyn Space, &self.leaves]
    }

    fn members(&self, generation: Option<Generation>) -> Vec<Object> {
        let ring = generation.map_or(&self.frozen, |it| &self.generations[it as usize]);
        ring.iter().filter(|object| object.header().is_tracked()).collect()
    }

    fn verify_counts(&self, references: &mut dyn Iterator<Item = Word>) {
        let mut expected = FxHashMap::<Object, usize>::default();
        let references = references.filter_map(Word::mortal).map(|object| (object, REFERENCE));
        for (object, share) in references.chain(self.claims.iter().map(|claim| claim.parts())) {
            *expected.entry(object).or_default() += share;
        }
        for space in self.spaces() {
            space.for_each_object(&mut |object| {
                if !object.header().has(Flags::PERMANENT) {
                    assert_eq!(Some(&count(object)), expected.get(&object), "count of {object:x?}");
                }
            });
        }
    }
}
