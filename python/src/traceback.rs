//! Python's exceptions as text for the log.

use pyo3::prelude::*;

/// An exception as Python would print it.
pub(crate) fn describe(py: Python<'_>, error: &PyErr) -> String {
    let exception = error.clone_ref(py).into_value(py);
    py.import("coldfork._host.load")
        .and_then(|load| load.call_method1("describe", (exception,))?.extract())
        .unwrap_or_else(|_| error.to_string())
}

pub(crate) trait Explain<T> {
    /// Turns an exception into an error that reads as its traceback.
    fn explain(self, py: Python<'_>) -> anyhow::Result<T>;
}

impl<T> Explain<T> for PyResult<T> {
    fn explain(self, py: Python<'_>) -> anyhow::Result<T> {
        self.map_err(|error| anyhow::anyhow!(describe(py, &error)))
    }
}
