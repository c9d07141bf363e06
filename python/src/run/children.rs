//! Hearing of the forks that C makes, for which Python runs no handler.

use std::ffi::{c_int, c_void};
use std::io;
use std::sync::OnceLock;

use pyo3::ffi;
use pyo3::prelude::*;

static CALLBACK: OnceLock<Py<PyAny>> = OnceLock::new();

/// Has `callback` called in the child of any fork, if and when that runs Python. Call it once.
#[pyfunction]
pub(crate) fn call_in_each_child(callback: Py<PyAny>) -> io::Result<()> {
    CALLBACK.get_or_init(|| callback);
    // SAFETY: the handler is in this library, which CPython never unloads.
    match unsafe { libc::pthread_atfork(None, None, Some(in_child)) } {
        0 => Ok(()),
        error => Err(io::Error::from_raw_os_error(error)),
    }
}

extern "C" fn in_child() {
    // SAFETY: neither call needs the GIL, and the second needs only what the first has checked.
    unsafe {
        if ffi::Py_IsInitialized() != 0 {
            ffi::Py_AddPendingCall(Some(call_back), std::ptr::null_mut());
        }
    }
}

extern "C" fn call_back(_: *mut c_void) -> c_int {
    // SAFETY: CPython makes a pending call with the GIL held.
    let py = unsafe { Python::assume_attached() };
    if let Some(Err(error)) = CALLBACK.get().map(|callback| callback.call0(py)) {
        // It may be a signal handler's, which is the program's to get.
        error.restore(py);
        return -1;
    }
    0
}
