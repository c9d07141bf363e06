//! CPython's heap: the parts of a freeze that Python cannot do, and what its collector has done.
//!
//! - [`walk`] finds every object. It makes each one [`immortal`], moves it to the [`permanent`]
//!   list, and does now what CPython would write at its [`first_use`].
//! - Where the program may still drop them, a [`survey`] first chooses objects by their [`nature`].
//!   The rest can be [`hidden`] from the collector until they are garbage.
//! - [`frames`] and [`bytecode`] tell running and warm code that those objects are immortal.
//! - [`pools`] and [`malloc`] seal the gaps between them, and [`huge_pages`] speeds reading them.
//! - [`free_pools`] gives back the pages that hold no object.
//! - [`search`] finds objects without writing to any, in the [`generations`] too.
//! - [`hot_code`] moves the code that runs.

mod addresses;
#[allow(unsafe_code)]
mod bytecode;
pub(crate) mod collector;
#[allow(unsafe_code)]
mod first_use;
#[allow(unsafe_code)]
mod frames;
#[allow(unsafe_code)]
pub(crate) mod free_pools;
#[allow(unsafe_code)]
mod generations;
#[allow(unsafe_code)]
mod hidden;
#[allow(unsafe_code)]
mod hot_code;
#[allow(unsafe_code)]
pub(crate) mod huge_pages;
#[allow(unsafe_code)]
mod immortal;
#[allow(unsafe_code)]
mod malloc;
mod nature;
#[allow(unsafe_code)]
mod object;
#[allow(unsafe_code)]
mod permanent;
#[allow(unsafe_code)]
mod pools;
mod search;
mod survey;
mod walk;

use std::ops::Range;

/// What `coldfork._freeze` calls.
#[pyo3::pymodule(name = "heap", submodule)]
pub(crate) mod exports {
    #[pymodule_export]
    use super::frames::variable;
    #[pymodule_export]
    use super::hidden::{GarbageSearch, hide, reveal, reveal_garbage};
    #[pymodule_export]
    use super::hot_code::{code_held_as_data, swap_code};
    #[pymodule_export]
    use super::immortal::immortal_refusal;
    #[pymodule_export]
    use super::malloc::seal_malloc;
    #[pymodule_export]
    use super::object::finalize;
    #[pymodule_export]
    use super::permanent::immortal_count;
    #[pymodule_export]
    use super::pools::seal_pools;
    #[pymodule_export]
    use super::search::{immortals_in_use, select};
    #[pymodule_export]
    use super::walk::immortalize;
}

/// The private anonymous mappings of this process. Objects lie both in the small-object
/// allocator's arenas and in `malloc`'s, and neither lists its own.
pub(crate) fn pages() -> Vec<Range<usize>> {
    // From 3.15 CPython may name its arenas, as `[anon:cpython:pymalloc]`.
    let is_anonymous = |path: &str| matches!(path, "" | "[heap]") || path.starts_with("[anon:");
    (coldfork_probe::own_mappings().into_iter())
        .filter(|it| it.writable && !it.executable && !it.shared && is_anonymous(&it.path))
        .map(|it| it.range.start as usize..it.range.end as usize)
        .collect()
}
