//! Reading the collector's lists in place.
//!
//! `gc.get_objects` raises every count. After a fork that copies each page that has a container.

use std::ptr::with_exposed_provenance_mut;

use pyo3::prelude::*;
use pyo3::types::PyList;

use super::immortal::Immortality;
use super::object::tracked;
use super::permanent::{FLAGS, Links};

/// They lie side by side, from the youngest. Each is a list's head, a threshold and a count.
const GENERATIONS: usize = 3;
const GENERATION: usize = size_of::<Links>() + 2 * size_of::<std::ffi::c_int>();

/// Calls `each` on what `gc.get_objects` would give. As for `for_each_referent`, it must run no
/// Python code, and neither make nor free a container.
pub(super) fn for_each_tracked<'py>(
    py: Python<'py>,
    mut each: impl FnMut(&Bound<'py, PyAny>),
) -> PyResult<()> {
    if Immortality::require(py).is_err() {
        tracked(py)?.iter().for_each(|object| each(&object));
        return Ok(());
    }
    // SAFETY: a version that has `Immortality` has these lists, and the GIL keeps them as they are.
    // A new container is the last of the youngest, so it leads to that head. Every other member of
    // a ring is a live object. Some builds align the heads to only four bytes.
    unsafe {
        let next = |links| with_exposed_provenance_mut::<usize>(links).read_unaligned() & !FLAGS;
        let youngest = next(PyList::empty(py).as_ptr().expose_provenance() - size_of::<Links>());
        for head in (0..GENERATIONS).map(|it| youngest + it * GENERATION) {
            let mut links = next(head);
            while links != head {
                each(&Borrowed::from_ptr(
                    py,
                    with_exposed_provenance_mut(links + size_of::<Links>()),
                ));
                links = next(links);
            }
        }
    }
    Ok(())
}
