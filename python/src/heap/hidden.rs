//! A permanent generation of mortal containers, whose garbage is still collected.
//!
//! What `gc.freeze()` hides can never die as part of a cycle, and a collection after `gc.unfreeze()`
//! writes to all of it. Here the garbage is found by reading alone, with the counts in a table
//! apart. It then goes back to the collector, which judges it again, so a mistake frees nothing.

use std::sync::Mutex;
use std::time::Instant;

use pyo3::ffi;
use pyo3::prelude::*;

use super::object::{for_each_referent, is_container, tracked};
use super::permanent::Ring;
use crate::mutex::lock;

static HIDDEN: Ring = Ring::new();

/// An automatic search waits this many times as long as the last one took.
const PATIENCE: u32 = 50;

/// Takes every container out of the collector's generations. Does nothing on an unknown interpreter.
#[pyfunction]
pub(super) fn hide(py: Python<'_>) -> PyResult<()> {
    if py.version_info() < (3, 16) && !py.import("sys")?.hasattr("getobjects")? {
        // SAFETY: it is tracked, and these versions have the links and the count that we know.
        tracked(py)?.iter().for_each(|object| unsafe { HIDDEN.adopt(&object) });
    }
    Ok(())
}

/// Gives them all back.
#[pyfunction]
pub(super) fn reveal(py: Python<'_>) {
    HIDDEN.members(py).into_iter().for_each(give_back);
}

/// Gives back those that only garbage refers to. It writes to no other.
#[pyfunction]
pub(super) fn reveal_garbage(py: Python<'_>) -> PyResult<()> {
    // A cycle may pass through newer containers. Listing them is the last step that may run Python.
    let newer = tracked(py)?.to_tuple();
    let mut objects = HIDDEN.members(py);
    objects.extend(newer.iter_borrowed());
    objects.sort_unstable_by_key(|object| object.as_ptr());
    let each_held = |holder: &Bound<'_, PyAny>, each: &mut dyn FnMut(usize)| {
        for_each_referent(holder, |held| {
            if is_container(held)
                && let Ok(index) = objects.binary_search_by_key(&held.as_ptr(), |it| it.as_ptr())
            {
                each(index);
            }
        });
    };

    // For each, the references that come from none of them, such as a variable's.
    // SAFETY: it only reads the live object.
    let count =
        |object: &Borrowed<'_, '_, PyAny>| unsafe { ffi::Py_REFCNT(object.as_ptr()) } as u32;
    let mut outside = Vec::from_iter(objects.iter().map(count));
    for holder in objects.iter().map(|object| &**object).chain([newer.as_any()]) {
        each_held(holder, &mut |held| outside[held] = outside[held].wrapping_sub(1));
    }
    let mut alive = Vec::from_iter((0..objects.len()).filter(|&index| outside[index] != 0));
    while let Some(holder) = alive.pop() {
        each_held(&objects[holder], &mut |held| {
            if std::mem::replace(&mut outside[held], 1) == 0 {
                alive.push(held);
            }
        });
    }
    objects
        .into_iter()
        .zip(outside)
        .filter(|it| it.1 == 0)
        .for_each(|(object, _)| give_back(object));
    drop(alive);
    super::malloc::trim();
    Ok(())
}

fn give_back(object: Borrowed<'_, '_, PyAny>) {
    // SAFETY: a member of a ring or of a generation is a live, tracked container.
    unsafe {
        ffi::PyObject_GC_UnTrack(object.as_ptr().cast());
        ffi::PyObject_GC_Track(object.as_ptr().cast());
    }
}

/// An entry of `gc.callbacks`, which reveals the garbage before a full collection. Those are
/// frequent after a freeze, so it passes over most. In Python it would swallow a signal's exception.
#[pyclass(frozen, module = "coldfork._native")]
pub(super) struct GarbageSearch(Mutex<Instant>);

#[pymethods]
impl GarbageSearch {
    #[new]
    fn new() -> Self {
        Self(Mutex::new(Instant::now()))
    }

    fn __call__(&self, phase: &str, info: &Bound<'_, PyAny>) -> PyResult<()> {
        let generation: u8 = info.get_item(pyo3::intern!(info.py(), "generation"))?.extract()?;
        let began = Instant::now();
        if phase == "start" && generation == 2 && began >= *lock(&self.0) {
            reveal_garbage(info.py())?;
            *lock(&self.0) = began + began.elapsed() * PATIENCE;
        }
        Ok(())
    }
}
