//! `minimark`.

use std::mem;
use std::ops::Range;

use rustc_hash::FxHashMap;

use super::trigger::Trigger;
use super::{Outcome, Plan};
use crate::header::{Flags, Header, Shape};
use crate::object::{Object, Slots};
use crate::options::Options;
use crate::root_set::{Reach, RootSet};
use crate::space::{Cards, LARGE, MIB, Mature, Nursery, Permanent, Space};
use crate::stats::Generation::{self, Old, Young};
use crate::trace::{GrayStack, Tracer};
use crate::word::Word;

/// A nursery, and a mark-and-sweep old space. An object moves once at most.
///
/// Large objects start young but outside the nursery, and large arrays have cards. Objects with
/// finalizers are born old. Asking a young object's id reserves its old address.
pub struct MiniMark {
    pub(super) nursery: Nursery,
    pub(super) old: Mature,
    pub(super) trigger: Trigger,
    cards: Cards,
    /// Large objects that have yet to survive a minor collection.
    young_large: Vec<Object>,
    /// The cell reserved for each young object whose id was asked.
    shadows: FxHashMap<Object, Object>,
}

impl MiniMark {
    /// Promotes the young survivors. While `marking`, it also marks the old objects that they and
    /// the changed objects point to.
    pub(super) fn minor(&mut self, root_set: &mut RootSet, marking: bool) -> usize {
        let span = if self.young_large.is_empty() { self.nursery.span() } else { 0..usize::MAX };
        // The shadow of an object that dies is garbage like any other, for a sweep to find.
        let shadows = mem::take(&mut self.shadows);
        let gray = GrayStack::default();
        let mut promoter = Promoter { old: &mut self.old, span, shadows, gray, marking };
        let mut scanned = self.nursery.scan_remembered(&mut promoter);
        scanned += self.cards.scan(&mut promoter);
        scanned += root_set.trace(&mut promoter, Reach::Young);

        for object in self.young_large.drain(..) {
            if !object.header().has(Flags::TENURED) {
                self.old.free(object);
            }
        }
        self.nursery.clear();
        scanned
    }

    /// Marks and sweeps the old space. The nursery must be empty.
    pub(super) fn major(&mut self, root_set: &mut RootSet) -> usize {
        self.old.unmark_all();
        let scanned = root_set.trace(&mut self.old, Reach::All);
        self.old.sweep(usize::MAX);
        self.trigger.reset(self.old.mortal_size());
        scanned
    }
}

/// The tracer of a minor collection.
struct Promoter<'a> {
    old: &'a mut Mature,
    /// Holds every young object.
    span: Range<usize>,
    shadows: FxHashMap<Object, Object>,
    gray: GrayStack,
    marking: bool,
}

impl Promoter<'_> {
    #[inline]
    fn promote(&mut self, object: Object, header: Header) -> Object {
        let promoted = if header.has(Flags::MATURE | Flags::SHADOWED) {
            self.promote_to_own_cell(object, header)
        } else {
            self.old.promote(object, header.with(Nursery::GRADUATE))
        };
        self.gray.push(promoted);
        promoted
    }

    #[cold]
    fn promote_to_own_cell(&mut self, object: Object, header: Header) -> Object {
        let cell = self.shadows.get(&object).copied().unwrap_or(object);
        cell.set_header(self.old.stamp(header.without(Flags::SHADOWED).with(Nursery::GRADUATE)));
        if cell != object {
            object.move_to(cell);
        }
        cell
    }
}

impl Tracer for Promoter<'_> {
    #[inline]
    fn keep(&mut self, object: Object) -> Object {
        if self.span.contains(&object.address()) {
            match object.header_or_copy() {
                Err(copy) => return copy,
                Ok(header) if !header.has(Flags::TENURED) => return self.promote(object, header),
                Ok(_) => {}
            }
        }
        if self.marking { self.old.keep(object) } else { object }
    }

    fn survivor(&self, object: Object) -> Option<Object> {
        object.header_or_copy().map_or_else(Some, |it| it.has(Flags::TENURED).then_some(object))
    }

    #[inline]
    fn next_gray(&mut self) -> Option<Slots> {
        self.gray.pop()
    }
}

impl Plan for MiniMark {
    const GENERATIONS: [Generation; 3] = [Young, Old, Old];

    fn new(options: &Options) -> Self {
        let capacity = options.nursery_size.unwrap_or(4 * MIB);
        let max_growth = options.max_growth.unwrap_or(1.4);
        Self {
            nursery: Nursery::new(capacity, options.verify),
            old: Mature::new(options.verify),
            trigger: Trigger::new(options, 8 * capacity, 1.82).damped(max_growth),
            cards: Cards::default(),
            young_large: Vec::new(),
            shadows: FxHashMap::default(),
        }
    }

    #[inline]
    fn allocate_fast(&mut self, header: Header) -> Option<Object> {
        self.nursery.bump.allocate_fast(header)
    }

    fn allocate(&mut self, header: Header) -> Option<Object> {
        let object = if header.has(Flags::FINALIZER) {
            self.old.allocate(header.with(Nursery::GRADUATE))?
        } else if header.size() > LARGE {
            self.old.allocate(header).inspect(|&object| self.young_large.push(object))?
        } else {
            return self.nursery.bump.allocate(header);
        };
        self.nursery.born_outside(object);
        Some(object)
    }

    #[inline]
    fn remember(&mut self, object: Object, index: usize) {
        if Cards::cover(object.header()) {
            self.cards.mark(object, index);
        } else {
            self.nursery.remember(object);
        }
    }

    fn id(&mut self, _: &mut RootSet, word: Word) -> Option<usize> {
        let object = word.object()?;
        let header = object.header();
        if header.has(Flags::MATURE) {
            return Some(object.address());
        }
        if !header.has(Flags::SHADOWED) {
            let shadow = self.old.allocate(Header::new(Shape::Raw, header.len()))?;
            self.shadows.insert(object, shadow);
            object.flag(Flags::SHADOWED);
        }
        Some(self.shadows[&object].address())
    }

    #[inline]
    fn due(&self) -> Option<Generation> {
        let generation =
            || if self.trigger.is_reached(self.old.mortal_size()) { Old } else { Young };
        self.nursery.is_full().then(generation)
    }

    fn collect(&mut self, root_set: &mut RootSet, generation: Generation) -> Outcome {
        let mut scanned = self.minor(root_set, false);
        if generation == Old {
            scanned += self.major(root_set);
        }
        Outcome::traced(generation, scanned)
    }

    fn prepare_freeze(&mut self, root_set: &mut RootSet) {
        self.minor(root_set, false);
    }

    fn trim(&mut self) {
        self.old.trim();
    }

    fn surrender(&mut self, permanent: &mut Permanent) {
        self.nursery.release();
        self.old.surrender(permanent);
        self.trigger.reset(0);
    }

    fn recall(&mut self) {
        self.old.recall();
    }

    /// A cell is less than twice the size of its object.
    fn copy_room(&self, more: usize) -> usize {
        2 * (self.nursery.bump.size() + more)
    }

    fn spaces(&self) -> impl IntoIterator<Item = &dyn Space> {
        [&self.nursery.bump as &dyn Space, &self.old]
    }
}
