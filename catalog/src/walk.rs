//! A breadth-first walk along the links, which leaves a tree in the heap.
//!
//! A step points to its parent, and to the step taken after it. So a finished walk is a cycle that
//! no reference count can free, and by the time it is no longer recent it has been promoted. This
//! is the garbage that workers collect.

use coldfork_heap::{Collector, Dict, Error, Instance, Root, Scope, Value};
use rustc_hash::FxHashSet;

use crate::prefetch;
use crate::records::Records;
use crate::route::Bounds;

/// How many walks are kept, as an application's cache would keep them.
const RECENT_WALKS: usize = 1000;

/// The fields of a step's object.
const RECORD: usize = 0;
const PARENT: usize = 1;
const NEXT: usize = 2;

/// One record reached by a walk.
#[derive(Clone, Copy)]
pub(crate) struct Step<'m> {
    object: Instance<'m>,
    pub(crate) depth: usize,
}

impl<'m> Step<'m> {
    #[inline]
    pub(crate) fn record<C: Collector>(self, m: Scope<'m, C>) -> Dict<'m> {
        self.object.get(m, RECORD).and_then(Value::as_dict).expect("a step holds its record")
    }

    #[inline]
    pub(crate) fn parent<C: Collector>(self, m: Scope<'m, C>) -> Option<Self> {
        Some(Self { object: self.object.get(m, PARENT)?.as_instance()?, depth: self.depth - 1 })
    }
}

pub(crate) struct Walker {
    /// A list of the first steps of the last walks, used as a ring.
    recent: Root,
    oldest: usize,
    /// The addresses of the records that this walk has reached. Nothing moves within a scope.
    seen: FxHashSet<Option<usize>>,
}

impl Walker {
    pub(crate) fn new<C: Collector>(m: Scope<'_, C>) -> Result<Self, Error> {
        let recent = m.root(m.list(&[Value::NULL; RECENT_WALKS])?);
        Ok(Self { recent, oldest: 0, seen: FxHashSet::default() })
    }

    /// The start, then the other records within `bounds` in breadth-first order, each once.
    pub(crate) fn walk<'m, C: Collector>(
        &mut self,
        records: &Records<'m, C>,
        start: Dict<'m>,
        bounds: Bounds,
    ) -> Result<Vec<Step<'m>>, Error> {
        let m = records.m;
        let recent = self.recent.get(m).as_list().expect("the recent walks are a list");
        let slot = self.oldest;
        self.oldest = (slot + 1) % RECENT_WALKS;
        // The oldest walk goes first, so that at the heap's limit a walk that fails makes room.
        recent.set(m, slot, Value::NULL)?;
        let mut last = m.instance(&[start.into(), Value::NULL, Value::NULL])?;
        recent.set(m, slot, last)?;

        let mut steps = Vec::with_capacity(bounds.limit + 1);
        steps.push(Step { object: last, depth: 0 });
        self.seen.clear();
        self.seen.insert(Value::from(start).address());
        let mut expanded = 0;
        while let Some(&parent) = steps.get(expanded).filter(|step| step.depth < bounds.depth) {
            expanded += 1;
            let Some(links) = records.links_of(parent.record(m)) else { continue };
            for record in records.targets(links) {
                if steps.len() > bounds.limit {
                    return Ok(steps);
                }
                if self.seen.insert(record.address()) {
                    prefetch::whole(record);
                    let object = m.instance(&[record, parent.object.into(), Value::NULL])?;
                    last.set(m, NEXT, object)?;
                    last = object;
                    steps.push(Step { object, depth: parent.depth + 1 });
                }
            }
        }
        Ok(steps)
    }
}
