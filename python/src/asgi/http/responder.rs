//! The response that an app sends, held to the order of its messages and to its declared length.

use std::fs::File;
use std::path::PathBuf;

use http::HeaderMap;
use pyo3::exceptions::{PyRuntimeError, PyValueError};
use pyo3::intern;
use pyo3::prelude::*;

use crate::asgi::link::{End, Link, Piece};
use crate::asgi::message::{Message, disconnected};
use crate::http::file_region::FileRegion;
use crate::http::headers::allows_body;

/// A response whose head has been sent.
pub(in crate::asgi) enum Responder {
    Sending {
        /// What is left of the declared length.
        owed: Option<u64>,
    },
    /// The method or the status has no body, so the client has its whole answer.
    Bodiless {
        /// The app has gone on to stream one.
        streams: bool,
    },
    Complete,
}

impl Responder {
    /// Sends the head in `message`. `headers` is an empty map to fill.
    pub(in crate::asgi) fn start(
        link: &Link,
        message: &Message<'_>,
        headers: HeaderMap,
        head_only: bool,
    ) -> PyResult<Self> {
        let mut head = http::Response::new(());
        *head.status_mut() = message.status()?;
        let headers = message.headers(headers)?;
        let (owed, bodiless) = (headers.length, head_only || !allows_body(head.status()));
        // The connection lets go of such a response at once, and that must not look like a loss.
        link.send_head(headers.finish(head), bodiless || owed == Some(0));
        Ok(if bodiless { Self::Bodiless { streams: false } } else { Self::Sending { owed } })
    }

    /// Sends a part of the body. Returns whether the app has to wait before it sends more.
    pub(in crate::asgi) fn body(&mut self, link: &Link, message: &Message<'_>) -> PyResult<bool> {
        let py = message.py();
        let bytes = message.bytes(intern!(py, "body"))?.unwrap_or_default();
        let more = message.get(intern!(py, "more_body"))?.map_or(Ok(false), |it| it.is_truthy())?;
        self.send(link, bytes.len() as u64, Piece::Bytes(bytes), more)
    }

    /// Leaves the rest of the body to the connection. The file is opened here, so the app hears of
    /// an error, and the client gets the file as it is now.
    pub(in crate::asgi) fn file(&mut self, link: &Link, message: &Message<'_>) -> PyResult<bool> {
        let path: PathBuf = message.require(intern!(message.py(), "path"))?.extract()?;
        let unreadable = |error: std::io::Error| {
            std::io::Error::new(error.kind(), format!("cannot send {}: {error}", path.display()))
        };
        // Opening a pipe would block the loop.
        if !path.metadata().map_err(unreadable)?.is_file() {
            return Err(PyValueError::new_err(format!("{} is not a plain file", path.display())));
        }
        let file = File::open(&path).map_err(unreadable)?;
        let mut length = file.metadata().map_err(unreadable)?.len();
        if let Self::Sending { owed: Some(owed) } = *self {
            // It may have grown since the app measured it.
            length = length.min(owed);
        }
        let region = FileRegion::new(file, 0..length).map_err(unreadable)?;
        self.send(link, length, Piece::File(region.into()), false)
    }

    fn send(&mut self, link: &Link, length: u64, piece: Piece, more: bool) -> PyResult<bool> {
        let mut is_full = false;
        match self {
            Self::Sending { owed } => {
                if let Some(owed) = owed {
                    let excess =
                        || PyRuntimeError::new_err("the body is longer than its Content-Length");
                    *owed = owed.checked_sub(length).ok_or_else(excess)?;
                }
                let is_short = !more && owed.is_some_and(|owed| owed > 0);
                let end = match (is_short, !more || *owed == Some(0)) {
                    (true, _) => Some(End::Cut),
                    (false, is_whole) => is_whole.then_some(End::Complete),
                };
                let sent = link.send((length > 0).then_some(piece), end);
                if sent.is_none() && more {
                    return Err(disconnected());
                }
                is_full = sent == Some(true);
                // An app does right to stop short for a client that has left.
                if is_short && sent.is_some() {
                    *self = Self::Complete;
                    return Err(PyRuntimeError::new_err(
                        "the body is shorter than its Content-Length",
                    ));
                }
            }
            Self::Bodiless { streams } => {
                if more && !std::mem::replace(streams, true) {
                    link.resume_app();
                }
            }
            Self::Complete => {}
        }
        if !more {
            *self = Self::Complete;
            link.resume_app();
        }
        Ok(is_full)
    }

    pub(in crate::asgi) fn has_length(&self) -> bool {
        matches!(self, Self::Sending { owed: Some(_) })
    }

    /// Whether there is no point in the app's going on with it.
    pub(in crate::asgi) fn is_over(&self) -> bool {
        matches!(self, Self::Complete | Self::Bodiless { streams: true })
    }

    /// Whether the client has been given, or will be given, a whole response.
    pub(in crate::asgi) fn is_whole(&self) -> bool {
        matches!(self, Self::Complete | Self::Bodiless { .. } | Self::Sending { owed: Some(0) })
    }
}
