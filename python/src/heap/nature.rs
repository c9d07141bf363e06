//! Whether an object is known to do nothing at its end but give back its memory.

use std::collections::BTreeMap;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString, PyType};

use super::object::{has_type, is_container, slot};

/// A longer string is worth getting back, and its count lies in only one of its pages.
const LONGEST_ATOM: usize = 4096;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Nature {
    /// Plain data that keeps what it holds, as a tuple does.
    Fixed,
    /// Plain data that may be given anything to hold, or may be large.
    Open,
    /// A numpy array that holds only numbers. It needs its count in order to be resized.
    Array,
    /// Anything else. Its end may close a file, release a buffer or call a function.
    Unknown,
}

/// The native types that are plain, as `coldfork._freeze.plain` lists them.
#[derive(FromPyObject)]
pub(super) struct PlainTypes<'py> {
    fixed: Vec<Bound<'py, PyType>>,
    open: Vec<Bound<'py, PyType>>,
    arrays: Vec<Bound<'py, PyType>>,
}

/// None of its methods runs any bytecode.
pub(super) struct Natures<'py> {
    /// Each type is held, so that no other comes to have its address.
    of_types: BTreeMap<*mut ffi::PyTypeObject, (Nature, Bound<'py, PyType>)>,
    /// What frees an instance of any `class` statement. It leaves the rest to the native base.
    class_dealloc: usize,
    code_type: Bound<'py, PyAny>,
    count_weak_references: Bound<'py, PyAny>,
}

impl<'py> Natures<'py> {
    pub(super) fn new(py: Python<'py>, plain: PlainTypes<'py>) -> PyResult<Self> {
        let PlainTypes { fixed, open, arrays } = plain;
        let listed = [(Nature::Fixed, fixed), (Nature::Open, open), (Nature::Array, arrays)];
        let entries = listed.into_iter().flat_map(|(nature, types)| {
            types.into_iter().map(move |kind| (kind.as_type_ptr(), (nature, kind)))
        });
        let class = py.get_type::<PyType>().call1(("Class", (), PyDict::new(py)))?.cast_into()?;
        Ok(Self {
            of_types: entries.collect(),
            class_dealloc: slot(&class, ffi::Py_tp_dealloc),
            code_type: py.import("types")?.getattr("CodeType")?,
            count_weak_references: py.import("_weakref")?.getattr("getweakrefcount")?,
        })
    }

    pub(super) fn of(&mut self, object: &Bound<'py, PyAny>) -> Nature {
        if self.is_atom(object) {
            return Nature::Fixed;
        }
        let references = || self.count_weak_references.call1((object,))?.extract::<usize>();
        let is_watched = !references().is_ok_and(|count| count == 0);
        match self.of_type(object.get_type()) {
            _ if is_watched => Nature::Unknown,
            Nature::Fixed if is_long_text(object) => Nature::Open,
            Nature::Array if !holds_only_numbers(object).unwrap_or(false) => Nature::Unknown,
            nature => nature,
        }
    }

    /// Whether it is small and plain, holds nothing, and can have no weak reference.
    pub(super) fn is_atom(&mut self, object: &Bound<'py, PyAny>) -> bool {
        !is_container(object)
            && self.of_type(object.get_type()) == Nature::Fixed
            && !is_long_text(object)
            && !has_type(object, &self.code_type)
    }

    fn of_type(&mut self, kind: Bound<'py, PyType>) -> Nature {
        if let Some((nature, _)) = self.of_types.get(&kind.as_type_ptr()) {
            return *nature;
        }
        let adds_only_attributes = slot(&kind, ffi::Py_tp_dealloc) == self.class_dealloc
            && slot(&kind, ffi::Py_tp_finalize) == 0
            && slot(&kind, ffi::Py_tp_del) == 0;
        let base = super::object::base(&kind).filter(|_| adds_only_attributes);
        let nature = match base.map(|base| self.of_type(base)) {
            Some(Nature::Fixed | Nature::Open) => Nature::Open,
            _ => Nature::Unknown,
        };
        self.of_types.insert(kind.as_type_ptr(), (nature, kind));
        nature
    }
}

fn is_long_text(object: &Bound<'_, PyAny>) -> bool {
    (object.is_exact_instance_of::<PyString>() || object.is_exact_instance_of::<PyBytes>())
        && object.len().is_ok_and(|length| length > LONGEST_ATOM)
}

/// A view of another array will do, but not one of a mapped file or of a library's tensor.
fn holds_only_numbers(array: &Bound<'_, PyAny>) -> PyResult<bool> {
    let py = array.py();
    let base = array.getattr(pyo3::intern!(py, "base"))?;
    let dtype = array.getattr(pyo3::intern!(py, "dtype"))?;
    Ok(!dtype.getattr(pyo3::intern!(py, "hasobject"))?.is_truthy()?
        && (base.is_none() || base.get_type().is(array.get_type()) && holds_only_numbers(&base)?))
}
