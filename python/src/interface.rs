//! What the host asks of a way to call a Python app, such as WSGI.

use http::{StatusCode, Uri};
use pyo3::prelude::*;

use crate::io_thread::IoThread;

/// An imported app, with the server's side of its protocol. Each method runs on the main thread.
pub(crate) trait Interface {
    /// Runs once after the import, before any warm-up.
    fn before_warm_up(&self, _py: Python<'_>) -> PyResult<()> {
        Ok(())
    }

    /// Makes a GET with no client, and returns its status.
    fn warm_up(&self, py: Python<'_>, target: &Uri) -> PyResult<StatusCode>;

    /// Runs once after the warm-up. Give up here what a fork could not carry over.
    fn after_warm_up(&self, _py: Python<'_>) -> PyResult<()> {
        Ok(())
    }

    /// Serves in a worker: starts `io`, and answers what it brings until it has ended. An error
    /// before the start fails the worker. No thread of the interface's is left on return, so that
    /// the process can be forked, and serve again.
    fn serve(&self, py: Python<'_>, io: &mut IoThread) -> PyResult<()>;
}
