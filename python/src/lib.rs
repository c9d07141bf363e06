//! The native half of the `coldfork` Python package: the whole command line, and the protocols.
//!
//! - [`host`] gives the package beside this crate the steps of a master and of a worker.
//! - The app has a worker's main thread, and does the I/O there when it is free. [`io_thread`] does
//!   it otherwise, [`baton`] says whose turn it is, and [`signals`] keeps them out of each other's way.
//!   [`vigil`] keeps the main thread awake between requests that come close together.
//! - [`carry`] takes the app's threads, and the descriptors between them, through a fork.
//! - [`heap`] makes objects immortal, seals the allocator's pools and times collections.
//! - [`gunicorn`] runs a gunicorn file, and gives its hooks and loggers the server's facts.
//! - [`supervisor`] leaves the interpreter behind in the one process that has no use for it.
//! - [`run`] hands `coldfork run` to the package.
//! - [`stacks`] logs where a worker was stuck.
//! - [`wsgi`] carries a request from its connection to an app thread, and the response back.
//! - [`asgi`] does the same for an event loop, and for WebSockets.
//! - [`http`](mod@crate::http) has what those two share, and [`forked`] ends a child that a request forks.
//! - [`bridge`] is how an event loop, asyncio's or gevent's, and the connections get each other to run.
//!
//! The extension keeps to the stable ABI, but for a few functions in [`heap`], so one wheel
//! serves every version.

mod asgi;
mod baton;
mod bridge;
mod carry;
mod forked;
mod gunicorn;
mod heap;
mod host;
mod http;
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
mod vigil;
mod wsgi;

#[pyo3::pymodule(gil_used = true)]
mod _native {
    use std::ffi::OsString;

    use pyo3::prelude::*;

    #[pymodule_export]
    use crate::asgi::{
        Asgi, Disconnected, leave_if_forked, log_app_failure, log_cancelled_calls, log_no_lifespan,
        log_private_startup,
    };
    #[pymodule_export]
    use crate::carry::exports as carry;
    #[pymodule_export]
    use crate::forked::note_fork;
    #[pymodule_export]
    use crate::gunicorn::{gunicorn_settings, log_as_app, log_request, take_over_access_log};
    #[pymodule_export]
    use crate::heap::{collector::CollectionTimer, exports};
    #[pymodule_export]
    use crate::host::{
        interpreter::{fork_spare, run_native_fork_handlers},
        log::{log_error, log_failed_warm_up, log_freeze, log_info, log_warning},
        options::Options,
        process::{Duty, Process},
        tripwire::{set_tripwire, watch_events},
    };
    #[pymodule_export]
    use crate::io_thread::IoThread;
    #[pymodule_export]
    use crate::run::children::call_in_each_child;
    #[pymodule_export]
    use crate::signals::{
        note_stop_handlers, restore_stop_handlers, stop_signals_received, was_interrupted,
        withdraw_stop_handlers,
    };
    #[pymodule_export]
    use crate::stacks::finish_abort;
    #[pymodule_export]
    use crate::wsgi::Wsgi;

    /// Keep this worker from ever becoming a master under `--refork-after`.
    ///
    /// It serves on, and another may be chosen. Called at import, it rules out every worker.
    #[pyfunction]
    fn no_refork(py: Python<'_>) {
        py.detach(coldfork::no_refork);
    }

    /// The same, for a cause that the host has found.
    #[pyfunction]
    fn rule_out_reforks(py: Python<'_>, cause: &str) {
        py.detach(|| coldfork_master::rule_out_reforks(cause));
    }

    /// The first such cause.
    #[pyfunction]
    fn reforks_ruled_out_by() -> Option<&'static str> {
        coldfork_master::ruled_out_by()
    }

    /// See [`coldfork_master::line_to_keeper`].
    #[pyfunction]
    fn line_to_keeper() -> Option<[i32; 3]> {
        coldfork_master::line_to_keeper()
    }

    /// See [`coldfork_master::assume_role`].
    #[pyfunction]
    fn assume_role(channel: i32, lifeline: i32) {
        coldfork_master::assume_role(channel, lifeline);
    }

    /// Runs the command line, and returns its exit code. A fork of the keeper has its `host` already.
    #[pyfunction]
    fn main(py: Python<'_>, args: Vec<OsString>, host: Option<crate::host::Host>) -> u8 {
        host.into_iter().for_each(crate::host::set);
        let parts = coldfork::cli::PythonParts {
            host: crate::host::serve,
            readers: coldfork_config::Readers {
                gunicorn: crate::gunicorn::read,
                uvicorn: crate::uvicorn::read,
            },
            launcher: crate::run::launch,
        };
        py.detach(|| coldfork::cli::main(args, Some(parts)))
    }
}
