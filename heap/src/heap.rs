//! The heap, seen from outside a scope: safepoints, collections and freezing.

use std::ops::Range;
use std::time::Instant;
use std::{fmt, mem, thread};

use rangemap::RangeSet;

use crate::collector::{Collector, Outcome, Refcount};
use crate::options::{Options, OptionsError};
use crate::root_set::Due;
use crate::scope::Scope;
use crate::space::{allow_huge_pages, forgo_huge_pages};
use crate::state::State;
use crate::stats::{Collection, Event, Generation, Stats};
use crate::verify::verify;

/// A managed heap, with the collector `C`. It belongs to one thread.
///
/// Dropping it runs the finalizers that have yet to run, while every object is still intact. Under
/// `refcount` it then releases each mortal object, which writes to all of their pages. A worker
/// that leaves by `_exit` avoids both, and so does a heap that is dropped during a panic.
///
/// ```compile_fail,E0277
/// let heap: coldfork_heap::Heap = Default::default();
/// std::thread::spawn(move || drop(heap));
/// ```
pub struct Heap<C: Collector = Refcount> {
    pub(crate) state: State<C>,
    enabled: bool,
    verify: bool,
    /// Under [`Options::stress`], the number of safepoints so far.
    stress: Option<u64>,
    stats: Stats,
    observers: Vec<Box<dyn FnMut(Event)>>,
}

impl<C: Collector> Heap<C> {
    /// An empty heap with the default settings. It maps no memory until it is used.
    pub fn new() -> Self {
        Self::with_options(&Options::default()).expect("every collector accepts the defaults")
    }

    /// An empty heap, or an error if a setting is out of range or is one that `C` lacks.
    pub fn with_options(options: &Options) -> Result<Self, OptionsError> {
        options.check(C::KIND)?;
        Ok(Self {
            state: State::new(options),
            enabled: true,
            verify: options.verify,
            stress: options.stress.then_some(0),
            stats: Stats::default(),
            observers: Vec::new(),
        })
    }

    /// Runs `work` in a scope. Nothing is freed or moved until it returns, so split a long job into
    /// many scopes.
    ///
    /// The scope's end is a safepoint: objects with no references die, a collection runs if one is
    /// due, and finalizers are called. If `work` or a finalizer panics, the heap stays sound and
    /// the rest of this waits for the next safepoint.
    #[inline]
    pub fn mutate<R>(&mut self, work: impl for<'m> FnOnce(Scope<'m, C>) -> R) -> R {
        let result = Scope::enter(&mut self.state, work);
        self.safepoint();
        result
    }

    fn safepoint(&mut self) {
        self.settle();
        if !self.enabled || !self.state.plan.is_automatic() {
            return;
        }
        let forced = self.stress.as_mut().map(|safepoints| {
            *safepoints += 1;
            match *safepoints % 64 {
                0 => Generation::Old,
                turn if turn % 2 == 0 => Generation::Middle,
                _ => Generation::Young,
            }
        });
        let urgent = self.state.under_pressure.then_some(Generation::Old);
        if let Some(generation) = self.state.plan.due().max(forced).max(urgent) {
            self.collect(generation);
        }
    }

    /// Frees what has no references left and calls what is due, until neither makes more to do.
    #[inline]
    fn settle(&mut self) {
        self.state.plan.reap(&mut self.state.root_set);
        if !self.state.root_set.due.is_empty() {
            self.run_callbacks();
        }
    }

    #[cold]
    fn run_callbacks(&mut self) {
        while let Some(Due { callback, argument }) = self.state.root_set.due.pop_front() {
            match argument {
                Some(word) => Scope::enter(&mut self.state, |m| m.call(callback, word)),
                None => drop(callback),
            }
            // An object that waits for its finalizer must die before those that were behind it.
            if self.state.root_set.due.is_empty() {
                self.state.plan.reap(&mut self.state.root_set);
            }
        }
    }

    /// Runs a collection's callbacks and ends it. Returns the containers that they resurrected.
    fn conclude(&mut self) -> usize {
        self.settle();
        let resurrected = self.state.plan.conclude(&mut self.state.root_set);
        self.settle();
        resurrected
    }

    /// Collects `generation` and the younger ones now, even if the collector is disabled.
    ///
    /// Allocation sets aside the room that a moving collector needs for its copies. Should something
    /// else in the process take it, the collection is not run, and frees nothing.
    #[inline(never)]
    pub fn collect(&mut self, generation: Generation) -> Collection {
        let generation = C::GENERATIONS[generation as usize];
        self.notify(Event::Start(generation));
        // A finalizer's panic may have left the last collection unfinished.
        self.conclude();
        let (started, size) = (Instant::now(), self.size());
        if self.state.root_set.save_all && !C::COUNTS {
            self.state.save_garbage();
        }
        let has_room = self.state.make_room_to_collect();
        let Outcome { generation, scanned, unreachable } = match has_room {
            true => self.state.plan.collect(&mut self.state.root_set, generation),
            false => Outcome::traced(generation, 0),
        };
        let resurrected = self.conclude();

        let collection = Collection {
            generation,
            unreachable: unreachable.map(|found| found - resurrected),
            freed_bytes: size.saturating_sub(self.size()),
            scanned_bytes: scanned,
            pause: started.elapsed(),
        };
        self.stats.record(&collection);
        if generation == Generation::Old {
            self.state.relieve();
        }
        self.verify();
        self.notify(Event::Stop(collection));
        collection
    }

    fn verify(&self) {
        if self.verify {
            verify(&self.state);
        }
    }

    fn notify(&mut self, event: Event) {
        self.observers.iter_mut().for_each(|observer| observer(event));
    }

    /// Calls `callback` before and after each collection from now on, as `gc.callbacks` does.
    pub fn on_collection(&mut self, callback: impl FnMut(Event) + 'static) {
        self.observers.push(Box::new(callback));
    }

    /// Removes the callbacks given to [`Heap::on_collection`].
    pub fn clear_callbacks(&mut self) {
        self.observers.clear();
    }

    /// Lets safepoints start collections. A new heap does.
    pub fn enable(&mut self) {
        self.enabled = true;
    }

    /// Stops safepoints from starting collections. Counts still free what is not in a cycle.
    pub fn disable(&mut self) {
        self.enabled = false;
    }

    /// Whether safepoints may start collections.
    pub fn is_enabled(&self) -> bool {
        self.enabled
    }

    /// Moves every object to the permanent generation, which no collection visits, as `gc.freeze`
    /// does. Garbage is frozen too, so collect first if there may be much.
    ///
    /// Under `refcount` the objects' counts are still written, and they can still die. Under a
    /// tracing collector this is [`Heap::freeze_immortal`].
    pub fn freeze(&mut self) {
        self.conclude();
        if self.state.plan.freeze_mortal(self.state.permanent.sealing) {
            self.state.relieve();
            self.stop_forming_huge_pages();
        } else {
            self.freeze_immortal();
        }
    }

    /// Freezes every object for good. From now on only the program's own stores write to their
    /// pages, so a forked process that reads them copies none. Ids are kept.
    pub fn freeze_immortal(&mut self) {
        self.conclude();
        self.state.freeze_for_good();
        self.stop_forming_huge_pages();
        self.state.relieve();
        self.settle();
        self.verify();
    }

    /// Whether later freezes seal partly filled pages, as they do unless told otherwise. Without
    /// that, new objects fill the holes in shared pages, and so copy them. Spaces that allocate by
    /// moving a pointer have no holes.
    pub fn set_sealing(&mut self, sealing: bool) {
        self.state.permanent.sealing = sealing;
    }

    /// The number of containers in the permanent generation.
    pub fn freeze_count(&self) -> usize {
        self.state.permanent.containers + self.state.plan.members(None).len()
    }

    /// Returns to the kernel the empty pages that were kept for reuse. Call it before forking a
    /// heap that is not frozen, or each child will fill them, and so copy them. Sealing does this.
    pub fn trim(&mut self) {
        self.state.plan.trim();
        self.stop_forming_huge_pages();
    }

    /// Call this in a forked child. It zeroes the statistics and disowns the finalizers so far,
    /// which are the parent's to run: they are neither called nor dropped.
    pub fn after_fork(&mut self) {
        self.stats = Stats::default();
        mem::forget(mem::take(&mut self.state.root_set.finalizers));
        self.stop_forming_huge_pages();
        forgo_huge_pages();
    }

    /// The kernel forms them in the background by copying small pages, shared ones too. Those that
    /// exist stay.
    fn stop_forming_huge_pages(&self) {
        self.pages().into_iter().for_each(|range| allow_huge_pages(range, false));
    }

    /// The collections so far. This takes constant time.
    pub fn stats(&self) -> Stats {
        self.stats
    }

    /// The bytes given out to objects, frozen ones and garbage included. Between full collections
    /// that includes up to a page of free cells for each size of object. This takes constant time.
    pub fn size(&self) -> usize {
        self.state.size()
    }

    /// The heap's pages: sorted, disjoint, page-aligned address ranges that hold every object.
    pub fn pages(&self) -> Vec<Range<usize>> {
        let mut ranges = Vec::new();
        self.state.spaces().for_each(|space| space.pages(&mut ranges));
        RangeSet::from_iter(ranges.into_iter().filter(|it| !it.is_empty())).into_iter().collect()
    }
}

impl<C: Collector> Default for Heap<C> {
    fn default() -> Self {
        Self::new()
    }
}

impl<C: Collector> Drop for Heap<C> {
    fn drop(&mut self) {
        // A finalizer that panicked now would abort the process.
        if thread::panicking() {
            return;
        }
        self.conclude();
        let root_set = &mut self.state.root_set;
        let finalizers = mem::take(&mut root_set.finalizers).into_entries();
        root_set.queue_finalizers(finalizers, |object| {
            C::retain(object);
            object
        });
        self.settle();

        if C::COUNTS {
            // From here on the roots are empty, so none of the program's closures may be called.
            self.observers.clear();
            let State { plan, root_set, .. } = &mut self.state;
            drop(mem::take(&mut root_set.finalizers));
            root_set.weaks.cancel_callbacks();
            root_set.save_all = false;
            root_set.roots.clear(|word| plan.release(word));
            plan.unfreeze();
            self.collect(Generation::Old);
        }
    }
}

impl<C: Collector> fmt::Debug for Heap<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Heap").field("collector", &C::KIND))
            .field("size", &self.size())
            .field("enabled", &self.enabled)
            .finish_non_exhaustive()
    }
}
