//! Python's exceptions as text for the log.

use pyo3::prelude::*;

use crate::host::host;

/// An exception as Python would print it.
pub(crate) fn describe(py: Python<'_>, error: &PyErr) -> String {
    let exception = error.clone_ref(py).into_value(py);
    let described = host().describe.call1(py, (exception,));
    described.and_then(|text| text.extract(py)).unwrap_or_else(|_| error.to_string())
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
