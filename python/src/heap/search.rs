//! Finding objects, immortal ones included, without writing to those.

use std::collections::{HashMap, HashSet};

use pyo3::prelude::*;
use pyo3::types::PyList;

use super::object::for_each_referent;
use super::permanent::Cursor;

/// How many containers have been made immortal.
#[pyfunction]
pub(super) fn immortal_count(py: Python<'_>) -> usize {
    Cursor::at_start(py).count()
}

/// Those of `objects` whose type `wanted` accepts, after the immortal containers of such types if
/// `immortal` is set. `wanted` is asked once about each type.
#[pyfunction]
pub(super) fn select<'py>(
    objects: &Bound<'py, PyList>,
    wanted: &Bound<'py, PyAny>,
    immortal: bool,
) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let immortals = immortal.then(|| Cursor::at_start(objects.py())).into_iter().flatten();
    let (mut answers, mut found) = (HashMap::new(), Vec::new());
    for object in immortals.chain(objects) {
        let kind = object.get_type_ptr();
        let answer = match answers.get(&kind) {
            Some(&answer) => answer,
            None => wanted.call1((object.get_type(),))?.is_truthy()?,
        };
        answers.insert(kind, answer);
        found.extend(answer.then_some(object));
    }
    Ok(found)
}

/// Those of `objects` that refer to any of `targets`. `gc.get_referrers` would take time in
/// proportion to the number of targets.
#[pyfunction]
pub(super) fn holders<'py>(
    objects: &Bound<'py, PyList>,
    targets: &Bound<'py, PyList>,
) -> Vec<Bound<'py, PyAny>> {
    let addresses: HashSet<_> = targets.iter().map(|target| target.as_ptr()).collect();
    let holds = |object: &Bound<'py, PyAny>| {
        let mut holds = false;
        for_each_referent(object, |held| holds |= addresses.contains(&held.as_ptr()));
        holds
    };
    objects.iter().filter(holds).collect()
}
