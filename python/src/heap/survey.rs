//! Choosing what may become immortal in a program that can still drop it.
//!
//! An immortal object never lets go of what it holds. So what is not known to be plain data stays
//! mortal, with all that holds it, however far off. So does a list, a dict or an instance that is
//! one of a few, since the program may yet give it a file to hold. Those take few pages. What is
//! left is the rows of large collections, and values that cannot change.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use pyo3::prelude::*;
use pyo3::types::{PyFrozenSet, PyTuple};

use super::addresses::Addresses;
use super::immortal::Immortality;
use super::nature::{Nature, Natures};
use super::object::{for_each_referent, tracked};

/// An object that is one of this many is a row of data.
const MANY: usize = 1000;

/// The mortal objects, but for atoms. No bytecode may run while it lives: the heap would change,
/// and another thread's half-built tuple can only grow while nothing else refers to it.
pub(super) struct Survey<'py> {
    /// By address.
    objects: Vec<Bound<'py, PyAny>>,
    natures: Vec<Nature>,
    /// The addresses of an object and of one that holds it, in order.
    references: Vec<(usize, usize)>,
    stays_mortal: Vec<bool>,
}

impl<'py> Survey<'py> {
    /// Looks at what the collector tracks, what the `holders` hold, and all that those reach.
    pub(super) fn take(
        py: Python<'py>,
        immortality: Immortality,
        natures: &mut Natures<'py>,
        holders: &[Bound<'py, PyAny>],
    ) -> PyResult<Self> {
        let (mut objects, mut references) = (Vec::new(), Vec::new());
        let mut seen = Addresses::default();
        let mut meet = |object: &Bound<'py, PyAny>, objects: &mut Vec<_>| {
            let counts = !immortality.has(object) && !natures.is_atom(object);
            if counts && seen.insert(object) {
                objects.push(object.clone());
            }
            counts
        };
        tracked(py)?.iter().for_each(|object| _ = meet(&object, &mut objects));
        for holder in holders {
            for_each_referent(holder, |object| _ = meet(object, &mut objects));
        }
        let mut next = 0;
        while let Some(holder) = objects.get(next).cloned() {
            for_each_referent(&holder, |object| {
                if meet(object, &mut objects) {
                    references.push((address(object), address(&holder)));
                }
            });
            next += 1;
        }
        objects.sort_unstable_by_key(address);
        references.sort_unstable();

        let natures = Vec::from_iter(objects.iter().map(|object| natures.of(object)));
        let stays_mortal = natures.iter().map(|&it| it == Nature::Unknown).collect();
        let mut survey = Self { objects, natures, references, stays_mortal };
        survey.spare_holders(|_| true);
        let is_one_of_few = survey.few(immortality);
        for (index, &nature) in survey.natures.iter().enumerate() {
            survey.stays_mortal[index] |= is_one_of_few[index] && nature != Nature::Fixed;
        }
        survey.spare_holders(|index| is_one_of_few[index]);
        Ok(survey)
    }

    /// Each object, and whether it may become immortal.
    pub(super) fn verdicts(&self) -> impl Iterator<Item = (&Bound<'py, PyAny>, bool)> {
        self.objects.iter().enumerate().map(|(index, object)| {
            let is_spared = self.stays_mortal[index]
                || self.natures[index] == Nature::Array
                || may_be_unfinished(object) && self.holders(index).is_empty();
            (object, !is_spared)
        })
    }

    /// Leaves mortal each `eligible` object that holds a mortal one.
    fn spare_holders(&mut self, eligible: impl Fn(usize) -> bool) {
        let mut pending =
            Vec::from_iter((0..self.objects.len()).filter(|&it| self.stays_mortal[it]));
        while let Some(index) = pending.pop() {
            for at in self.holders(index) {
                let holder = self.index(self.references[at].1).filter(|&it| eligible(it));
                pending.extend(
                    holder.filter(|&it| !std::mem::replace(&mut self.stays_mortal[it], true)),
                );
            }
        }
    }

    /// Which objects have fewer than [`MANY`] peers, on some path from a variable or from a mortal
    /// object. Those of one type in one holder are peers, and so is what each of them holds.
    fn few(&self, immortality: Immortality) -> Vec<bool> {
        // A variable is a reference that no surveyed object accounts for. One more is the survey's.
        let is_root = |&index: &usize| {
            self.stays_mortal[index]
                || immortality.count(&self.objects[index]) > self.holders(index).len() + 1
        };
        let roots = (0..self.objects.len()).filter(is_root);
        let mut pending = BinaryHeap::from_iter(roots.map(|index| Reverse((1, index))));
        let (mut is_one_of_few, mut held) = (vec![false; self.objects.len()], Vec::new());
        while let Some(Reverse((peers, index))) = pending.pop() {
            if std::mem::replace(&mut is_one_of_few[index], true) {
                continue;
            }
            held.clear();
            for_each_referent(&self.objects[index], |object| {
                held.push((object.get_type_ptr(), address(object)));
            });
            held.sort_unstable();
            held.dedup();
            for alike in held.chunk_by(|one, other| one.0 == other.0) {
                // The links of a chain are peers too.
                let peers = (peers * alike.len()).max(peers + 1);
                if peers < MANY {
                    let surveyed = alike.iter().filter_map(|it| self.index(it.1));
                    pending.extend(surveyed.map(|index| Reverse((peers, index))));
                }
            }
        }
        is_one_of_few
    }

    fn index(&self, of: usize) -> Option<usize> {
        self.objects.binary_search_by_key(&of, address).ok()
    }

    /// Where the references to an object are listed.
    fn holders(&self, index: usize) -> std::ops::Range<usize> {
        let held = address(&self.objects[index]);
        let start = self.references.partition_point(|it| it.0 < held);
        start..start + self.references[start..].iter().take_while(|it| it.0 == held).count()
    }
}

/// Whether an object that nothing refers to may be half built, as in `tuple(generator)`. C code
/// can only add to one of these while its count is one, and its hash is not yet its last.
pub(super) fn may_be_unfinished(object: &Bound<'_, PyAny>) -> bool {
    object.is_exact_instance_of::<PyTuple>() || object.is_exact_instance_of::<PyFrozenSet>()
}

fn address(object: &Bound<'_, PyAny>) -> usize {
    object.as_ptr().addr()
}
