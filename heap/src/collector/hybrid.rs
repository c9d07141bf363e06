//! `hybrid`.

use std::mem;

use super::trigger::Trigger;
use super::{Generational, Outcome, Plan};
use crate::header::{Flags, Header};
use crate::object::{Object, Slots};
use crate::options::Options;
use crate::root_set::{Reach, RootSet};
use crate::space::{Copier, LARGE, MIB, Mature, Nursery, Permanent, Space};
use crate::stats::Generation::{self, Middle, Old, Young};
use crate::trace::Tracer;

/// How many times an object is copied between the semispaces before it stops moving.
const MAX_COPIES: u8 = 2;

/// [`Generational`] with a third, mark-and-sweep space, for large objects and for those that have
/// survived several copies. Only a full collection looks through that space.
pub struct Hybrid {
    moving: Generational,
    mature: Mature,
    /// The mature objects that may point to moving ones: roots when only the semispaces are
    /// collected. Each is flagged [`Flags::LISTED`].
    listed: Vec<Object>,
    trigger: Trigger,
}

impl Hybrid {
    /// Collects the semispaces, and the mature space too if `full`. The nursery must be empty.
    fn flip(&mut self, root_set: &mut RootSet, full: bool) -> usize {
        let mut gray = mem::take(&mut self.listed);
        gray.iter().for_each(|object| object.unflag(Flags::LISTED));
        if full {
            gray.clear();
            self.mature.unmark_all();
        }
        let (mature, listed) = (&mut self.mature, &mut self.listed);
        let scanned = self.moving.old.flip(0, Flags::empty(), |copier| {
            root_set.trace(&mut Ager { copier, mature, listed, gray, scanning: None }, Reach::All)
        });
        if full {
            self.mature.sweep(usize::MAX);
            self.trigger.reset(self.mature.mortal_size());
        }
        scanned
    }
}

fn list(listed: &mut Vec<Object>, object: Object) {
    if !object.header().has(Flags::LISTED) {
        object.flag(Flags::LISTED);
        listed.push(object);
    }
}

/// Copies an object, or promotes it if it is old enough, or marks it if it was promoted before.
/// Between full collections every mature object is marked already, so the trace stops there.
struct Ager<'a> {
    copier: Copier<'a>,
    mature: &'a mut Mature,
    listed: &'a mut Vec<Object>,
    /// Mature objects to scan, and the one being scanned.
    gray: Vec<Object>,
    scanning: Option<Object>,
}

impl Tracer for Ager<'_> {
    #[inline]
    fn keep(&mut self, object: Object) -> Object {
        let kept = match object.header_or_copy() {
            Err(copy) => copy,
            Ok(header) if header.has(Flags::MATURE) => {
                if self.mature.mark(object) {
                    self.gray.push(object);
                }
                return object;
            }
            Ok(header) if header.age() < MAX_COPIES => self.copier.copy(object, header.older()),
            Ok(header) => {
                let promoted = self.mature.promote(object, header);
                self.gray.push(promoted);
                return promoted;
            }
        };
        if let Some(holder) = self.scanning.filter(|_| !kept.header().has(Flags::MATURE)) {
            list(self.listed, holder);
        }
        kept
    }

    fn survivor(&self, object: Object) -> Option<Object> {
        match object.header_or_copy() {
            Ok(header) if header.has(Flags::MATURE) => self.mature.survivor(object),
            moved => moved.err(),
        }
    }

    #[inline]
    fn next_gray(&mut self) -> Option<Slots> {
        self.scanning = self.gray.pop();
        self.scanning.map(Object::slots).or_else(|| self.copier.next_gray())
    }
}

impl Plan for Hybrid {
    const GENERATIONS: [Generation; 3] = Generation::ALL;

    fn new(options: &Options) -> Self {
        Self {
            moving: Generational::new(options),
            mature: Mature::new(options.verify),
            listed: Vec::new(),
            trigger: Trigger::new(options, 16 * MIB, 2.0),
        }
    }

    #[inline]
    fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        self.moving.allocate_fast(header)
    }

    fn allocate(&mut self, header: Header) -> Option<Object> {
        if header.size() <= LARGE {
            return self.moving.allocate(header);
        }
        let object = self.mature.allocate(header.with(Nursery::GRADUATE))?;
        self.moving.nursery.born_outside(object);
        list(&mut self.listed, object);
        Some(object)
    }

    fn remember(&mut self, object: Object, index: usize) {
        self.moving.remember(object, index);
        if object.header().has(Flags::MATURE) {
            list(&mut self.listed, object);
        }
    }

    #[inline]
    fn due(&self) -> Option<Generation> {
        self.moving.due().map(|generation| match generation {
            _ if self.trigger.is_reached(self.mature.mortal_size()) => Old,
            Young => Young,
            Middle | Old => Middle,
        })
    }

    fn collect(&mut self, root_set: &mut RootSet, generation: Generation) -> Outcome {
        let mut scanned = self.moving.minor(root_set);
        if generation != Young {
            scanned += self.flip(root_set, generation == Old);
        }
        Outcome::traced(generation, scanned)
    }

    fn prepare_freeze(&mut self, root_set: &mut RootSet) {
        self.moving.prepare_freeze(root_set);
    }

    fn trim(&mut self) {
        self.mature.trim();
    }

    fn surrender(&mut self, permanent: &mut Permanent) {
        self.moving.surrender(permanent);
        self.mature.surrender(permanent);
        self.listed = Vec::new();
        self.trigger.reset(0);
    }

    fn recall(&mut self) {
        self.mature.recall();
    }

    /// Every moving object may be promoted too, to a cell that is less than twice its size.
    fn copy_room(&self, more: usize) -> usize {
        self.moving.copy_room(more) + 2 * (self.moving.size() + more)
    }

    fn spaces(&self) -> impl IntoIterator<Item = &dyn Space> {
        [&self.moving.nursery.bump as &dyn Space, &self.moving.old.arena, &self.mature]
    }
}
