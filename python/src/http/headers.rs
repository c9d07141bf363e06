//! Checking the headers that an app gives to its response.

use http::StatusCode;
use http::header::{CONTENT_LENGTH, HeaderMap, HeaderName, HeaderValue};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::buffers;

/// Headers that are fit to send.
#[derive(Default)]
pub(crate) struct Headers {
    pub(crate) map: HeaderMap,
    /// The declared length of the body.
    pub(crate) length: Option<u64>,
}

impl Headers {
    /// `map` is an empty one to fill.
    pub(crate) fn new(map: HeaderMap) -> Self {
        Self { map, length: None }
    }

    pub(crate) fn add(&mut self, name: HeaderName, value: HeaderValue) -> PyResult<()> {
        if name == CONTENT_LENGTH {
            let digits = value.to_str().ok().filter(|text| !text.starts_with(['+', '-']));
            let length = digits.and_then(|digits| digits.parse().ok()).map(i64::unsigned_abs);
            let length = length.ok_or_else(|| invalid(&name, "it must be a whole number"))?;
            match self.length.replace(length) {
                Some(earlier) if earlier == length => return Ok(()),
                Some(_) => return Err(invalid(&name, "it was given twice, with different values")),
                None => {}
            }
        }
        let added = self.map.try_append(name, value);
        added.map(drop).map_err(|_| PyValueError::new_err("the response has too many headers"))
    }

    /// Declares a length, unless the app has.
    pub(crate) fn default_length(&mut self, length: u64) {
        if self.length.is_none() && self.map.try_insert(CONTENT_LENGTH, length.into()).is_ok() {
            self.length = Some(length);
        }
    }

    /// Puts them into `response`, which has its status.
    pub(crate) fn finish<B>(mut self, mut response: http::Response<B>) -> http::Response<B> {
        if response.status() == StatusCode::NO_CONTENT {
            self.map.remove(CONTENT_LENGTH);
        }
        *response.headers_mut() = self.map;
        response
    }
}

pub(crate) fn allows_body(status: StatusCode) -> bool {
    !matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
}

/// The name and the value of one item of an app's list.
pub(crate) fn pair<'py>(header: &Bound<'py, PyAny>) -> PyResult<[Bound<'py, PyAny>; 2]> {
    match header.cast::<PyTuple>() {
        Ok(pair) if pair.len() == 2 => Ok([pair.get_item(0)?, pair.get_item(1)?]),
        _ => (header.try_iter().and_then(Iterator::collect::<PyResult<Vec<_>>>).ok())
            .and_then(|items| items.try_into().ok())
            .ok_or_else(|| PyTypeError::new_err("a header is not a (name, value) pair")),
    }
}

pub(crate) fn name(text: &[u8]) -> PyResult<HeaderName> {
    HeaderName::from_bytes(text).map_err(|_| {
        let text = text.escape_ascii();
        PyValueError::new_err(format!("invalid header name '{text}': it must be an HTTP token"))
    })
}

pub(crate) fn value(name: &HeaderName, text: &[u8]) -> PyResult<HeaderValue> {
    HeaderValue::from_maybe_shared(buffers::copy(text))
        .map_err(|_| invalid(name, "it holds a line break or another control character"))
}

/// A value can be a secret, so the error leaves it out.
fn invalid(name: &HeaderName, why: &str) -> PyErr {
    PyValueError::new_err(format!("invalid {name} header: {why}"))
}
