//! Making an object immortal, for which CPython has no public call.
//!
//! An object's first 32 bits count its references. While the top one is set the interpreter leaves
//! the count alone (`_Py_IsImmortal`). An extension built against older headers still raises and
//! lowers it, but in pairs. So an immortal object is only ever a leak, and one that the walk misses
//! is only a page that may be copied.

use std::sync::OnceLock;

use pyo3::exceptions::PyRuntimeError;
use pyo3::ffi;
use pyo3::prelude::*;

use super::object::private_function;

type Setter = unsafe extern "C" fn(*mut ffi::PyObject);

/// The way to make this interpreter's objects immortal. Having one shows that it is a standard
/// 64-bit build of CPython 3.12 to 3.15, whose layouts the modules beside this one rely on.
#[derive(Clone, Copy)]
pub(super) struct Immortality(Setter);

/// Why this interpreter's objects cannot be made immortal, or `None` if they can.
#[pyfunction]
pub(super) fn immortal_refusal(py: Python<'_>) -> PyResult<Option<String>> {
    Ok(Immortality::find(py)?.err())
}

impl Immortality {
    pub(super) fn require(py: Python<'_>) -> PyResult<Self> {
        Self::find(py)?.map_err(PyRuntimeError::new_err)
    }

    fn find(py: Python<'_>) -> PyResult<Result<Self, String>> {
        static CHECKED: OnceLock<Option<Immortality>> = OnceLock::new();

        let sys = py.import("sys")?;
        let name: String = sys.getattr("implementation")?.getattr("name")?.extract()?;
        let flags: String = sys.getattr("abiflags")?.extract()?;
        let (major, minor) = (py.version_info().major, py.version_info().minor);
        // Free-threaded builds count another way, and debug builds assert on who made what immortal.
        let standard = name == "cpython"
            && flags.is_empty()
            && cfg!(all(target_pointer_width = "64", target_endian = "little"))
            && !sys.hasattr("getobjects")?;
        let setter = match (standard, major, minor) {
            (true, 3, 12 | 13) => Some(saturate_count as Setter),
            // These also keep a flag beside the count. Their public `PyUnstable_SetImmortal`
            // refuses strings, and anything with two references.
            // SAFETY: the function has this signature in both.
            (true, 3, 14 | 15) => unsafe { private_function(c"_Py_SetImmortalUntracked") },
            _ => None,
        };
        let fresh = py.get_type::<PyAny>().call0()?;
        let found = setter.and_then(|it| *CHECKED.get_or_init(|| Self(it).works_on(&fresh)));
        Ok(found.ok_or_else(|| {
            format!(
                "immortal objects need a standard 64-bit build of CPython 3.12 to 3.15, \
                 and this is {name} {major}.{minor}{flags}"
            )
        }))
    }

    /// Checks that the first word counts references, and then that it can be made to stand still.
    /// `None` would not do for that: an old extension that holds it moves its count.
    fn works_on(self, fresh: &Bound<'_, PyAny>) -> Option<Self> {
        let alone_and_shared = || (first_word(fresh), first_word(&fresh.clone()));
        if alone_and_shared() != (1, 2) {
            return None;
        }
        self.confer(fresh);
        let (alone, shared) = alone_and_shared();
        (alone == shared && self.has(fresh)).then_some(self)
    }

    pub(super) fn has(self, object: &Bound<'_, PyAny>) -> bool {
        (first_word(object) as i32) < 0
    }

    /// The references to a mortal object.
    pub(super) fn count(self, object: &Bound<'_, PyAny>) -> usize {
        first_word(object) as u32 as usize
    }

    /// Returns whether `object` was mortal. If it was not, nothing is written.
    pub(super) fn confer(self, object: &Bound<'_, PyAny>) -> bool {
        let mortal = !self.has(object);
        if mortal {
            // SAFETY: the object is live, we hold the GIL, and the setter is this version's.
            unsafe { self.0(object.as_ptr()) };
        }
        mortal
    }
}

fn first_word(object: &Bound<'_, PyAny>) -> usize {
    // SAFETY: an object is at least a word long, and the GIL keeps others from writing to it.
    unsafe { object.as_ptr().cast::<usize>().read() }
}

/// # Safety
/// `object` is live, on CPython 3.12 or 3.13, and the caller holds the GIL.
unsafe extern "C" fn saturate_count(object: *mut ffi::PyObject) {
    // SAFETY: there the whole first word is the count.
    unsafe { object.cast::<usize>().write(u32::MAX as usize) }
}
