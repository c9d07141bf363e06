//! Hearing of what a load is about to do, without replacing any of Python's objects.
//!
//! A wrapper would stay in each module that imports it by name, slow it for ever, and differ from
//! the real function in its type and its identity. A tripwire changes the C pointer behind a
//! built-in function instead, and puts it back. Audit events come through a hook in C, which costs
//! a worker next to nothing once no event is wanted.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::ptr::null_mut;
use std::sync::{Mutex, OnceLock};

use nix::errno::Errno;
use pyo3::exceptions::{PyRuntimeError, PyTypeError};
use pyo3::ffi::{self, PyMethodDef, PyObject};
use pyo3::prelude::*;
use pyo3::types::PyCFunction;

use crate::mutex::lock;

type Object = *mut PyObject;

// A built-in function takes two, three or four words, as its flags say.
type Binary = unsafe extern "C" fn(Object, Object) -> Object;
type Ternary = unsafe extern "C" fn(Object, Object, Object) -> Object;
type Quaternary = unsafe extern "C" fn(Object, Object, Object, Object) -> Object;

/// How CPython's `PyCFunctionObject` begins, in every version.
#[repr(C)]
struct BuiltIn {
    head: PyObject,
    definition: *mut PyMethodDef,
}

struct Wire {
    definition: usize,
    original: usize,
    before: Option<Py<PyAny>>,
}

/// A wire keeps its index for good, as compiled code may have copied its trampoline's address.
/// Like `EVENTS`, it is never locked while Python runs, so no fork finds it locked.
static WIRES: Mutex<Vec<Wire>> = Mutex::new(Vec::new());
static EVENTS: Mutex<Vec<(CString, Py<PyAny>)>> = Mutex::new(Vec::new());
/// Other interpreters share the C functions, and must not be given this one's objects.
static INTERPRETER: OnceLock<usize> = OnceLock::new();

unsafe extern "C" {
    fn PySys_AddAuditHook(
        hook: unsafe extern "C" fn(*const c_char, Object, *mut c_void) -> c_int,
        data: *mut c_void,
    ) -> c_int;
}

macro_rules! trampolines {
    ($($index:literal)*) => {
        [$((binary::<$index> as _, ternary::<$index> as _, quaternary::<$index> as _)),*]
    };
}

/// C passes a function no closure, so each wire has functions of its own.
const TRAMPOLINES: [(Binary, Ternary, Quaternary); 32] = trampolines!(0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31);

macro_rules! trampoline {
    ($name:ident, $kind:ty, $($argument:ident),*) => {
        unsafe extern "C" fn $name<const INDEX: usize>($($argument: Object),*) -> Object {
            // SAFETY: CPython calls a built-in function with the GIL. This one stands in for a
            // function of its own type, and passes on the arguments that were meant for that.
            unsafe {
                trip(Python::assume_attached(), INDEX).map_or(null_mut(), |original| {
                    std::mem::transmute::<usize, $kind>(original)($($argument),*)
                })
            }
        }
    };
}
trampoline!(binary, Binary, a, b);
trampoline!(ternary, Ternary, a, b, c);
trampoline!(quaternary, Quaternary, a, b, c, d);

/// The function to go on with, or `None` if an exception has been raised.
fn trip(py: Python<'_>, index: usize) -> Option<usize> {
    let (original, is_ours) = (lock(&WIRES)[index].original, is_own_interpreter(py));
    let before = lock(&WIRES)[index].before.as_ref().filter(|_| is_ours).map(|it| it.clone_ref(py));
    let outcome = before.map(|before| before.into_bound(py).call0()).transpose();
    outcome.map(|_| original).map_err(|error| error.restore(py)).ok()
}

fn is_own_interpreter(_: Python<'_>) -> bool {
    // SAFETY: this thread is attached to one.
    let current = unsafe { ffi::PyInterpreterState_Get() } as usize;
    *INTERPRETER.get_or_init(|| current) == current
}

/// Has `before` called ahead of each call of `function`, or no longer if it is `None`.
#[pyfunction]
pub(crate) fn set_tripwire(
    function: &Bound<'_, PyCFunction>,
    before: Option<Py<PyAny>>,
) -> PyResult<()> {
    is_own_interpreter(function.py());
    // SAFETY: the object is a built-in function, whose definition outlives it.
    let (definition, flags, current) = unsafe {
        let definition = (*function.as_ptr().cast::<BuiltIn>()).definition;
        (definition, (*definition).ml_flags, (*definition).ml_meth.PyCFunction as usize)
    };
    let mut wires = lock(&WIRES);
    let index = wires.iter().position(|wire| wire.definition == definition as usize);
    let index = index.unwrap_or(wires.len());
    let Some(&(binary, ternary, quaternary)) = TRAMPOLINES.get(index) else {
        return Err(PyRuntimeError::new_err("there are too many tripwires"));
    };
    let trampoline = match flags & !(ffi::METH_CLASS | ffi::METH_STATIC | ffi::METH_COEXIST) {
        ffi::METH_NOARGS | ffi::METH_O | ffi::METH_VARARGS => binary as usize,
        it if it == ffi::METH_VARARGS | ffi::METH_KEYWORDS => ternary as usize,
        ffi::METH_FASTCALL => ternary as usize,
        it if it == ffi::METH_FASTCALL | ffi::METH_KEYWORDS => quaternary as usize,
        _ => return Err(PyTypeError::new_err("its calling convention is unknown")),
    };
    if index == wires.len() {
        wires.push(Wire { definition: definition as usize, original: current, before: None });
    }
    let (wire, is_set) = (&mut wires[index], before.is_some());
    // If a library has put a function of its own there since, that goes on calling the trampoline.
    if current == wire.original || current == trampoline {
        let wanted = if is_set { trampoline } else { wire.original };
        // A definition may lie in read-only memory. The kernel then refuses, where we would crash.
        let (reader, mut writer) = std::io::pipe()?;
        writer.write_all(&wanted.to_ne_bytes())?;
        // SAFETY: it fills one pointer. Both functions have the type that the flags state, and the
        // GIL keeps callers out.
        Errno::result(unsafe {
            let pointer = &raw mut (*definition).ml_meth;
            libc::read(reader.as_raw_fd(), pointer.cast(), size_of::<usize>())
        })
        .map_err(std::io::Error::from)?;
    }
    let replaced = std::mem::replace(&mut wire.before, before);
    drop(wires);
    drop(replaced);
    Ok(())
}

/// From now on, each of these audit events is passed to its function, and no other is.
#[pyfunction]
pub(crate) fn watch_events(py: Python<'_>, events: Vec<(CString, Py<PyAny>)>) -> PyResult<()> {
    static IS_HOOKED: OnceLock<()> = OnceLock::new();
    is_own_interpreter(py);
    // SAFETY: the hook has the right type, and is never unloaded.
    if IS_HOOKED.set(()).is_ok() && unsafe { PySys_AddAuditHook(on_event, null_mut()) } < 0 {
        return Err(PyErr::fetch(py));
    }
    let replaced = std::mem::replace(&mut *lock(&EVENTS), events);
    drop(replaced);
    Ok(())
}

unsafe extern "C" fn on_event(name: *const c_char, arguments: Object, _: *mut c_void) -> c_int {
    let events = lock(&EVENTS);
    // SAFETY: an event's name is a C string.
    let name = unsafe { CStr::from_ptr(name) };
    let Some((_, function)) = events.iter().find(|(wanted, _)| **wanted == *name) else { return 0 };
    // SAFETY: CPython calls a hook with the GIL.
    let py = unsafe { Python::assume_attached() };
    if !is_own_interpreter(py) {
        return 0;
    }
    let function = function.bind(py).clone();
    drop(events);
    // SAFETY: `arguments` is a tuple, and the result is a new reference unless there is an exception.
    unsafe {
        let result = ffi::PyObject_CallObject(function.as_ptr(), arguments);
        ffi::Py_XDECREF(result);
        -c_int::from(result.is_null())
    }
}
