//! What `coldfork._freeze.hot_code` needs in order to put one code object in another's place.

use std::collections::{HashMap, HashSet};

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::PyInt;

use super::immortal::Immortality;
use super::object::{for_each_referent, is_container, is_tracked, tracked};
use super::permanent::Cursor;

/// Where a function has its code: after its header, globals, builtins, name and qualified name.
const CODE_WORD: usize = 6;

/// The code objects that a container other than a function refers to, and those of `by_id` whose
/// `id` one holds. It writes to no immortal one.
#[pyfunction]
pub(super) fn code_held_as_data<'py>(
    by_id: &Bound<'py, PyAny>,
) -> PyResult<Vec<Bound<'py, PyAny>>> {
    let py = by_id.py();
    let types = py.import("types")?;
    let (code, function) = (types.getattr("CodeType")?, types.getattr("FunctionType")?);
    let mut unheld: HashMap<usize, Bound<'py, PyAny>> = by_id.extract()?;
    let (mut held, mut seen, mut untracked) = (Vec::new(), HashSet::new(), Vec::new());
    let mut listed = Cursor::at_start(py).chain(tracked(py)?).filter(|it| !it.is(by_id));
    while let Some(container) = untracked.pop().or_else(|| listed.next()) {
        let is_data = !container.is_exact_instance(&function);
        for_each_referent(&container, |object| {
            if is_data && object.is_exact_instance(&code) {
                held.push(object.clone());
            } else if let Some(number) = as_address(object) {
                held.extend(unheld.remove(&number));
            } else if is_container(object) && !is_tracked(object) && seen.insert(object.as_ptr()) {
                untracked.push(object.clone());
            }
        });
    }
    Ok(held)
}

/// Raises nothing, which would allocate in the middle of a traversal.
fn as_address(object: &Bound<'_, PyAny>) -> Option<usize> {
    let number = object.is_exact_instance_of::<PyInt>().then_some(object)?;
    // SAFETY: it is an int, and the GIL is held. One that is too large gives -1.
    unsafe { ffi::PyLong_AsLongLongAndOverflow(number.as_ptr(), &mut 0) }.try_into().ok()
}

/// Gives `function` an equal `copy` of its code. To assign `__code__` would also take its version,
/// and no call of it would be specialised again.
#[pyfunction]
pub(super) fn swap_code(function: &Bound<'_, PyAny>, copy: Bound<'_, PyAny>) -> PyResult<()> {
    let py = function.py();
    Immortality::require(py)?;
    if !function.is_exact_instance(&py.import("types")?.getattr("FunctionType")?) {
        return Ok(());
    }
    let code = function.getattr("__code__")?;
    if copy.is_exact_instance(&code.get_type()) && copy.eq(&code)? {
        // SAFETY: a function is longer than this, and the word is changed only if it is the code,
        // under the GIL. What the interpreter has cached about the old code is true of an equal
        // one. The function's reference to the old one is released only after the change.
        unsafe {
            let word = function.as_ptr().cast::<*mut ffi::PyObject>().add(CODE_WORD);
            if word.read() == code.as_ptr() {
                ffi::Py_DecRef(word.replace(copy.into_ptr()));
            }
        }
    }
    Ok(())
}
