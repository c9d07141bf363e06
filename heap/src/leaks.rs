//! Tools for finding out what keeps an object alive. Most of them walk the whole heap.

use std::collections::VecDeque;
use std::collections::hash_map::Entry;
use std::{iter, mem};

use rustc_hash::FxHashMap;

use crate::collector::Collector;
use crate::header::{Flags, Shape};
use crate::heap::Heap;
use crate::object::Object;
use crate::root_set::Root;
use crate::scope::Scope;
use crate::state::State;
use crate::stats::Generation;
use crate::types::View;
use crate::value::Value;

impl<'m, C: Collector> Scope<'m, C> {
    /// The containers in `generation` alone, like `gc.get_objects`. Some may be garbage.
    pub fn objects(self, generation: Generation) -> Vec<Value<'m>> {
        self.load_all(self.with(|state| state.plan.members(Some(generation))))
    }

    /// The containers in the permanent generation.
    pub fn frozen_objects(self) -> Vec<Value<'m>> {
        self.load_all(self.with(|state| [state.plan.members(None), state.immortals()].concat()))
    }

    /// The values that `value` holds, like `gc.get_referents`. A weak reference holds none.
    pub fn referents(self, value: impl Into<Value<'m>>) -> Vec<Value<'m>> {
        match value.into().view() {
            View::Tuple(tuple) => tuple.iter(self).collect(),
            View::List(list) => list.iter(self).collect(),
            View::Dict(dict) => dict.iter(self).flat_map(<[_; 2]>::from).collect(),
            View::Instance(instance) => instance.iter(self).collect(),
            _ => Vec::new(),
        }
    }

    /// The containers that hold the object `value`, like `gc.get_referrers`. Some may be garbage.
    pub fn referrers(self, value: impl Into<Value<'m>>) -> Vec<Value<'m>> {
        let Some(target) = value.into().word.object() else { return Vec::new() };
        let holds = |it: Object| it.header().is_tracked() && referents(it).any(|to| to == target);
        self.load_all(self.with(|state| state.objects(&holds)))
    }

    /// The shortest chain of references that keeps `value` alive. It starts with what a root holds
    /// and ends with `value`. If there is none, it starts with a frozen container instead. `None`
    /// means that `value` is garbage, or not an object.
    pub fn path_to(self, value: impl Into<Value<'m>>) -> Option<Vec<Value<'m>>> {
        let target = value.into().word.object()?;
        let parents = self.with(|state| state.search(Some(target)));
        parents.get(&target)?;
        let mut path: Vec<_> = iter::successors(Some(target), |child| parents[child]).collect();
        path.reverse();
        Some(self.load_all(path))
    }

    fn load_all(self, objects: Vec<Object>) -> Vec<Value<'m>> {
        objects.into_iter().map(|object| self.load(object.word())).collect()
    }
}

impl<C: Collector> Heap<C> {
    /// Makes collections keep the containers that they find dead, like `gc.DEBUG_SAVEALL`.
    ///
    /// Under `refcount` those are the dead cycles, after their finalizers have run. Under a tracing
    /// collector they are all the unreachable containers, before any finalizer runs.
    pub fn set_save_all(&mut self, save_all: bool) {
        self.state.root_set.save_all = save_all;
    }

    /// Takes the garbage saved so far. Once these roots are dropped, it is garbage again.
    pub fn take_garbage(&mut self) -> Vec<Root> {
        mem::take(&mut self.state.root_set.garbage)
    }
}

impl<C: Collector> State<C> {
    /// Roots each unreachable container, ahead of a tracing collection.
    #[cold]
    pub(crate) fn save_garbage(&mut self) {
        let reached = self.search(None);
        for object in self.objects(&|it| it.header().is_tracked() && !reached.contains_key(&it)) {
            let root = C::root(&self.root_set, object.word());
            self.root_set.garbage.push(root);
        }
    }

    fn immortals(&self) -> Vec<Object> {
        self.objects(&|it| it.header().is_tracked() && it.header().has(Flags::PERMANENT))
    }

    /// Searches breadth first from the roots, and then from frozen containers, until it has reached
    /// `goal`. Returns the parent of each object reached.
    fn search(&self, goal: Option<Object>) -> FxHashMap<Object, Option<Object>> {
        let mut parents = FxHashMap::default();
        let rooted = self.root_set.roots.held().into_iter().filter_map(|word| word.object());
        if !spread(&mut parents, rooted.collect(), goal) {
            spread(&mut parents, [self.plan.members(None), self.immortals()].concat(), goal);
        }
        parents
    }
}

/// Adds what `starts` lead to, and returns whether that reached `goal`.
fn spread(
    parents: &mut FxHashMap<Object, Option<Object>>,
    starts: Vec<Object>,
    goal: Option<Object>,
) -> bool {
    let mut queue: VecDeque<_> = starts.into_iter().map(|start| (start, None)).collect();
    while let Some((object, parent)) = queue.pop_front() {
        if let Entry::Vacant(entry) = parents.entry(object) {
            entry.insert(parent);
            if Some(object) == goal {
                return true;
            }
            let new = referents(object).filter(|referent| !parents.contains_key(referent));
            queue.extend(new.map(|referent| (referent, Some(object))));
        }
    }
    false
}

/// The buffer of a list or a dict that has one.
pub(crate) fn buffer_of(object: Object) -> Option<Object> {
    object.slots().next()?.get().object().filter(|first| first.header().is(Shape::Buffer))
}

/// The objects that `object` holds, as a program sees it: a buffer is part of its owner.
fn referents(object: Object) -> impl Iterator<Item = Object> {
    let slots = buffer_of(object).unwrap_or(object).slots();
    slots.filter_map(|slot| slot.get().object()).filter(|it| !it.header().is(Shape::Raw))
}
