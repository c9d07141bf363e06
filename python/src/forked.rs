//! A child that a request forks, and that comes back out of the app, as by `sys.exit`.
//!
//! It has a copy of the worker's queue and no I/O thread. If it went on, it would run the waiting
//! requests a second time, and then wait for ever.

use std::sync::atomic::{AtomicBool, Ordering};

use pyo3::prelude::*;

static IS_CHILD: AtomicBool = AtomicBool::new(false);

/// Call in each child of a worker.
#[pyfunction]
pub(crate) fn note_fork() {
    IS_CHILD.store(true, Ordering::Relaxed);
}

pub(crate) fn is_child() -> bool {
    IS_CHILD.load(Ordering::Relaxed)
}

/// Ends such a child, as `error` would end a Python program.
pub(crate) fn leave_if_child(py: Python<'_>, error: Option<&PyErr>) {
    if is_child() {
        let error = error.map(|error| error.clone_ref(py).into_value(py));
        let _ = crate::host::host().leave_child.call1(py, (error,));
        signal_hook::low_level::exit(1);
    }
}
