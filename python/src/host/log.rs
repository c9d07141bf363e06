//! The lines that the Python host writes to the server's log.

use pyo3::prelude::*;

/// Logs a failure of the app's, or what it wrote to `wsgi.errors`.
#[pyfunction]
pub(crate) fn log_error(py: Python<'_>, text: &str) {
    py.detach(|| tracing::error!("{text}"));
}

#[pyfunction]
#[pyo3(signature = (message, help=None))]
pub(crate) fn log_warning(py: Python<'_>, message: &str, help: Option<&str>) {
    py.detach(|| tracing::warn!(help, "{message}"));
}

#[pyfunction]
#[pyo3(signature = (message, help=None))]
pub(crate) fn log_info(py: Python<'_>, message: &str, help: Option<&str>) {
    py.detach(|| tracing::info!(help, "{message}"));
}

#[pyfunction]
pub(crate) fn log_freeze(mode: &str, permanent_objects: u64, immortal_objects: u64) {
    tracing::info!(%mode, permanent_objects, immortal_objects, "froze the heap");
}

#[pyfunction]
pub(crate) fn log_failed_warm_up(target: &str, status: u16) {
    let help = match status {
        400 => "if the app checks the host, give a whole URL: --warm-up https://example.com/",
        _ => "give a page that answers a GET, with no login",
    };
    tracing::warn!(%target, status, help, "a warm-up request failed");
}
