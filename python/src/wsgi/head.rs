//! The status and headers that an app gives to `start_response`.

use std::borrow::Cow;

use http::header::{HeaderMap, HeaderName};
use http::{StatusCode, header};
use hyper::ext::ReasonPhrase;
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyString;

use super::reply::{Payload, Reply};
use crate::http::headers::{self, Headers};

/// A head that is fit to send.
pub(super) struct Head {
    response: http::Response<()>,
    headers: Headers,
}

impl Head {
    /// Checks what the app gave. `map` is an empty one to fill.
    pub(super) fn parse(
        status: &Bound<'_, PyAny>,
        headers: &Bound<'_, PyAny>,
        map: HeaderMap,
    ) -> PyResult<Self> {
        let mut head = Self { response: http::Response::new(()), headers: Headers::new(map) };
        head.set_status(&latin1(status)?).ok_or_else(|| {
            let why = "it must be a code from 200 to 999, a space and a reason";
            PyValueError::new_err(format!("invalid status {status:?}: {why}"))
        })?;
        for header in headers.try_iter()? {
            let [name, value] = headers::pair(&header?)?;
            let name = headers::name(&latin1(&name)?)?;
            let value = headers::value(&name, trim_blanks(&latin1(&value)?))?;
            if !is_hop_by_hop(&name) {
                head.headers.add(name, value)?;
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

    /// The declared length of the body.
    pub(super) fn length(&self) -> Option<u64> {
        self.headers.length
    }

    /// Declares a length, unless the app has.
    pub(super) fn default_length(&mut self, length: u64) {
        if self.allows_body() {
            self.headers.default_length(length);
        }
    }

    pub(super) fn allows_body(&self) -> bool {
        headers::allows_body(self.response.status())
    }

    pub(super) fn with(self, payload: Payload) -> Reply {
        Reply(self.headers.finish(self.response.map(|()| payload)))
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
