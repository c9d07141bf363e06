//! Why one stack made a page private, judged by its functions and by where it wrote.

use super::pattern::Pattern;
use super::symbols::Symbols;
use crate::verdict::{Cause, Runtime};

/// How a fault added to the private memory of a process that shares pages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Growth {
    Copy,
    /// The first use of an address since the fork. Memory that is freed and used again counts once.
    NewPage,
}

/// How the functions that load code begin, in CPython, Ruby and PHP.
const LOADERS: [&str; 9] = [
    "PyImport_",
    "py::_find_and_load",
    "py::_call_with_frames_removed",
    "PyMarshal_Read",
    "rb_require",
    "rb_f_require",
    "require_internal",
    "compile_file",
    "zend_compile",
];

/// How collectors' functions begin. A stripped CPython shows only that it was `HandlePending`.
const COLLECTORS: [&str; 16] = [
    "_Py_HandlePending",
    "_Py_RunGC",
    "_PyGC_Collect",
    "PyGC_Collect",
    "deduce_unreachable",
    "gc_collect",
    "gc_compact",
    "gc_mark",
    "gc_start",
    "gc_sweep",
    "garbage_collect",
    "rb_gc_mark",
    "rb_gc_start",
    "rb_gc_impl_mark",
    "zend_gc_collect",
    "GC_mark",
];

/// Stands for a function of Ruby's collector that has no name.
const RUBY_COLLECTOR: &str = "gc.c";

/// A frame further out than this says little about what the innermost one is doing.
const NEAR: usize = 12;

/// What a function without a name can be taken for. The functions of one source file lie together,
/// and Ruby's collector exports some of its own every few kilobytes.
pub(super) fn by_neighbours(symbols: &Symbols, address: u64) -> Option<&'static str> {
    let is_collectors = |name: &&str| begins(&["rb_gc", "rb_objspace_"], name);
    let sides = symbols.neighbours(address, 6);
    sides.iter().all(|side| side.iter().any(is_collectors)).then_some(RUBY_COLLECTOR)
}

pub(super) fn is_loader(name: &str) -> bool {
    begins(&LOADERS, name)
}

/// `names` has the innermost frame first, and `None` for a function that has no name.
pub(super) fn of(
    growth: Growth,
    names: &[Option<&str>],
    pattern: Option<Pattern>,
    runtime: Runtime,
) -> Cause {
    let is_loading = names.iter().flatten().any(|name| is_loader(name));
    if growth == Growth::NewPage {
        return if is_loading { Cause::NotPreloaded } else { Cause::NewMemory };
    }
    // A finalizer that a collection calls is the program's own code again.
    let is_native = |name: &&&str| !begins(&["_PyEval_EvalFrame", "py::"], name);
    let mut near = names.iter().take(NEAR).flatten().take_while(is_native);
    let nearest = names.iter().take(3).flatten().next().copied().unwrap_or_default();
    let is_storing = names.iter().take(5).flatten().next().is_some_and(|name| stores(name));
    if near.any(|name| begins(&COLLECTORS, name))
        || nearest == RUBY_COLLECTOR
        || nearest.contains("::collector::")
    {
        return Cause::Collector;
    }
    match (runtime, pattern) {
        _ if allocates(nearest) => Cause::Allocator,
        (_, Some(Pattern::Sweep)) => Cause::Rewritten,
        (Runtime::CPython, Some(Pattern::Pools)) => Cause::Allocator,
        (_, Some(Pattern::SweepOrCounts)) if stores(nearest) => Cause::Rewritten,
        (Runtime::CPython, Some(Pattern::Counts | Pattern::SweepOrCounts)) => {
            Cause::ReferenceCounts
        }
        // With a name, the collector would have been known by it.
        (Runtime::CPython, Some(Pattern::Links)) if names[0].is_none() && !stores(nearest) => {
            Cause::Collector
        }
        _ if is_loading => Cause::NotPreloaded,
        (Runtime::CPython, _) => Cause::Rewritten,
        _ if is_storing => Cause::Rewritten,
        _ => Cause::Unclear,
    }
}

fn begins(starts: &[&str], name: &str) -> bool {
    starts.iter().any(|start| name.starts_with(start))
}

fn allocates(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    name.contains("alloc") && !name.contains("dealloc")
        || name.contains("newobj")
        || ["free", "_new", "_newvar"].iter().any(|end| name.ends_with(end))
}

fn stores(name: &str) -> bool {
    let setters = ["SetItem", "SetAttr", "hash_aset", "ary_store", "ivar_set", "hash_update"];
    ["memcpy", "memmove", "memset"].iter().chain(&setters).any(|part| name.contains(part))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of_copy(stack: &str, pattern: Pattern, runtime: Runtime) -> Cause {
        let names = Vec::from_iter(stack.split(' ').map(|name| (name != "?").then_some(name)));
        of(Growth::Copy, &names, Some(pattern), runtime)
    }

    #[test]
    fn names_come_before_addresses_and_a_doubt_is_owned() {
        use {Pattern::*, Runtime::*};
        for (stack, pattern, runtime, cause) in [
            ("? ? _PyEval_EvalFrameDefault", Links, CPython, Cause::Collector),
            ("? PyDict_SetItem", Links, CPython, Cause::Rewritten),
            ("? _Py_Dealloc", Counts, CPython, Cause::ReferenceCounts),
            ("? PyUnicode_New", Counts, CPython, Cause::Allocator),
            ("_PyEval_EvalFrameDefault gc_collect", Counts, CPython, Cause::ReferenceCounts),
            ("? ? rb_gc_mark_vm_stack_values", Scattered, Ruby, Cause::Collector),
            ("gc.c gc.c rb_wb_protected_newobj_of", Scattered, Ruby, Cause::Collector),
            ("? ? ? rb_hash_aset", Scattered, Ruby, Cause::Rewritten),
            ("? PyImport_Import", Counts, CPython, Cause::ReferenceCounts),
            ("_emalloc_56", Scattered, Php, Cause::Allocator),
            ("fill main", Sweep, Other, Cause::Rewritten),
            ("lookup main", Counts, Other, Cause::Unclear),
        ] {
            assert_eq!(of_copy(stack, pattern, runtime), cause, "{stack}");
        }
    }
}
