//! Taking CPython through a `fork` and an exit that it does not make itself.

use pyo3::ffi;

/// An interpreter that is ready to be forked, as in the middle of `os.fork`. It holds the GIL and
/// the import lock, and is not `Send`, as only this thread may release them.
pub(crate) struct Forking(ffi::PyGILState_STATE, std::marker::PhantomData<*const ()>);

impl Forking {
    /// Runs the `before` handlers of `os.register_at_fork`.
    pub(crate) fn begin() -> Self {
        // SAFETY: an extension runs only in an initialized interpreter, and the first call takes
        // the GIL that the second needs.
        unsafe {
            let gil = ffi::PyGILState_Ensure();
            ffi::PyOS_BeforeFork();
            Self(gil, std::marker::PhantomData)
        }
    }

    /// Runs the `after_in_parent` handlers.
    pub(crate) fn end_in_parent(self) {
        // SAFETY: these undo the two calls of `begin`, on its thread.
        unsafe {
            ffi::PyOS_AfterFork_Parent();
            ffi::PyGILState_Release(self.0);
        }
    }

    /// Forgets the threads that did not survive, and runs the `after_in_child` handlers.
    pub(crate) fn end_in_child(self) {
        // SAFETY: as above, in the child's copy of that thread, which is its only one.
        unsafe {
            ffi::PyOS_AfterFork_Child();
            ffi::PyGILState_Release(self.0);
        }
    }
}

/// Frees all that the interpreter can, as a Python program does at its end. This is a worker's
/// last use of Python.
pub(crate) fn tear_down() {
    // SAFETY: a worker leaves by `_exit`, so the Python frames below this one are never returned
    // to, as with `Py_Exit`. PyO3 refuses to attach from now on, and only queues what is dropped.
    unsafe {
        ffi::PyGILState_Ensure();
        ffi::Py_FinalizeEx();
    }
}
