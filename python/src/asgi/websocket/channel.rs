//! What lies behind a WebSocket's `receive` and `send`.

use std::sync::Arc;

use http::header::SEC_WEBSOCKET_PROTOCOL;
use http::{HeaderMap, HeaderValue, StatusCode};
use pyo3::exceptions::PyValueError;
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString};

use super::close::{self, closure};
use crate::asgi::http::responder::Responder;
use crate::asgi::link::{Closure, End, Link, Next, Piece};
use crate::asgi::message::{Message, disconnected};
use crate::http::buffers;

/// Its methods are those of `coldfork._asgi.call.Channel`, and none of them waits.
#[pyclass(module = "coldfork._native")]
pub(in crate::asgi) struct WebSocketChannel {
    link: Arc<Link>,
    told_of_connect: bool,
    stage: Stage,
}

enum Stage {
    Handshake,
    /// The app is answering the handshake with an HTTP response.
    Denying(Responder),
    Open,
    /// By the app.
    Closed(Closure),
}

impl WebSocketChannel {
    pub(in crate::asgi) fn new(link: Arc<Link>) -> Self {
        Self { link, told_of_connect: false, stage: Stage::Handshake }
    }

    fn answer_handshake(&mut self, message: &Message<'_>) -> PyResult<()> {
        if self.link.is_client_gone() {
            return Err(disconnected());
        }
        let mut head = http::Response::new(());
        match message.kind()? {
            "websocket.accept" => {
                *head.status_mut() = StatusCode::SWITCHING_PROTOCOLS;
                *head.headers_mut() = message.headers(HeaderMap::new())?.map;
                let subprotocol = message.text(intern!(message.py(), "subprotocol"))?;
                if let Some(name) = subprotocol.filter(|name| name != "") {
                    let value = HeaderValue::from_str(name.to_str()?).map_err(|_| {
                        PyValueError::new_err(format!("{name:?} is no subprotocol"))
                    })?;
                    head.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, value);
                }
                self.link.send_head(head, false);
                self.link.send(None, None);
                self.stage = Stage::Open;
            }
            "websocket.close" => {
                *head.status_mut() = StatusCode::FORBIDDEN;
                self.link.send_head(head, true);
                self.close(closure(close::ABNORMAL, ""));
            }
            "websocket.http.response.start" => {
                let response = Responder::start(&self.link, message, HeaderMap::new(), false)?;
                self.stage = Stage::Denying(response);
            }
            _ => {
                return Err(message.unexpected(
                    "'websocket.accept', 'websocket.close' or 'websocket.http.response.start'",
                ));
            }
        }
        Ok(())
    }

    /// Returns whether the connection was still open.
    fn close(&mut self, closure: Closure) -> bool {
        let was_open = self.link.send(None, Some(End::Closed(closure.clone()))).is_some();
        if was_open {
            self.stage = Stage::Closed(closure);
            self.link.resume_app();
        }
        was_open
    }
}

#[pymethods]
impl WebSocketChannel {
    #[getter]
    fn id(&self) -> u64 {
        self.link.id()
    }

    #[getter]
    fn promises_send_errors(&self) -> bool {
        true
    }

    fn receive<'py>(&mut self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyDict>>> {
        let next = match &self.stage {
            Stage::Closed(closure) => Some(Next::End(End::Closed(closure.clone()))),
            Stage::Denying(response) if response.is_over() => Some(Next::End(End::Cut)),
            _ if !self.told_of_connect => None,
            _ => match self.link.receive() {
                None => return Ok(None),
                next => next,
            },
        };
        let message = PyDict::new(py);
        let kind = match next {
            None => {
                self.told_of_connect = true;
                intern!(py, "websocket.connect")
            }
            Some(Next::Piece(piece, _)) => {
                match piece {
                    Piece::Text(text) => {
                        message.set_item(intern!(py, "text"), PyString::from_bytes(py, &text)?)?;
                    }
                    Piece::Bytes(data) => {
                        message.set_item(intern!(py, "bytes"), PyBytes::new(py, &data))?
                    }
                    Piece::File(..) => unreachable!("only the app sends files"),
                }
                intern!(py, "websocket.receive")
            }
            Some(Next::End(end)) => {
                let Closure { code, reason } = match end {
                    End::Closed(closure) => closure,
                    End::Complete | End::Cut => closure(close::ABNORMAL, ""),
                };
                message.set_item(intern!(py, "code"), code)?;
                message.set_item(intern!(py, "reason"), &*reason)?;
                intern!(py, "websocket.disconnect")
            }
        };
        message.set_item(intern!(py, "type"), kind)?;
        Ok(Some(message))
    }

    fn send(&mut self, message: &Bound<'_, PyAny>) -> PyResult<bool> {
        let message = Message::new(message)?;
        match (&mut self.stage, message.kind()?) {
            (Stage::Open, "websocket.send") => {
                self.link.send(Some(payload(&message)?), None).ok_or_else(disconnected)
            }
            (Stage::Open, "websocket.close") => {
                self.close(apps_closure(&message)?).then_some(false).ok_or_else(disconnected)
            }
            (Stage::Open, _) => Err(message.unexpected("'websocket.send' or 'websocket.close'")),
            (Stage::Handshake, _) => self.answer_handshake(&message).map(|()| false),
            (Stage::Closed(_) | Stage::Denying(Responder::Complete), _) => Err(disconnected()),
            (Stage::Denying(response), "websocket.http.response.body") => {
                response.body(&self.link, &message)
            }
            (Stage::Denying(_), _) => Err(message.unexpected("'websocket.http.response.body'")),
        }
    }

    fn is_congested(&self) -> bool {
        self.link.is_congested()
    }

    fn finish(&mut self, failed: bool) -> Option<&'static str> {
        let fault = match &self.stage {
            Stage::Closed(_) => return None,
            Stage::Open => {
                self.close(closure(if failed { close::INTERNAL_ERROR } else { close::NORMAL }, ""));
                return None;
            }
            Stage::Denying(response) if response.is_whole() => None,
            Stage::Denying(_) => Some("the app returned without completing its response"),
            Stage::Handshake => Some("the app returned without answering the handshake"),
        };
        self.stage = Stage::Closed(closure(close::ABNORMAL, ""));
        let is_awaited = self.link.send(None, Some(End::Cut)).is_some();
        self.link.resume_app();
        fault.filter(|_| is_awaited)
    }
}

fn payload(message: &Message<'_>) -> PyResult<Piece> {
    let py = message.py();
    if let Some(bytes) = message.bytes(intern!(py, "bytes"))? {
        return Ok(Piece::Bytes(bytes));
    }
    match message.text(intern!(py, "text"))? {
        Some(text) => Ok(Piece::Text(buffers::copy(text.to_str()?.as_bytes()))),
        None => Err(PyValueError::new_err("websocket.send has neither 'bytes' nor 'text'")),
    }
}

fn apps_closure(message: &Message<'_>) -> PyResult<Closure> {
    let py = message.py();
    let code = match message.get(intern!(py, "code"))? {
        Some(code) => {
            code.extract().ok().filter(|&code| close::may_be_sent(code)).ok_or_else(|| {
                let allowed = "1000 to 1003, 1007 to 1014, or 3000 to 4999";
                PyValueError::new_err(format!("a close code must be {allowed}, not {code:?}"))
            })?
        }
        None => close::NORMAL,
    };
    let reason = message.text(intern!(py, "reason"))?;
    Ok(closure(code, reason.as_ref().map_or(Ok(""), |reason| reason.to_str())?))
}
