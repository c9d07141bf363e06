//! A WSGI app as the host sees it.

use std::sync::Arc;

use coldfork_config::python::Options;
use http::{StatusCode, Uri};
use pyo3::prelude::*;

use super::call::Application;
use super::front::Front;
use super::handoff::Handoff;
use crate::interface::Interface;
use crate::io_thread::IoThread;

pub(crate) struct Wsgi {
    application: Arc<Application>,
    threads: usize,
    long_requests: bool,
}

impl Wsgi {
    /// If the server `logs_to_file`, so does `wsgi.errors`.
    pub(crate) fn new(
        callable: Bound<'_, PyAny>,
        options: &Options,
        logs_to_file: bool,
    ) -> PyResult<Self> {
        let py = callable.py();
        let errors = match logs_to_file {
            true => py.import("coldfork._wsgi.errors")?.call_method0("log_stream")?,
            false => py.import("sys")?.getattr("stderr")?,
        };
        // Now, so that workers share it.
        py.import("coldfork._wsgi.threads")?;
        let application = Application::new(callable, &errors, options)?;
        Ok(Self {
            application,
            threads: options.threads.into(),
            long_requests: options.long_requests,
        })
    }
}

impl Interface for Wsgi {
    fn warm_up(&self, py: Python<'_>, target: &Uri) -> PyResult<StatusCode> {
        self.application.warm_up(py, target)
    }

    fn serve(&self, py: Python<'_>, io: &mut IoThread) -> PyResult<()> {
        let handoff = Handoff::new(self.threads, io.siblings())?;
        let threads = py.import("coldfork._wsgi.threads")?;
        let loops = self.application.threads(&handoff).into_pyobject(py)?;
        py.import("coldfork._host.refork.steps")?.call_method0("before_serving")?;
        threads.call_method0("provide_event_loop")?;
        let others = threads.call_method1("start_others", (&loops,))?;
        io.start(Front::new(handoff.clone(), self.long_requests), move || handoff.close())?;
        threads.call_method1("run_first", (loops.get_item(0)?, others)).map(drop)
    }
}
