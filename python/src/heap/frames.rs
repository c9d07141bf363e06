//! The variables of running functions: reading them, and telling them that they are immortal.
//!
//! From 3.14 a variable says in its pointer's low bit whether to count references to its value,
//! and that is decided when it is assigned. One from before the freeze would go on raising the
//! count, as `LOAD_CONST_MORTAL` does: see [`super::bytecode`].

use pyo3::exceptions::{PyNameError, PyRuntimeError};
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyString;

use super::immortal::Immortality;
use super::object::private_function;

/// The value of a variable, as a list of one, or of none if it is unbound. For 3.12, where reading
/// `f_locals` would rewrite the dict that the function has from `locals()`.
#[pyfunction]
pub(super) fn variable<'py>(
    frame: &Bound<'py, PyAny>,
    name: &Bound<'py, PyString>,
) -> PyResult<Vec<Bound<'py, PyAny>>> {
    type Get = unsafe extern "C" fn(*mut ffi::PyObject, *mut ffi::PyObject) -> *mut ffi::PyObject;
    let py = frame.py();
    let is_frame = frame.is_exact_instance(&py.import("types")?.getattr("FrameType")?);
    // SAFETY: it has had this signature since 3.12.
    let get = unsafe { private_function::<Get>(c"PyFrame_GetVar") }.filter(|_| is_frame);
    let get = get.ok_or_else(|| PyRuntimeError::new_err("this needs a frame of CPython 3.12"))?;
    // SAFETY: it takes a live frame and a string, and returns a new reference or raises.
    match unsafe { Bound::from_owned_ptr_or_err(py, get(frame.as_ptr(), name.as_ptr())) } {
        Err(unbound) if unbound.is_instance_of::<PyNameError>(py) => Ok(Vec::new()),
        value => Ok(vec![value?]),
    }
}

/// Assigns each variable of a function's `frame` its own value again. No bytecode runs meanwhile,
/// so no other thread can see a variable without it.
pub(super) fn reassign(immortality: Immortality, frame: &Bound<'_, PyAny>) -> PyResult<()> {
    // A closure's variables are in cells, which need no telling. They are also the only ones whose
    // name can be that of another, a comprehension's, which an assignment by name would overwrite.
    let of_closure = frame.getattr("f_code")?.getattr("co_freevars")?;
    let variables = frame.getattr("f_locals")?;
    for pair in variables.call_method0("items")?.try_iter()? {
        let (name, value): (Bound<'_, PyAny>, Bound<'_, PyAny>) = pair?.extract()?;
        let is_variable = name.is_exact_instance_of::<PyString>();
        if is_variable && immortality.has(&value) && !of_closure.contains(&name)? {
            // Assigning the same value would be skipped.
            variables.set_item(&name, frame.py().None())?;
            variables.set_item(&name, value)?;
        }
    }
    Ok(())
}
