//! The status and headers that an app gives to `start_response`.

use std::borrow::Cow;

use http::header::{CONTENT_LENGTH, HeaderMap, HeaderName, HeaderValue};
use http::{StatusCode, header};
use hyper::ext::ReasonPhrase;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyString, PyTuple};

use super::reply::{Payload, Reply};
use super::slab;

/// A head that is fit to send.
pub(super) struct Head {
    response: http::Response<()>,
    length: Option<u64>,
}

impl Head {
    /// Checks what the app gave. `map` is an empty one to fill.
    pub(super) fn parse(
        status: &Bound<'_, PyAny>,
        headers: &Bound<'_, PyAny>,
        map: HeaderMap,
    ) -> PyResult<Self> {
        let mut head = Self { response: http::Response::new(()), length: None };
        *head.response.headers_mut() = map;
        head.set_status(&latin1(status)?).ok_or_else(|| {
            invalid(status, "status", "it must be a code from 200 to 999, a space and a reason")
        })?;
        for header in headers.try_iter()? {
            let header = header?;
            match header.cast::<PyTuple>() {
                Ok(pair) if pair.len() == 2 => {
                    head.add(&*pair.get_borrowed_item(0)?, &*pair.get_borrowed_item(1)?)?;
                }
                _ => {
                    let [name, value] =
                        header.extract::<[Bound<'_, PyAny>; 2]>().map_err(|_| {
                            PyTypeError::new_err(format!("{header:?} is not a (name, value) pair"))
                        })?;
                    head.add(&name, &value)?;
                }
            }
        }
        Ok(head)
    }

    fn set_status(&mut self, line: &[u8]) -> Option<()> {
        let (code, reason) = line.split_at_checked(3)?;
        let status = StatusCode::from_bytes(code).ok().filter(|code| !code.is_informational())?;
        let reason = if reason.is_empty() { reason } else { reason.strip_prefix(b" ")? };
        if !reason.is_empty() && status.canonical_reason().map(str::as_bytes) != Some(reason) {
            self.response.extensions_mut().insert(ReasonPhrase::try_from(reason).ok()?);
        }
        *self.response.status_mut() = status;
        Some(())
    }

    fn add(&mut self, name: &Bound<'_, PyAny>, value: &Bound<'_, PyAny>) -> PyResult<()> {
        let name = HeaderName::from_bytes(&latin1(name)?)
            .map_err(|_| invalid(name, "header name", "it must be an HTTP token"))?;
        // A value can be a secret, so the errors leave it out.
        let bad_value = |why| PyValueError::new_err(format!("invalid {name} header: {why}"));
        let text = latin1(value)?;
        let value = HeaderValue::from_maybe_shared(slab::copy(trim_blanks(&text)))
            .map_err(|_| bad_value("it holds a line break or another control character"))?;
        if is_hop_by_hop(&name) {
            return Ok(());
        }
        if name == CONTENT_LENGTH {
            let digits = value.to_str().ok().filter(|text| !text.starts_with('+'));
            let length = digits.and_then(|digits| digits.parse::<u64>().ok());
            let length = length.filter(|&length| i64::try_from(length).is_ok());
            let length = length.ok_or_else(|| bad_value("it must be a whole number"))?;
            match self.length.replace(length) {
                Some(earlier) if earlier == length => return Ok(()),
                Some(_) => return Err(bad_value("it was given twice, with different values")),
                None => {}
            }
        }
        let added = self.response.headers_mut().try_append(name, value);
        added.map(drop).map_err(|_| PyValueError::new_err("the response has too many headers"))
    }

    /// The declared length of the body.
    pub(super) fn length(&self) -> Option<u64> {
        self.length
    }

    /// Declares a length, unless the app has.
    pub(super) fn default_length(&mut self, length: u64) {
        if self.length.is_none()
            && self.allows_body()
            && self.response.headers_mut().try_insert(CONTENT_LENGTH, length.into()).is_ok()
        {
            self.length = Some(length);
        }
    }

    pub(super) fn allows_body(&self) -> bool {
        !matches!(self.response.status(), StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED)
    }

    pub(super) fn with(mut self, payload: Payload) -> Reply {
        if self.response.status() == StatusCode::NO_CONTENT {
            self.response.headers_mut().remove(CONTENT_LENGTH);
        }
        Reply(self.response.map(|()| payload))
    }
}

/// These describe the connection, which is the server's. PEP 3333 forbids them, but apps that relay
/// another server's headers send them, and gunicorn lets that pass.
fn is_hop_by_hop(name: &HeaderName) -> bool {
    use header::{CONNECTION, TE, TRAILER, TRANSFER_ENCODING, UPGRADE};
    matches!(*name, CONNECTION | TE | TRAILER | TRANSFER_ENCODING | UPGRADE)
        || matches!(name.as_str(), "keep-alive" | "proxy-connection")
}

/// Unlike `trim_ascii`, this leaves a line break in place to be refused.
fn trim_blanks(mut text: &[u8]) -> &[u8] {
    while let [b' ' | b'\t', rest @ ..] | [rest @ .., b' ' | b'\t'] = text {
        text = rest;
    }
    text
}

/// The bytes that a WSGI string stands for.
fn latin1<'a>(text: &'a Bound<'_, PyAny>) -> PyResult<Cow<'a, [u8]>> {
    let string = text.cast::<PyString>().map_err(|_| {
        let kind = text.get_type();
        PyTypeError::new_err(format!("a status and headers must be of type str, not {kind}"))
    })?;
    let string = string.to_str()?;
    if string.is_ascii() {
        return Ok(string.as_bytes().into());
    }
    let byte = |c| {
        u8::try_from(c).map_err(|_| {
            PyValueError::new_err(format!("a status and headers must be Latin-1, and {c:?} is not"))
        })
    };
    string.chars().map(byte).collect()
}

fn invalid(text: &Bound<'_, PyAny>, what: &str, why: &str) -> PyErr {
    PyValueError::new_err(format!("invalid {what} {text:?}: {why}"))
}
