//! Finding objects, immortal ones included, without writing to those.

use std::collections::btree_map::{BTreeMap, Entry};

use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple};

use super::object::{for_each_referent, tracked};
use super::permanent::Cursor;

/// How many containers have been made immortal.
#[pyfunction]
pub(super) fn immortal_count(py: Python<'_>) -> usize {
    Cursor::at_start(py).count()
}

/// The containers whose type `wanted` accepts, but for plain tuples. The immortal ones come first,
/// if `immortal` is set. `wanted` is asked once about each type.
#[pyfunction]
pub(super) fn select<'py>(
    wanted: &Bound<'py, PyAny>,
    immortal: bool,
) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let py = wanted.py();
    let is_listed = |object: &Bound<'py, PyAny>| !object.is_exact_instance_of::<PyTuple>();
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

/// The mortal containers that refer to any of `targets`. `gc.get_referrers` would take time in
/// proportion to the number of targets.
#[pyfunction]
pub(super) fn holders<'py>(targets: &Bound<'py, PyList>) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let mut addresses: Vec<_> = targets.iter().map(|target| target.as_ptr()).collect();
    addresses.sort_unstable();
    let holds = |object: &Bound<'py, PyAny>| {
        let mut holds = false;
        for_each_referent(object, |held| holds |= addresses.binary_search(&held.as_ptr()).is_ok());
        holds
    };
    let is_other = |object: &Bound<'py, PyAny>| object.as_ptr() != targets.as_ptr();
    Ok(tracked(targets.py())?.iter().filter(is_other).filter(holds).collect())
}
