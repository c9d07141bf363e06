//! A WSGI app as the host sees it.

use std::sync::Arc;

use pyo3::prelude::*;

use super::call::Application;
use super::front::Front;
use super::green::GreenDispatcher;
use super::handoff::Handoff;
use crate::host::options::{Options, Target};
use crate::io_thread::IoThread;

/// The server's side of WSGI, for `coldfork._wsgi.application`.
#[pyclass(frozen, module = "coldfork._native")]
pub(crate) struct Wsgi {
    application: Arc<Application>,
    threads: usize,
    greenlets: u32,
    long_requests: bool,
}

#[pymethods]
impl Wsgi {
    #[new]
    #[pyo3(signature = (app, options, *, errors, file_wrapper))]
    fn new(
        app: Bound<'_, PyAny>,
        options: &Options,
        errors: &Bound<'_, PyAny>,
        file_wrapper: Bound<'_, PyAny>,
    ) -> PyResult<Self> {
        let flags = &options.flags;
        let application = Application::new(app, errors, file_wrapper, flags)?;
        let (threads, greenlets) = (flags.threads.into(), flags.greenlets);
        Ok(Self { application, threads, greenlets, long_requests: flags.long_requests })
    }

    /// Makes a GET with no client, and returns its status.
    fn warm_up(&self, py: Python<'_>, target: Target) -> PyResult<u16> {
        Ok(self.application.warm_up(py, &target.0)?.as_u16())
    }

    /// Gives `start_threads` a loop for each app thread, then starts `io`. Returns what that did.
    fn start<'py>(
        &self,
        io: &IoThread,
        start_threads: &Bound<'py, PyAny>,
    ) -> PyResult<Bound<'py, PyAny>> {
        let handoff = Handoff::new(self.threads, io.siblings(), io.baton.clone());
        let started = start_threads.call1((self.application.threads(&handoff),))?;
        io.start(Front::new(handoff.clone(), self.long_requests), None, move || handoff.close())?;
        Ok(started)
    }

    /// Starts `io`, and returns the hub's end of the bridge to it.
    fn start_on_gevent(&self, io: &IoThread) -> PyResult<GreenDispatcher> {
        GreenDispatcher::start(self.application.clone(), io, self.greenlets)
    }
}
