//! ASGI 3, between a worker's connections and the app's event loop on the main thread.
//!
//! A connection needs no GIL, and runs on whichever thread has the [baton](crate::baton):
//!
//! ```text
//! connection                                        event loop
//!
//! http::exchange       ── a new call ─▶ bridge ─▶   dispatcher ─▶ scope ─▶ the app's task
//! websocket::session                                                          │ receive, send
//!          ▲                                                                  ▼
//!          └────────── bodies and messages ─ link ─▶ http::channel, websocket::channel
//! ```
//!
//! The loop, the tasks and the lifespan are in Python, in `coldfork/_asgi/`.

mod dispatcher;
mod http;
mod interface;
mod link;
mod message;
mod scope;
mod websocket;

pub(crate) use interface::Asgi;
pub(crate) use message::Disconnected;
use pyo3::prelude::*;

/// Logs what went wrong in one call of the app.
#[pyfunction]
pub(crate) fn log_app_failure(method: &str, path: &str, report: &str) {
    tracing::error!(%method, path = %path.escape_debug(), "{report}");
}

/// Logs that the app did not answer `lifespan.startup`, and is served without it.
#[pyfunction]
pub(crate) fn log_no_lifespan(reason: &str, failed: bool) {
    if failed {
        let help = "give --lifespan on to make this fail the load";
        tracing::warn!(reason, help, "the app's startup raised an exception, and is skipped");
    } else {
        tracing::debug!(reason, "the app has no lifespan");
    }
}

/// Logs that a drain has run out of time for some calls of the app.
#[pyfunction]
pub(crate) fn log_cancelled_calls(calls: usize) {
    let help = "raise --graceful-timeout, unless they are streams that never end";
    tracing::warn!(calls, help, "cancelling unfinished requests, so that the app can shut down");
}

/// Logs that the startup has loaded something large into one worker alone.
#[pyfunction]
pub(crate) fn log_private_startup(mebibytes: u64) {
    let help = "give --lifespan master to load it once, and share it";
    tracing::info!(help, "the app's startup takes {mebibytes} MiB in each worker");
}

/// Ends a child that a request has forked, when `error` has brought it back out of the app.
#[pyfunction]
pub(crate) fn leave_if_forked(error: Bound<'_, PyAny>) {
    crate::forked::leave_if_child(error.py(), Some(&PyErr::from_value(error)));
}
