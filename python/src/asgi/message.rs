//! Reading the messages that an app gives to `send`.

use bytes::Bytes;
use http::header::TRANSFER_ENCODING;
use http::{HeaderMap, StatusCode};
use pyo3::exceptions::{PyConnectionError, PyKeyError, PyRuntimeError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyMapping, PyMemoryView, PyString};
use pyo3::{create_exception, intern};

use crate::http::buffers;
use crate::http::headers::{self, Headers};

create_exception!(
    coldfork._native,
    Disconnected,
    PyConnectionError,
    "`send` was called on a connection that has closed."
);

pub(super) fn disconnected() -> PyErr {
    Disconnected::new_err("the connection has closed")
}

pub(super) struct Message<'py> {
    fields: Bound<'py, PyDict>,
    kind: Bound<'py, PyString>,
}

impl<'py> Message<'py> {
    pub(super) fn new(message: &Bound<'py, PyAny>) -> PyResult<Self> {
        let py = message.py();
        let fields = match message.cast::<PyDict>() {
            Ok(fields) => fields.clone(),
            Err(_) => {
                let mapping = message.cast::<PyMapping>();
                let fields = PyDict::new(py);
                fields.update(mapping.map_err(|_| wrong_type("a message", "a dict", message))?)?;
                fields
            }
        };
        let kind = fields.get_item(intern!(py, "type"))?;
        let kind = kind.ok_or_else(|| PyKeyError::new_err("the message has no 'type'"))?;
        let kind = text("a message's type", &kind)?;
        Ok(Self { fields, kind })
    }

    pub(super) fn py(&self) -> Python<'py> {
        self.fields.py()
    }

    pub(super) fn kind(&self) -> PyResult<&str> {
        self.kind.to_str()
    }

    /// The error for a message that is not one of those `expected` now.
    pub(super) fn unexpected(&self, expected: &str) -> PyErr {
        PyRuntimeError::new_err(format!("expected {expected}, but the app sent {:?}", self.kind))
    }

    /// A field, unless it is missing or `None`.
    pub(super) fn get(&self, key: &Bound<'py, PyString>) -> PyResult<Option<Bound<'py, PyAny>>> {
        Ok(self.fields.get_item(key)?.filter(|value| !value.is_none()))
    }

    pub(super) fn require(&self, key: &Bound<'py, PyString>) -> PyResult<Bound<'py, PyAny>> {
        self.get(key)?.ok_or_else(|| PyKeyError::new_err(format!("{} has no '{key}'", self.kind)))
    }

    pub(super) fn bytes(&self, key: &Bound<'py, PyString>) -> PyResult<Option<Bytes>> {
        let Some(value) = self.get(key)? else { return Ok(None) };
        Ok(Some(buffers::share(&as_bytes(|| format!("'{key}'"), value)?)))
    }

    pub(super) fn text(
        &self,
        key: &Bound<'py, PyString>,
    ) -> PyResult<Option<Bound<'py, PyString>>> {
        self.get(key)?.map(|value| text(key.to_str()?, &value)).transpose()
    }

    pub(super) fn status(&self) -> PyResult<StatusCode> {
        let status = self.require(intern!(self.py(), "status"))?;
        let code = status.extract().ok().and_then(|code| StatusCode::from_u16(code).ok());
        code.filter(|code| !code.is_informational()).ok_or_else(|| {
            PyValueError::new_err(format!("the status must be from 200 to 999, not {status:?}"))
        })
    }

    /// `map` is an empty one to fill.
    pub(super) fn headers(&self, map: HeaderMap) -> PyResult<Headers> {
        let mut checked = Headers::new(map);
        let Some(list) = self.get(intern!(self.py(), "headers"))? else { return Ok(checked) };
        for header in list.try_iter()? {
            let [name, value] = headers::pair(&header?)?;
            let name = headers::name(as_bytes(|| "a header's name".into(), name)?.as_bytes())?;
            let value = as_bytes(|| format!("the value of the {name} header"), value)?;
            let value = headers::value(&name, value.as_bytes())?;
            if name != TRANSFER_ENCODING {
                checked.add(name, value)?;
            }
        }
        Ok(checked)
    }
}

/// `bytes` itself, or a copy of anything else that has a buffer.
fn as_bytes<'py>(
    what: impl FnOnce() -> String,
    value: Bound<'py, PyAny>,
) -> PyResult<Bound<'py, PyBytes>> {
    value.cast_into().or_else(|error| {
        let value = error.into_inner();
        let view = PyMemoryView::from(&value).map_err(|_| wrong_type(&what(), "bytes", &value))?;
        Ok(view.call_method0("tobytes")?.cast_into()?)
    })
}

fn text<'py>(what: &str, value: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyString>> {
    value.cast::<PyString>().cloned().map_err(|_| wrong_type(what, "str", value))
}

fn wrong_type(what: &str, wanted: &str, value: &Bound<'_, PyAny>) -> PyErr {
    PyTypeError::new_err(format!("{what} must be {wanted}, not {}", value.get_type()))
}
