//! Making objects immortal, for which CPython has no public call.
//!
//! In 3.12 and 3.13 an object's first word is its count. With the low 32 bits all set, the
//! interpreter neither raises nor lowers it (`_Py_IsImmortal` in `object.h`). An extension built
//! against older headers still does, but in pairs, and would need 2³² more releases than it took
//! to free the object. So an immortal object is only ever a leak, and one that the walk misses is
//! only a page that may be copied.

use std::collections::HashSet;
use std::ffi::{c_int, c_void};

use pyo3::exceptions::PyRuntimeError;
use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple, PyType};

const IMMORTAL: usize = u32::MAX as usize;

/// Why this interpreter's objects cannot be made immortal, or `None` if they can.
#[pyfunction]
pub(crate) fn immortal_refusal(py: Python<'_>) -> PyResult<Option<String>> {
    let sys = py.import("sys")?;
    let name: String = sys.getattr("implementation")?.getattr("name")?.extract()?;
    let flags: String = sys.getattr("abiflags")?.extract()?;
    let version = py.version_info();
    let known = name == "cpython" && matches!((version.major, version.minor), (3, 12 | 13));
    // Free-threaded builds count another way, and debug builds assert on who made what immortal.
    let standard = flags.is_empty() && usize::BITS == 64 && !sys.hasattr("getobjects")?;
    Ok((!(known && standard && counts_are_as_known(py))).then(|| {
        format!(
            "immortal objects need a standard 64-bit build of CPython 3.12 or 3.13, \
             and this is {name} {}.{}{flags}",
            version.major, version.minor
        )
    }))
}

/// Checks, by reading alone, that the first word counts references and that `None`'s stands still.
fn counts_are_as_known(py: Python<'_>) -> bool {
    // SAFETY: an object is at least a word long, and the GIL keeps others from writing to it.
    let count = |object: &Bound<'_, PyAny>| unsafe { object.as_ptr().cast::<usize>().read() };
    let (mortal, none) = (PyList::empty(py).into_any(), py.None().into_bound(py));
    let alone = count(&mortal);
    let references = (mortal.clone(), none.clone());
    alone == 1 && count(&references.0) == 2 && is_immortal(count(&references.1))
}

fn is_immortal(count: usize) -> bool {
    (count as i32) < 0
}

/// Makes immortal the objects that the collector tracks, those in `held`, and all that they reach.
/// `members` lists the hidden references of an instance of an `opaque` type. Returns how many
/// objects were mortal before.
#[pyfunction]
pub(crate) fn immortalize<'py>(
    held: &Bound<'py, PyAny>,
    opaque: Vec<Bound<'py, PyType>>,
    members: &Bound<'py, PyAny>,
) -> PyResult<usize> {
    let py = held.py();
    if let Some(refusal) = immortal_refusal(py)? {
        return Err(PyRuntimeError::new_err(refusal));
    }
    let mut walk = Walk {
        opaque,
        frame: py.import("types")?.getattr("FrameType")?,
        containers: Vec::new(),
        holders: Vec::new(),
        seen: HashSet::new(),
        made_immortal: 0,
    };

    // No bytecode runs while this list lives, so no other thread sees the counts that it adds.
    for object in py.import("gc")?.call_method0("get_objects")?.cast_into::<PyList>()? {
        walk.take_tracked(&object);
    }
    for object in held.try_iter()? {
        walk.take(&object?);
    }
    while let Some(holder) = walk.holders.pop() {
        for member in members.call1((holder,))?.try_iter()? {
            walk.take(&member?);
        }
    }
    Ok(walk.made_immortal)
}

/// Exists only on an interpreter that [`immortal_refusal`] accepts.
struct Walk<'py> {
    opaque: Vec<Bound<'py, PyType>>,
    frame: Bound<'py, PyAny>,
    /// Untracked containers that are yet to be looked into. Tracked ones are all roots.
    containers: Vec<Bound<'py, PyAny>>,
    /// Instances of the opaque types whose members are yet to be asked for.
    holders: Vec<Bound<'py, PyAny>>,
    /// All that has been in either list. Being immortal cannot serve as this mark, as the
    /// interpreter or an earlier freeze may have made a container so without its present contents.
    seen: HashSet<*mut ffi::PyObject>,
    made_immortal: usize,
}

impl<'py> Walk<'py> {
    fn take_tracked(&mut self, object: &Bound<'py, PyAny>) {
        // A tuple that nothing refers to may be half built, as in `tuple(generator)`, and can only
        // be resized while its count is one.
        if !object.is_exact_instance_of::<PyTuple>() {
            self.visit(object);
        }
        self.look_into(object);
        self.drain();
    }

    fn take(&mut self, object: &Bound<'py, PyAny>) {
        self.visit(object);
        self.drain();
    }

    fn drain(&mut self) {
        while let Some(container) = self.containers.pop() {
            self.look_into(&container);
        }
    }

    fn visit(&mut self, object: &Bound<'py, PyAny>) {
        let (pointer, kind) = (object.as_ptr(), object.get_type_ptr());
        // An immortal frame would keep its function's variables when it returns, and with them
        // objects made after the freeze.
        if kind.cast() == self.frame.as_ptr() {
            return;
        }
        // SAFETY: the object is live, we hold the GIL, and its first word is its count.
        unsafe {
            let count = pointer.cast::<usize>();
            if !is_immortal(count.read()) {
                count.write(IMMORTAL);
                self.made_immortal += 1;
            }
        }
        // SAFETY: these calls only read the live object and live types.
        let (opaque, untracked) = unsafe {
            (
                self.opaque.iter().any(|base| ffi::PyType_IsSubtype(kind, base.as_type_ptr()) != 0),
                PyObject_IS_GC(pointer) != 0 && ffi::PyObject_GC_IsTracked(pointer) == 0,
            )
        };
        if (opaque || untracked) && self.seen.insert(pointer) {
            if opaque {
                self.holders.push(object.clone());
            }
            if untracked {
                self.containers.push(object.clone());
            }
        }
    }

    fn look_into(&mut self, container: &Bound<'py, PyAny>) {
        unsafe extern "C" fn visit(object: *mut ffi::PyObject, walk: *mut c_void) -> c_int {
            // SAFETY: `walk` is the exclusive borrow given to `tp_traverse` below, and `object`
            // is held by the container.
            unsafe {
                let walk = &mut *walk.cast::<Walk<'_>>();
                if let Some(object) = Borrowed::from_ptr_or_opt(walk.frame.py(), object) {
                    walk.visit(&object);
                }
            }
            0
        }

        let (pointer, walk) = (container.as_ptr(), std::ptr::from_mut(self).cast());
        // SAFETY: this is what `gc.get_referents` does. It too asks the object and not its type,
        // as a static type must not be traversed. Visiting runs no Python code and frees nothing,
        // so the container does not change meanwhile.
        unsafe {
            let slot = ffi::PyType_GetSlot(container.get_type_ptr(), ffi::Py_tp_traverse);
            if PyObject_IS_GC(pointer) != 0 && !slot.is_null() {
                std::mem::transmute::<*mut c_void, ffi::traverseproc>(slot)(pointer, visit, walk);
            }
            // A dict does not show its keys while they are all strings.
            if ffi::PyDict_Check(pointer) != 0 {
                let (mut position, mut key) = (0, std::ptr::null_mut());
                while ffi::PyDict_Next(pointer, &mut position, &mut key, std::ptr::null_mut()) != 0
                {
                    visit(key, walk);
                }
            }
        }
    }
}

// Public and unchanged since 3.9, but outside the stable ABI.
unsafe extern "C" {
    fn PyObject_IS_GC(object: *mut ffi::PyObject) -> c_int;
}
