//! A count of the heap's objects by kind, and the difference of two.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Sub;

use crate::collector::Collector;
use crate::header::Shape;
use crate::heap::Heap;
use crate::kind::Kind;
use crate::leaks::buffer_of;
use crate::object::Object;

/// How many objects of each kind there are, and their bytes. Made by [`Heap::census`].
///
/// Subtract an earlier census from a later one to see what grew. It displays as a table.
#[derive(Clone, Default, PartialEq, Eq, Debug)]
pub struct Census(BTreeMap<Kind, Population>);

/// One kind's row in a [`Census`]. In a difference, either number may be negative.
#[derive(Clone, Copy, Default, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub struct Population {
    /// The number of objects.
    pub objects: i64,
    /// Their headers and contents, with a list's or a dict's spare room.
    pub bytes: i64,
}

impl<C: Collector> Heap<C> {
    /// Counts every object, frozen ones too. So is garbage counted, unless you collect first.
    pub fn census(&self) -> Census {
        let mut census = Census::default();
        for space in self.state.spaces() {
            space.for_each_object(&mut |object| census.add(object));
        }
        census
    }
}

impl Census {
    fn add(&mut self, object: Object) {
        let Some(kind) = Kind::of(object.header().shape()) else { return };
        let buffer = buffer_of(object);
        let last = buffer.and_then(|buffer| buffer.slots().next_back()?.get().object());
        let index = last.filter(|last| last.header().is(Shape::Raw));
        let parts = [Some(object), buffer, index].into_iter().flatten();

        let population = self.0.entry(kind).or_default();
        population.objects += 1;
        population.bytes += parts.map(|part| part.header().size() as i64).sum::<i64>();
    }

    /// The row for `kind`.
    pub fn get(&self, kind: Kind) -> Population {
        self.0.get(&kind).copied().unwrap_or_default()
    }

    /// The rows that are not zero.
    pub fn iter(&self) -> impl Iterator<Item = (Kind, Population)> {
        self.0.iter().map(|(&kind, &population)| (kind, population))
    }
}

impl Sub for &Census {
    type Output = Census;

    fn sub(self, earlier: Self) -> Census {
        let mut change = self.0.clone();
        for (kind, before) in earlier.iter() {
            let row = change.entry(kind).or_default();
            row.objects -= before.objects;
            row.bytes -= before.bytes;
        }
        change.retain(|_, row| *row != Population::default());
        Census(change)
    }
}

impl fmt::Display for Census {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:<8} {:>12} {:>14}", "kind", "objects", "bytes")?;
        self.iter().try_for_each(|(kind, Population { objects, bytes })| {
            write!(f, "\n{kind:<8} {objects:>12} {bytes:>14}")
        })
    }
}
