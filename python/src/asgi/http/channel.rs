//! What lies behind an HTTP request's `receive` and `send`.

use std::sync::Arc;

use http::request::Parts;
use http::{HeaderMap, Method};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict};

use super::responder::Responder;
use crate::asgi::link::{End, Link, Next, Piece};
use crate::asgi::message::{Disconnected, Message, disconnected};

/// Its methods are those of `coldfork._asgi.call.Channel`, and none of them waits.
#[pyclass(module = "coldfork._native")]
pub(in crate::asgi) struct HttpChannel {
    link: Arc<Link>,
    head_only: bool,
    /// Whether any `send` after `http.disconnect` is an error, and not only one that streams.
    #[pyo3(get)]
    promises_send_errors: bool,
    /// The request's map, emptied. hyper takes it back for the next request.
    spare_headers: HeaderMap,
    body_received: bool,
    /// The app has been given `http.disconnect` before it completed its response.
    told_of_disconnect: bool,
    response: Option<Responder>,
}

impl HttpChannel {
    pub(in crate::asgi) fn new(link: Arc<Link>, head: Parts, promises_send_errors: bool) -> Self {
        let mut spare_headers = head.headers;
        spare_headers.clear();
        Self {
            link,
            head_only: head.method == Method::HEAD,
            promises_send_errors,
            spare_headers,
            body_received: false,
            told_of_disconnect: false,
            response: None,
        }
    }

    fn request<'py>(
        &mut self,
        py: Python<'py>,
        body: &[u8],
        is_last: bool,
    ) -> PyResult<Bound<'py, PyDict>> {
        self.body_received = is_last;
        let message = PyDict::new(py);
        message.set_item(intern!(py, "type"), intern!(py, "http.request"))?;
        message.set_item(intern!(py, "body"), PyBytes::new(py, body))?;
        message.set_item(intern!(py, "more_body"), !is_last)?;
        Ok(message)
    }

    fn disconnect<'py>(&mut self, py: Python<'py>) -> PyResult<Bound<'py, PyDict>> {
        self.told_of_disconnect = !matches!(self.response, Some(Responder::Complete));
        let message = PyDict::new(py);
        message.set_item(intern!(py, "type"), intern!(py, "http.disconnect"))?;
        Ok(message)
    }
}

#[pymethods]
impl HttpChannel {
    #[getter]
    fn id(&self) -> u64 {
        self.link.id()
    }

    fn receive<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyDict>>> {
        let message = if self.response.as_ref().is_some_and(Responder::is_over) {
            self.disconnect(py)
        } else if self.body_received {
            if !self.link.watch_client() {
                return Ok(None);
            }
            self.disconnect(py)
        } else {
            match self.link.receive() {
                None => return Ok(None),
                Some(Next::Piece(Piece::Bytes(body), is_last)) => self.request(py, &body, is_last),
                Some(Next::End(End::Complete)) => self.request(py, b"", true),
                Some(_) => self.disconnect(py),
            }
        };
        message.map(Some)
    }

    /// A response in one piece to a client that left unnoticed is dropped without an error, as if
    /// the client had left a moment later. An error would cost the app the work that follows its
    /// response, such as a background task or a commit. Where the version allows, so is any
    /// response that has a length, and therefore an end.
    fn send(&mut self, message: &Bound<'_, PyAny>) -> PyResult<bool> {
        let message = Message::new(message)?;
        let is_bodiless = matches!(self.response, Some(Responder::Bodiless { .. }));
        let must_know = self.promises_send_errors && self.told_of_disconnect;
        if must_know && (is_bodiless || self.link.is_client_gone()) {
            return Err(disconnected());
        }
        match (&mut self.response, message.kind()?) {
            (None, "http.response.start") => {
                let headers = std::mem::take(&mut self.spare_headers);
                self.response =
                    Some(Responder::start(&self.link, &message, headers, self.head_only)?);
                Ok(false)
            }
            (None, _) => Err(message.unexpected("'http.response.start'")),
            (Some(Responder::Complete), _) => Ok(false),
            (Some(response), "http.response.body") => {
                let may_run_out = !self.promises_send_errors && response.has_length();
                response.body(&self.link, &message).or_else(|error| {
                    let is_spared =
                        may_run_out && error.is_instance_of::<Disconnected>(message.py());
                    if is_spared { Ok(false) } else { Err(error) }
                })
            }
            (Some(response), "http.response.pathsend") => response.file(&self.link, &message),
            (Some(_), _) => Err(message.unexpected("'http.response.body'")),
        }
    }

    fn is_congested(&self) -> bool {
        self.link.is_congested()
    }

    fn finish(&mut self, _failed: bool) -> Option<&'static str> {
        let fault = match self.response.replace(Responder::Complete) {
            Some(Responder::Complete) => return None,
            Some(response) if response.is_whole() => None,
            Some(_) => Some("the app returned without completing its response"),
            None => Some("the app returned without starting a response"),
        };
        let is_awaited = self.link.send(None, Some(End::Cut)).is_some();
        self.link.resume_app();
        fault.filter(|_| is_awaited && !self.told_of_disconnect)
    }
}
