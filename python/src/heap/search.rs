//! Finding objects, immortal ones included, without writing to those.

use std::collections::btree_map::{BTreeMap, Entry};

use pyo3::prelude::*;
use pyo3::types::PyType;

use super::addresses::Addresses;
use super::immortal::Immortality;
use super::object::{descends_from, for_each_referent, is_container, tracked};
use super::permanent::Cursor;
use super::survey::may_be_unfinished;

/// How many containers have been made immortal.
#[pyfunction]
pub(super) fn immortal_count(py: Python<'_>) -> usize {
    Cursor::at_start(py).count()
}

/// The containers whose type `wanted` accepts, but for tuples and frozensets. The immortal ones come first,
/// if `immortal` is set. `wanted` is asked once about each type.
#[pyfunction]
pub(super) fn select<'py>(
    wanted: &Bound<'py, PyAny>,
    immortal: bool,
) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let py = wanted.py();
    let is_listed = |object: &Bound<'py, PyAny>| !may_be_unfinished(object);
    let objects: Vec<_> = tracked(py)?.iter().filter(is_listed).collect();
    let immortals = immortal.then(|| Cursor::at_start(py)).into_iter().flatten().filter(is_listed);
    let (mut answers, mut found) = (BTreeMap::new(), Vec::new());
    for object in immortals.chain(objects) {
        let kind = object.get_type_ptr();
        let answer = match answers.entry(kind) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(wanted.call1((object.get_type(),))?.is_truthy()?),
        };
        found.extend(answer.then_some(object));
    }
    Ok(found)
}

/// How many immortal objects can be reached from `roots`. `members` lists the hidden references of
/// an instance of an `opaque` type.
#[pyfunction]
pub(super) fn immortals_in_use<'py>(
    roots: Vec<Bound<'py, PyAny>>,
    opaque: Vec<Bound<'py, PyType>>,
    members: &Bound<'py, PyAny>,
) -> PyResult<usize> {
    let immortality = Immortality::require(members.py())?;
    let is_opaque = |object: &Bound<'py, PyAny>| opaque.iter().any(|it| descends_from(object, it));
    let (mut seen, mut count, mut pending) = (Addresses::default(), 0, Vec::new());
    let mut meet = |object: &Bound<'py, PyAny>, pending: &mut Vec<_>| {
        if seen.insert(object) {
            count += usize::from(immortality.has(object));
            pending.extend((is_container(object) || is_opaque(object)).then(|| object.clone()));
        }
    };
    roots.iter().for_each(|root| meet(root, &mut pending));
    while let Some(holder) = pending.pop() {
        for_each_referent(&holder, |object| meet(object, &mut pending));
        if is_opaque(&holder) {
            for member in members.call1((holder,))?.try_iter()? {
                meet(&member?, &mut pending);
            }
        }
    }
    Ok(count)
}
