//! Telling running functions that their variables have become immortal.
//!
//! From 3.14 a variable says in its pointer's low bit whether to count references to its value,
//! and that is decided when it is assigned. One from before the freeze would go on raising the
//! count, as `LOAD_CONST_MORTAL` does: see [`super::bytecode`].

use pyo3::prelude::*;

use super::immortal::Immortality;

/// Assigns each variable of a function's `frame` its own value again. No bytecode runs meanwhile,
/// so no other thread can see a variable without it.
pub(super) fn reassign(immortality: Immortality, frame: &Bound<'_, PyAny>) -> PyResult<()> {
    let variables = frame.getattr("f_locals")?;
    for pair in variables.call_method0("items")?.try_iter()? {
        let (name, value): (Bound<'_, PyAny>, Bound<'_, PyAny>) = pair?.extract()?;
        if immortality.has(&value) {
            // Assigning the same value would be skipped.
            variables.set_item(&name, frame.py().None())?;
            variables.set_item(&name, value)?;
        }
    }
    Ok(())
}
