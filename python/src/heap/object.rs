//! What the collector can see of an object, and how to reach CPython's private functions.

use std::ffi::{CStr, c_int, c_void};

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyFloat, PyInt, PyList, PyString, PyType};

// Public and unchanged since 3.9, but outside the stable ABI.
unsafe extern "C" {
    fn PyObject_IS_GC(object: *mut ffi::PyObject) -> c_int;
    fn PyObject_CallFinalizer(object: *mut ffi::PyObject);
}

/// Calls `object`'s finalizer as the collector would: once at most, and with any error only printed.
#[pyfunction]
pub(super) fn finalize(object: &Bound<'_, PyAny>) {
    // SAFETY: a finalizer must leave its object usable, as it may be resurrected.
    unsafe { PyObject_CallFinalizer(object.as_ptr()) }
}

/// A function that only some versions have. Linking to it would tie the wheel to those.
///
/// # Safety
/// `F` is a pointer to a function with the signature that `name` has.
pub(super) unsafe fn private_function<F: Copy>(name: &CStr) -> Option<F> {
    const { assert!(size_of::<F>() == size_of::<*mut c_void>()) };
    // SAFETY: `name` ends in a zero, and the caller vouches for the type.
    unsafe {
        let address = libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr());
        (!address.is_null()).then(|| std::mem::transmute_copy(&address))
    }
}

/// `gc.get_objects()`. Drop the list before any bytecode runs: another thread may be building a
/// tuple, which it can only resize while nothing else refers to it.
pub(super) fn tracked(py: Python<'_>) -> PyResult<Bound<'_, PyList>> {
    Ok(py.import("gc")?.call_method0("get_objects")?.cast_into::<PyList>()?)
}

/// Whether `object` can show its references to the collector. A static type cannot.
pub(super) fn is_container(object: &Bound<'_, PyAny>) -> bool {
    // SAFETY: it only reads the live object.
    unsafe { PyObject_IS_GC(object.as_ptr()) != 0 }
}

/// Whether `object` is of one of the commonest types that hold nothing. Asking takes no call.
pub(super) fn is_scalar(object: &Bound<'_, PyAny>) -> bool {
    object.is_exact_instance_of::<PyString>()
        || object.is_exact_instance_of::<PyInt>()
        || object.is_exact_instance_of::<PyFloat>()
        || object.is_none()
}

pub(super) fn is_tracked(object: &Bound<'_, PyAny>) -> bool {
    // SAFETY: it only reads the live object, and takes one of any type.
    unsafe { ffi::PyObject_GC_IsTracked(object.as_ptr()) != 0 }
}

/// As `is_exact_instance`, which under the stable ABI makes two calls to hold the type.
pub(super) fn has_type(object: &Bound<'_, PyAny>, kind: &Bound<'_, PyAny>) -> bool {
    object.get_type_ptr().cast() == kind.as_ptr()
}

/// `isinstance` by the real type alone, so that no `__class__` or `__instancecheck__` runs.
pub(super) fn descends_from(object: &Bound<'_, PyAny>, base: &Bound<'_, PyType>) -> bool {
    // SAFETY: it only reads two live types.
    unsafe { ffi::PyType_IsSubtype(object.get_type_ptr(), base.as_type_ptr()) != 0 }
}

/// The address in one of a type's slots, or zero.
pub(super) fn slot(kind: &Bound<'_, PyType>, number: c_int) -> usize {
    // SAFETY: it only reads the live type, which from 3.10 may be a static one.
    unsafe { ffi::PyType_GetSlot(kind.as_type_ptr(), number).addr() }
}

/// The base whose layout `kind` extends.
pub(super) fn base<'py>(kind: &Bound<'py, PyType>) -> Option<Bound<'py, PyType>> {
    // SAFETY: the slot is null, or has a type that `kind` holds.
    unsafe {
        let base = ffi::PyType_GetSlot(kind.as_type_ptr(), ffi::Py_tp_base);
        Some(Bound::from_borrowed_ptr_or_opt(kind.py(), base.cast())?.cast_into_unchecked())
    }
}

/// Calls `each` on what `gc.get_referents` would give, and on the strings among a dict's keys, which
/// that leaves out while there are no others.
///
/// `each` must run no Python code and free nothing, or the container could change meanwhile. It is
/// private to the modules beside this one, whose callers run no bytecode.
pub(super) fn for_each_referent<'py>(
    container: &Bound<'py, PyAny>,
    mut each: impl FnMut(&Bound<'py, PyAny>),
) {
    unsafe extern "C" fn visit(object: *mut ffi::PyObject, each: *mut c_void) -> c_int {
        // SAFETY: `each` is the exclusive borrow made below, which outlives the traversal.
        unsafe { (*each.cast::<&mut dyn FnMut(*mut ffi::PyObject)>())(object) };
        0
    }

    let (py, pointer) = (container.py(), container.as_ptr());
    let mut each: &mut dyn FnMut(*mut ffi::PyObject) = &mut |object| {
        // SAFETY: the container holds `object`.
        if let Some(object) = unsafe { Borrowed::from_ptr_or_opt(py, object) } {
            each(&object);
        }
    };
    // SAFETY: this is what `gc.get_referents` does. It too asks the object and not its type, as a
    // static type must not be traversed.
    unsafe {
        let slot = ffi::PyType_GetSlot(container.get_type_ptr(), ffi::Py_tp_traverse);
        if is_container(container) && !slot.is_null() {
            let traverse = std::mem::transmute::<*mut c_void, ffi::traverseproc>(slot);
            traverse(pointer, visit, (&raw mut each).cast());
        }
        if ffi::PyDict_Check(pointer) != 0 {
            let (mut position, mut key) = (0, std::ptr::null_mut());
            while ffi::PyDict_Next(pointer, &mut position, &mut key, std::ptr::null_mut()) != 0 {
                if Borrowed::from_ptr(py, key).is_exact_instance_of::<PyString>() {
                    each(key);
                }
            }
        }
    }
}
