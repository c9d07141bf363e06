//! Finding every object, to make it immortal.
//!
//! The containers that the collector tracks join the permanent list, which is then scanned from its
//! start. So a later freeze also finds what an earlier one's containers have come to hold, and it
//! only reads them.

use std::collections::HashSet;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple, PyType};

use super::bytecode::ConstantLoads;
use super::first_use::FirstUse;
use super::frames;
use super::immortal::Immortality;
use super::object::{descends_from, for_each_referent, is_container, is_tracked, tracked};
use super::permanent::{self, Cursor};

/// Each type that holds a suspended frame, and the attribute that gives it.
const SUSPENDED: [(&str, &str); 3] = [
    ("GeneratorType", "gi_frame"),
    ("CoroutineType", "cr_frame"),
    ("AsyncGeneratorType", "ag_frame"),
];

/// Makes immortal the objects that the collector tracks, those in `held`, and all that they reach,
/// but for those in `spared`. `members` lists the hidden references of an instance of an `opaque`
/// type, and `frames` are those of the running functions. Returns how many objects were mortal.
#[pyfunction]
pub(super) fn immortalize<'py>(
    held: &Bound<'py, PyList>,
    frames: &Bound<'py, PyList>,
    spared: &Bound<'py, PyList>,
    opaque: &Bound<'py, PyList>,
    members: &Bound<'py, PyAny>,
) -> PyResult<usize> {
    let py = held.py();
    let arguments = [held, frames, spared, opaque].map(Bound::as_ptr);
    let left_alone = spared.iter().map(|object| object.as_ptr()).chain(arguments).collect();
    let mut walk = Walk::new(py, opaque.extract()?, left_alone)?;

    for object in tracked(py)? {
        walk.take_tracked(&object);
    }
    held.iter().for_each(|object| walk.visit(&object));
    spared.iter().for_each(|object| walk.look_into(&object));
    walk.run(members)?;
    walk.tell_the_interpreter(frames)?;
    Ok(walk.made_immortal)
}

struct Walk<'py> {
    immortality: Immortality,
    first_use: FirstUse,
    code_type: Bound<'py, PyType>,
    frame_type: Bound<'py, PyAny>,
    suspended_types: Vec<(Bound<'py, PyAny>, &'static str)>,
    opaque_types: Vec<Bound<'py, PyType>>,
    spared: HashSet<*mut ffi::PyObject>,

    /// Containers outside the permanent list that are yet to be looked into.
    untracked: Vec<Bound<'py, PyAny>>,
    /// Instances of the opaque types whose members are yet to be asked for.
    opaque: Vec<Bound<'py, PyAny>>,
    /// Objects of those two kinds that were immortal when met. They may have changed since they
    /// became so, and need one look.
    revisited: HashSet<*mut ffi::PyObject>,

    new_code: Vec<Bound<'py, PyAny>>,
    new_suspended: Vec<(Bound<'py, PyAny>, &'static str)>,
    made_immortal: usize,
}

impl<'py> Walk<'py> {
    fn new(
        py: Python<'py>,
        opaque_types: Vec<Bound<'py, PyType>>,
        spared: HashSet<*mut ffi::PyObject>,
    ) -> PyResult<Self> {
        let types = py.import("types")?;
        let suspended = SUSPENDED.iter().map(|&(name, frame)| Ok((types.getattr(name)?, frame)));
        Ok(Self {
            immortality: Immortality::require(py)?,
            first_use: FirstUse::new(py),
            code_type: types.getattr("CodeType")?.cast_into()?,
            frame_type: types.getattr("FrameType")?,
            suspended_types: suspended.collect::<PyResult<_>>()?,
            opaque_types,
            spared,
            untracked: Vec::new(),
            opaque: Vec::new(),
            revisited: HashSet::new(),
            new_code: Vec::new(),
            new_suspended: Vec::new(),
            made_immortal: 0,
        })
    }

    fn take_tracked(&mut self, object: &Bound<'py, PyAny>) {
        if self.immortality.has(object) {
            permanent::adopt(self.immortality, object);
        } else if object.is_exact_instance_of::<PyTuple>() || self.is_frame(object) {
            // A tuple that nothing refers to may be half built, as in `tuple(generator)`, and can
            // only be resized while its count is one.
            self.look_into(object);
        } else {
            self.visit(object);
        }
    }

    fn run(&mut self, members: &Bound<'py, PyAny>) -> PyResult<()> {
        let mut permanent = Cursor::at_start(members.py());
        loop {
            if let Some(container) = self.untracked.pop().or_else(|| permanent.next()) {
                self.look_into(&container);
            } else if let Some(holder) = self.opaque.pop() {
                if let Ok(class) = holder.cast::<PyType>() {
                    self.first_use.tag(class);
                }
                for member in members.call1((holder,))?.try_iter()? {
                    self.visit(&member?);
                }
            } else {
                return Ok(());
            }
        }
    }

    fn look_into(&mut self, container: &Bound<'py, PyAny>) {
        for_each_referent(container, |object| self.visit(object));
    }

    fn visit(&mut self, object: &Bound<'py, PyAny>) {
        if self.immortality.has(object) {
            self.revisit(object);
        // An immortal frame would keep its function's variables when it returns, and with them
        // objects made after the freeze.
        } else if !(self.is_frame(object) || self.spared.contains(&object.as_ptr())) {
            self.take(object);
        }
    }

    fn take(&mut self, object: &Bound<'py, PyAny>) {
        self.immortality.confer(object);
        self.made_immortal += 1;
        self.first_use.hash(object);
        if !permanent::adopt(self.immortality, object) && is_container(object) {
            self.untracked.push(object.clone());
        }
        if self.is_opaque(object) {
            self.opaque.push(object.clone());
        }
        let kind = object.get_type_ptr().cast();
        if kind == self.code_type.as_ptr() {
            self.new_code.push(object.clone());
        } else if let Some(it) = self.suspended_types.iter().find(|it| it.0.as_ptr() == kind) {
            self.new_suspended.push((object.clone(), it.1));
        }
    }

    fn revisit(&mut self, object: &Bound<'py, PyAny>) {
        if object.is_exact_instance_of::<PyTuple>() || object.is_exact_instance(&self.code_type) {
            return;
        }
        let (untracked, opaque) =
            (is_container(object) && !is_tracked(object), self.is_opaque(object));
        if (untracked || opaque) && self.revisited.insert(object.as_ptr()) {
            self.untracked.extend(untracked.then(|| object.clone()));
            self.opaque.extend(opaque.then(|| object.clone()));
        }
    }

    fn is_frame(&self, object: &Bound<'py, PyAny>) -> bool {
        object.is_exact_instance(&self.frame_type)
    }

    fn is_opaque(&self, object: &Bound<'py, PyAny>) -> bool {
        self.opaque_types.iter().any(|base| descends_from(object, base))
    }

    /// From 3.14 the interpreter remembers which objects were mortal when it last looked.
    fn tell_the_interpreter(&self, running: &Bound<'py, PyList>) -> PyResult<()> {
        if let Some(loads) = ConstantLoads::find(self.immortality, &self.code_type)? {
            self.new_code.iter().try_for_each(|code| loads.make_immortal(code))?;
        }
        if running.py().version_info() >= (3, 14) {
            let suspended = self.new_suspended.iter().map(|(owner, frame)| owner.getattr(*frame));
            for frame in running.iter().map(Ok).chain(suspended) {
                match frame? {
                    finished if finished.is_none() => {}
                    frame => frames::reassign(self.immortality, &frame)?,
                }
            }
        }
        Ok(())
    }
}
