//! Reading the messages that an app gives to `send`.

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use pyo3::exceptions::{PyConnectionError, PyKeyError, PyRuntimeError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyMapping, PyMemoryView, PyString, PyTuple};
use pyo3::{create_exception, intern};

use crate::wsgi::slab;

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
        let value = self.get(key)?;
        value.map(|value| with_bytes(|| format!("'{key}'"), &value, slab::copy)).transpose()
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

    /// Adds the message's headers to `map`, and returns the length that they declare.
    pub(super) fn headers(&self, map: &mut HeaderMap) -> PyResult<Option<u64>> {
        let Some(headers) = self.get(intern!(self.py(), "headers"))? else { return Ok(None) };
        let mut declared = None;
        for header in headers.try_iter()? {
            let (name, value) = header_pair(&header?)?;
            if name == TRANSFER_ENCODING {
                continue;
            }
            if name == CONTENT_LENGTH {
                let length = content_length(&value)?;
                match declared.replace(length) {
                    Some(earlier) if earlier == length => continue,
                    Some(_) => return Err(bad_header(&name, "it has two different values")),
                    None => {}
                }
            }
            let added = map.try_append(name, value);
            added.map_err(|_| PyValueError::new_err("the response has too many headers"))?;
        }
        Ok(declared)
    }
}

fn header_pair(header: &Bound<'_, PyAny>) -> PyResult<(HeaderName, HeaderValue)> {
    let [name, value] = match header.cast::<PyTuple>() {
        Ok(pair) if pair.len() == 2 => [pair.get_item(0)?, pair.get_item(1)?],
        _ => (header.try_iter().and_then(Iterator::collect::<PyResult<Vec<_>>>).ok())
            .and_then(|items| items.try_into().ok())
            .ok_or_else(|| PyTypeError::new_err("a header must be a (name, value) pair"))?,
    };
    let name = with_bytes(|| "a header's name".into(), &name, HeaderName::from_bytes)?
        .map_err(|_| PyValueError::new_err(format!("{name:?} is not a valid header name")))?;
    let parse = |bytes: &[u8]| HeaderValue::from_maybe_shared(slab::copy(bytes));
    let value = with_bytes(|| format!("the value of the {name} header"), &value, parse)?
        .map_err(|_| bad_header(&name, "it holds a line break or another control character"))?;
    Ok((name, value))
}

fn content_length(value: &HeaderValue) -> PyResult<u64> {
    let digits = value.to_str().ok().filter(|text| !text.starts_with(['+', '-']));
    let length = digits.and_then(|digits| digits.parse::<i64>().ok());
    length.map(i64::unsigned_abs).ok_or_else(|| bad_header(&CONTENT_LENGTH, "it is not a number"))
}

/// A value can be a secret, so the error leaves it out.
fn bad_header(name: &HeaderName, why: &str) -> PyErr {
    PyValueError::new_err(format!("invalid {name} header: {why}"))
}

/// Calls `read` with the contents of `bytes`, or of anything else that has a buffer.
fn with_bytes<T>(
    what: impl FnOnce() -> String,
    value: &Bound<'_, PyAny>,
    read: impl FnOnce(&[u8]) -> T,
) -> PyResult<T> {
    if let Ok(bytes) = value.cast::<PyBytes>() {
        return Ok(read(bytes.as_bytes()));
    }
    let view = PyMemoryView::from(value).map_err(|_| wrong_type(&what(), "bytes", value))?;
    Ok(read(view.call_method0("tobytes")?.cast::<PyBytes>()?.as_bytes()))
}

fn text<'py>(what: &str, value: &Bound<'py, PyAny>) -> PyResult<Bound<'py, PyString>> {
    value.cast::<PyString>().cloned().map_err(|_| wrong_type(what, "str", value))
}

fn wrong_type(what: &str, wanted: &str, value: &Bound<'_, PyAny>) -> PyErr {
    PyTypeError::new_err(format!("{what} must be {wanted}, not {}", value.get_type()))
}
