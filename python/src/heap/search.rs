//! Finding objects, immortal ones included, without writing to the others.

use std::collections::BTreeSet;
use std::collections::btree_map::{BTreeMap, Entry};

use pyo3::prelude::*;
use pyo3::types::PyType;

use super::addresses::Addresses;
use super::generations::for_each_tracked;
use super::immortal::Immortality;
use super::object::{descends_from, for_each_referent, is_container};
use super::permanent::Cursor;
use super::survey::may_be_unfinished;

/// The containers whose type `wanted` accepts, but for tuples and frozensets. The immortal ones come first,
/// if `immortal` is set. `wanted` is asked once about each type.
#[pyfunction]
pub(super) fn select<'py>(
    wanted: &Bound<'py, PyAny>,
    immortal: bool,
) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let py = wanted.py();
    let is_listed = |object: &Bound<'py, PyAny>| !may_be_unfinished(object);
    // Each type is held, so that no other comes to have its address.
    let (mut kinds, mut answers, mut found) = (BTreeMap::new(), BTreeMap::new(), Vec::new());
    let mut is_wanted = |kind: &Bound<'py, PyType>| {
        PyResult::Ok(match answers.entry(kind.as_type_ptr()) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => *new.insert(wanted.call1((kind,))?.is_truthy()?),
        })
    };
    for_each_tracked(py, |it| _ = kinds.entry(it.get_type_ptr()).or_insert_with(|| it.get_type()))?;
    for object in immortal.then(|| Cursor::at_start(py)).into_iter().flatten().filter(is_listed) {
        found.extend(is_wanted(&object.get_type())?.then_some(object));
    }
    // `wanted` may change the collector's lists, so it is asked between two passes over them.
    let mut chosen = BTreeSet::new();
    for (&address, kind) in &kinds {
        chosen.extend(is_wanted(kind)?.then_some(address));
    }
    if !chosen.is_empty() {
        for_each_tracked(py, |it| {
            found
                .extend((chosen.contains(&it.get_type_ptr()) && is_listed(it)).then(|| it.clone()));
        })?;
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
