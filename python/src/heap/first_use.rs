//! What CPython writes into an object the first time that it is used: a hash, or a type's version
//! tag. Written before the fork, it is not written in each worker.

use std::ffi::c_int;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyBool, PyBytes, PyFloat, PyFrozenSet, PyInt, PyString, PyTuple, PyType};

use super::object::private_function;

/// Hashing anything longer would read many pages to save one.
const LONGEST_TEXT: usize = 4096;
/// These bound the work for a tuple, which may be nested without limit.
const LONGEST_TUPLE: usize = 32;
const DEEPEST_TUPLE: u8 = 3;

pub(super) struct FirstUse {
    assign_version_tag: Option<unsafe extern "C" fn(*mut ffi::PyObject) -> c_int>,
    tuples_keep_hashes: bool,
}

impl FirstUse {
    pub(super) fn new(py: Python<'_>) -> Self {
        Self {
            // SAFETY: it has had this signature since 3.12.
            assign_version_tag: unsafe { private_function(c"PyUnstable_Type_AssignVersionTag") },
            tuples_keep_hashes: py.version_info() >= (3, 14),
        }
    }

    /// Runs no Python code, and cannot fail.
    pub(super) fn hash(&self, object: &Bound<'_, PyAny>) {
        let keeps_hash = match object.is_exact_instance_of::<PyTuple>() {
            true => self.tuples_keep_hashes && hashes_in_c(object, DEEPEST_TUPLE),
            false => is_short_text(object) || object.is_exact_instance_of::<PyFrozenSet>(),
        };
        if keeps_hash {
            let _ = object.hash();
        }
    }

    /// Writes nothing if `class` has its tag.
    pub(super) fn tag(&self, class: &Bound<'_, PyType>) {
        if let Some(assign) = self.assign_version_tag {
            // SAFETY: it takes any live type, with the GIL held.
            unsafe { assign(class.as_ptr()) };
        }
    }
}

fn is_short_text(object: &Bound<'_, PyAny>) -> bool {
    (object.is_exact_instance_of::<PyString>() || object.is_exact_instance_of::<PyBytes>())
        && object.len().is_ok_and(|length| length <= LONGEST_TEXT)
}

/// Whether `object` is made only of built-in values, whose hashes no program can override.
fn hashes_in_c(object: &Bound<'_, PyAny>, depth: u8) -> bool {
    let Ok(tuple) = object.cast_exact::<PyTuple>() else {
        return is_short_text(object)
            || object.is_exact_instance_of::<PyInt>()
            || object.is_exact_instance_of::<PyFloat>()
            || object.is_exact_instance_of::<PyBool>()
            || object.is_none();
    };
    let item_hashes = |index: usize| {
        // SAFETY: the index is in range. A tuple that is still being built has null items.
        let item = unsafe {
            let item = ffi::PyTuple_GetItem(tuple.as_ptr(), index as ffi::Py_ssize_t);
            Borrowed::from_ptr_or_opt(tuple.py(), item)
        };
        item.is_some_and(|item| hashes_in_c(&item, depth - 1))
    };
    depth > 0 && tuple.len() <= LONGEST_TUPLE && (0..tuple.len()).all(item_hashes)
}
