//! Finding every object, to make it immortal.
//!
//! The containers that the collector tracks join the permanent list, which is then scanned from its
//! start. So a later freeze also finds what an earlier one's containers have come to hold, and it
//! only reads them.

use std::collections::BTreeSet;

use pyo3::ffi;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyTuple, PyType};

use super::addresses::Addresses;
use super::bytecode::ConstantLoads;
use super::first_use::FirstUse;
use super::frames;
use super::immortal::Immortality;
use super::nature::{Nature, Natures, PlainTypes};
use super::object::{
    descends_from, for_each_referent, has_type, is_container, is_scalar, is_tracked, tracked,
};
use super::permanent::{self, Cursor};
use super::survey::{Survey, may_be_unfinished};

/// Each type that holds a suspended frame, and the attribute that gives it.
const SUSPENDED: [(&str, &str); 3] = [
    ("GeneratorType", "gi_frame"),
    ("CoroutineType", "cr_frame"),
    ("AsyncGeneratorType", "ag_frame"),
];

/// Bounds the recursion for a constant that no survey has seen.
const DEEPEST_CONSTANT: u8 = 32;

/// What a walk needs to know of a program that may still drop what it has. The fields are
/// explained in `coldfork._freeze.plain`.
#[derive(FromPyObject)]
pub(super) struct Caution<'py> {
    finished: Vec<Bound<'py, PyAny>>,
    unfinished: Vec<Bound<'py, PyAny>>,
    definitions: Bound<'py, PyAny>,
    types: PlainTypes<'py>,
}

/// Makes immortal the objects that the collector tracks, those in `held`, and all that they reach,
/// or with `caution` only those that are safe to keep. `members` lists the hidden references of an
/// instance of an `opaque` type, and `frames` are those of the running functions. Returns how many
/// objects were mortal.
#[pyfunction]
pub(super) fn immortalize<'py>(
    held: &Bound<'py, PyList>,
    frames: &Bound<'py, PyList>,
    opaque: &Bound<'py, PyList>,
    members: &Bound<'py, PyAny>,
    caution: Option<Caution<'py>>,
) -> PyResult<usize> {
    let py = held.py();
    let mut walk = Walk::new(py, opaque.extract()?)?;
    if let Some(Caution { finished, unfinished, definitions, types }) = caution {
        if !finished.is_empty() {
            walk.spared = unfinished.iter().map(Bound::as_ptr).collect();
            finished.iter().for_each(|module| walk.visit(module));
            walk.run(members)?;
            walk.spared.clear();
        }
        walk.take_plain(definitions.call0()?.extract()?, Natures::new(py, types)?)?;
    } else {
        walk.spared = [held, frames, opaque].map(Bound::as_ptr).into();
        tracked(py)?.iter().for_each(|object| walk.take_tracked(&object));
    }
    held.iter().for_each(|object| walk.visit(&object));
    walk.run(members)?;
    walk.permanent.note_length();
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
    spared: BTreeSet<*mut ffi::PyObject>,
    /// Once a survey has chosen, only constants are taken. With those that have been considered.
    only_constants: Option<(Natures<'py>, Addresses)>,

    permanent: Cursor<'py>,
    /// Containers outside the permanent list that are yet to be looked into.
    untracked: Vec<Bound<'py, PyAny>>,
    /// Instances of the opaque types whose members are yet to be asked for.
    opaque: Vec<Bound<'py, PyAny>>,
    /// Objects of those two kinds that were met and not taken. Each needs one look, as even an
    /// immortal one may have changed.
    revisited: Addresses,

    new_code: Vec<Bound<'py, PyAny>>,
    suspended: Vec<(Bound<'py, PyAny>, &'static str)>,
    made_immortal: usize,
}

impl<'py> Walk<'py> {
    fn new(py: Python<'py>, opaque_types: Vec<Bound<'py, PyType>>) -> PyResult<Self> {
        let types = py.import("types")?;
        let suspended = SUSPENDED.iter().map(|&(name, frame)| Ok((types.getattr(name)?, frame)));
        Ok(Self {
            immortality: Immortality::require(py)?,
            first_use: FirstUse::new(py),
            code_type: types.getattr("CodeType")?.cast_into()?,
            frame_type: types.getattr("FrameType")?,
            suspended_types: suspended.collect::<PyResult<_>>()?,
            opaque_types,
            spared: BTreeSet::new(),
            only_constants: None,
            permanent: Cursor::at_start(py),
            untracked: Vec::new(),
            opaque: Vec::new(),
            revisited: Addresses::default(),
            new_code: Vec::new(),
            suspended: Vec::new(),
            made_immortal: 0,
        })
    }

    fn take_tracked(&mut self, object: &Bound<'py, PyAny>) {
        if self.immortality.has(object) {
            permanent::adopt(self.immortality, object);
        } else if may_be_unfinished(object) || self.is_frame(object) {
            self.look_into(object);
        } else {
            self.visit(object);
        }
    }

    /// Takes the `definitions` but not what they hold, and then what a survey chooses.
    fn take_plain(
        &mut self,
        definitions: Vec<Bound<'py, PyAny>>,
        mut natures: Natures<'py>,
    ) -> PyResult<()> {
        definitions.iter().for_each(|object| self.visit(object));
        let survey =
            Survey::take(self.code_type.py(), self.immortality, &mut natures, &definitions)?;
        survey.verdicts().filter(|it| it.1).for_each(|(object, _)| self.take(object));
        self.only_constants = Some((natures, Addresses::default()));
        for (object, _) in survey.verdicts().filter(|it| !it.1) {
            self.look_into(object);
        }
        Ok(())
    }

    fn run(&mut self, members: &Bound<'py, PyAny>) -> PyResult<()> {
        loop {
            if let Some(container) = self.untracked.pop().or_else(|| self.permanent.next()) {
                // An earlier freeze may have taken one that is spared now.
                if !self.spared.contains(&container.as_ptr()) {
                    self.look_into(&container);
                }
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
        if let Some(it) = self.suspended_types.iter().find(|it| has_type(container, &it.0)) {
            self.suspended.push((container.clone(), it.1));
        }
    }

    fn visit(&mut self, object: &Bound<'py, PyAny>) {
        if self.immortality.has(object) {
            self.revisit(object);
        } else if self.only_constants.is_some() {
            if !self.take_constant(object, DEEPEST_CONSTANT) {
                self.revisit(object);
            }
        // An immortal frame would keep its function's variables when it returns, and with them
        // objects made after the freeze.
        } else if !(self.is_frame(object) || self.spared.contains(&object.as_ptr())) {
            self.take(object);
        }
    }

    /// Takes `object` if it is fixed, and all that it holds is immortal or can be taken likewise.
    /// Returns whether it is immortal now.
    fn take_constant(&mut self, object: &Bound<'py, PyAny>, depth: u8) -> bool {
        let Some((natures, considered)) = &mut self.only_constants else { return false };
        if self.immortality.has(object) {
            return true;
        }
        let mut is_constant = natures.is_atom(object);
        if !is_constant && considered.insert(object) && natures.of(object) == Nature::Fixed {
            is_constant = depth > 0;
            for_each_referent(object, |it| {
                is_constant = is_constant && self.take_constant(it, depth - 1)
            });
        }
        if is_constant {
            self.take(object);
        }
        is_constant
    }

    fn take(&mut self, object: &Bound<'py, PyAny>) {
        self.immortality.confer(object);
        self.made_immortal += 1;
        self.first_use.hash(object);
        if is_scalar(object) {
            return;
        }
        if !permanent::adopt(self.immortality, object) && is_container(object) {
            self.untracked.push(object.clone());
        }
        if self.is_opaque(object) {
            self.opaque.push(object.clone());
        }
        if has_type(object, &self.code_type) {
            self.new_code.push(object.clone());
        }
    }

    fn revisit(&mut self, object: &Bound<'py, PyAny>) {
        if is_scalar(object)
            || object.is_exact_instance_of::<PyTuple>()
            || has_type(object, &self.code_type)
        {
            return;
        }
        let (untracked, opaque) =
            (is_container(object) && !is_tracked(object), self.is_opaque(object));
        if (untracked || opaque) && self.revisited.insert(object) {
            self.untracked.extend(untracked.then(|| object.clone()));
            self.opaque.extend(opaque.then(|| object.clone()));
        }
    }

    fn is_frame(&self, object: &Bound<'py, PyAny>) -> bool {
        has_type(object, &self.frame_type)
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
            let suspended = self.suspended.iter().map(|(owner, frame)| owner.getattr(*frame));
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
