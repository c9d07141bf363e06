//! Telling warm code that its constants have become immortal.
//!
//! CPython 3.14 turns each `LOAD_CONST`, as it first runs, into one of two forms. The one for a
//! mortal constant raises the count without looking. After a freeze that would copy the constant's
//! page, and as nothing lowers the count again, it would in time wrap around to zero.

use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyTuple, PyType};

use super::immortal::Immortality;

pub(super) struct ConstantLoads {
    immortality: Immortality,
    plain: u8,
    mortal: u8,
    immortal: u8,
    /// Where in a code object its instructions begin.
    offset: usize,
}

impl ConstantLoads {
    /// `None` on a version that has only one form.
    pub(super) fn find(
        immortality: Immortality,
        code_type: &Bound<'_, PyType>,
    ) -> PyResult<Option<Self>> {
        let py = code_type.py();
        if py.version_info().minor != 14 {
            return Ok(None);
        }
        let opcodes = py.import("_opcode_metadata")?;
        let opcode = |table, name| opcodes.getattr(table)?.get_item(name)?.extract::<u8>();
        Ok(Some(Self {
            immortality,
            plain: opcode("opmap", "LOAD_CONST")?,
            mortal: opcode("_specialized_opmap", "LOAD_CONST_MORTAL")?,
            immortal: opcode("_specialized_opmap", "LOAD_CONST_IMMORTAL")?,
            offset: code_type.getattr("__basicsize__")?.extract()?,
        }))
    }

    /// Leaves `code` as it is if one of its constants has stayed mortal.
    pub(super) fn make_immortal(&self, code: &Bound<'_, PyAny>) -> PyResult<()> {
        let constants = code.getattr("co_consts")?.cast_into::<PyTuple>()?;
        if !constants.iter_borrowed().all(|it| self.immortality.has(&it)) {
            return Ok(());
        }
        let running = code.getattr("_co_code_adaptive")?.cast_into::<PyBytes>()?;
        let opcodes = running.as_bytes().iter().enumerate().step_by(2);
        let mut loads = opcodes.filter(|&(_, &opcode)| opcode == self.mortal).peekable();
        if loads.peek().is_none() {
            return Ok(());
        }
        // An inline cache may hold the same byte. In the code as compiled, caches are zero.
        let compiled = code.getattr("co_code")?.cast_into::<PyBytes>()?;
        for (index, _) in loads.filter(|&(index, _)| compiled.as_bytes()[index] == self.plain) {
            // SAFETY: the instructions end the object, and `running` is a copy of them. The
            // interpreter makes this same change in place, under the GIL, while the code runs.
            unsafe { code.as_ptr().cast::<u8>().add(self.offset + index).write(self.immortal) };
        }
        Ok(())
    }
}
