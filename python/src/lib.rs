//! The native half of the `coldfork` Python package: the whole command line, with a WSGI host.
//!
//! - [`host`] loads the Python app, and follows its master and workers through their lives. What is
//!   easier said in Python is in the package beside this crate.
//! - [`interface`] is what the host asks of a protocol. The app has a worker's main thread, and
//!   [`io_thread`] its sockets. [`signals`] keeps each out of the other's way.
//! - [`heap`] makes objects immortal, seals the allocator's pools and times collections.
//! - [`gunicorn`] runs a gunicorn file, and gives its hooks and loggers the server's facts.
//! - [`supervisor`] leaves the interpreter behind in the one process that has no use for it.
//! - [`run`] hands `coldfork run` to the package.
//! - [`stacks`] logs where a worker was stuck.
//! - [`wsgi`] carries a request from the I/O thread to an app thread, and the response back.
//! - [`asgi`] does the same for an event loop, and for WebSockets.
//!
//! The extension keeps to the stable ABI, but for a few functions in [`heap`], so one wheel
//! serves every version.

mod asgi;
mod file_region;
mod gunicorn;
mod heap;
mod host;
mod interface;
mod io_thread;
mod mutex;
mod run;
#[allow(unsafe_code)]
mod signals;
#[allow(unsafe_code)]
mod stacks;
#[allow(unsafe_code)]
mod supervisor;
mod traceback;
mod uvicorn;
mod wsgi;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::asgi::{
        Disconnected, leave_if_forked, log_app_failure, log_cancelled_calls, log_no_lifespan,
        log_private_startup,
    };
    #[pymodule_export]
    use crate::gunicorn::{log_as_app, log_request, take_over_access_log};
    #[pymodule_export]
    use crate::heap::exports;
    #[pymodule_export]
    use crate::signals::{
        note_stop_handlers, restore_stop_handlers, stop_signals_received, was_interrupted,
    };
    #[pymodule_export]
    use crate::stacks::finish_abort;
    #[pymodule_export]
    use crate::wsgi::note_fork;

    /// Logs what the app wrote to `wsgi.errors`.
    #[pyfunction]
    fn log_error(py: Python<'_>, text: &str) {
        py.detach(|| tracing::error!("{text}"));
    }

    /// Logs what a worker will not inherit. It is a warning if there is `help` to give.
    #[pyfunction]
    #[pyo3(signature = (message, help, *, threads=None, socket=None, file=None, owner=None))]
    fn log_leftover(
        message: &str,
        help: Option<&str>,
        threads: Option<&str>,
        socket: Option<&str>,
        file: Option<&str>,
        owner: Option<&str>,
    ) {
        match help {
            Some(help) => tracing::warn!(threads, socket, file, owner, help, "{message}"),
            None => tracing::info!(threads, socket, file, owner, "{message}"),
        }
    }

    /// Keep this worker from ever becoming a master under `--refork-after`.
    ///
    /// It serves on, and another may be chosen. Called at import, it rules out every worker.
    #[pyfunction]
    fn no_refork(py: Python<'_>) {
        py.detach(coldfork::no_refork);
    }

    /// Runs the command line, and returns its exit code.
    #[pyfunction]
    fn main(py: Python<'_>, args: Vec<OsString>) -> u8 {
        let parts = coldfork::cli::PythonParts {
            host: crate::host::serve,
            readers: coldfork_config::Readers {
                gunicorn: crate::gunicorn::read,
                uvicorn: crate::uvicorn::read,
            },
            launcher: crate::run::launch,
        };
        // Without the GIL: threads that the app starts in the master keep running there.
        py.detach(|| coldfork::cli::main(args, Some(parts)))
    }
}
