//! One response on its way out: what may still be changed, and how its body travels.

use std::fs::File;
use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use pyo3::exceptions::{PyBrokenPipeError, PyRuntimeError, PyValueError};
use pyo3::prelude::*;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{Semaphore, mpsc, oneshot};

use super::handoff::Lane;
use super::head::Head;
use super::reply::{BLOCK, Payload, Piece, Reply, Stream};
use crate::http::file_region::FileRegion;

/// How far an app may run ahead of its client.
const PIECES_AHEAD: usize = 32;

/// Why a block was not taken, or not all of it.
#[derive(PartialEq, Eq)]
pub(super) enum Refusal {
    NotStarted,
    /// The method or the status has no body.
    Unwanted,
    /// It goes past the declared length.
    Excess,
    Disconnected,
}

impl From<Refusal> for PyErr {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::NotStarted => PyRuntimeError::new_err("the app did not call start_response"),
            Refusal::Unwanted => PyValueError::new_err("this response has no body"),
            Refusal::Excess => PyValueError::new_err("the body is longer than its Content-Length"),
            Refusal::Disconnected => {
                PyBrokenPipeError::new_err((libc::EPIPE, "the client has gone"))
            }
        }
    }
}

enum State {
    /// Nothing has been sent, so the head can still be replaced.
    Unsent(oneshot::Sender<Reply>, Option<Head>),
    Streaming {
        pieces: mpsc::Sender<Piece>,
        /// What is left of the declared length.
        owed: Option<u64>,
    },
    Bodiless,
    Complete,
    Disconnected,
}

pub(super) struct Responder {
    state: State,
    head_only: bool,
    is_safe: bool,
    /// The request's map, emptied. hyper takes it back for the next request.
    pub(super) spare_headers: Option<HeaderMap>,
    /// `None` in a warm-up, where the caller takes the reply afterwards and nobody reads a stream,
    /// and in a greenlet.
    lane: Option<Lane>,
    /// A greenlet must not wait in here. It is given room for any block, and waits afterwards.
    pub(super) is_paced: bool,
}

impl Responder {
    pub(super) fn new(
        client: oneshot::Sender<Reply>,
        method: &Method,
        spare_headers: HeaderMap,
        lane: Option<Lane>,
    ) -> Self {
        Self {
            state: State::Unsent(client, None),
            head_only: method == Method::HEAD,
            is_safe: method.is_safe(),
            spare_headers: Some(spare_headers),
            lane,
            is_paced: false,
        }
    }

    /// Where the head is kept, unless it has been sent.
    pub(super) fn unsent_head(&mut self) -> Option<&mut Option<Head>> {
        match &mut self.state {
            State::Unsent(_, head) => Some(head),
            _ => None,
        }
    }

    pub(super) fn is_disconnected(&self) -> bool {
        matches!(self.state, State::Disconnected)
    }

    pub(super) fn is_streaming(&self) -> bool {
        matches!(self.state, State::Streaming { .. })
    }

    /// Notes that the whole body is known to be this long.
    pub(super) fn expect(&mut self, length: u64) {
        // Frameworks empty the body of a HEAD, so its length says nothing about a GET's.
        if (length > 0 || !self.head_only)
            && let Some(Some(head)) = self.unsent_head()
        {
            head.default_length(length);
        }
    }

    /// Sends the head, if it has not gone yet, and `block`.
    pub(super) fn write(&mut self, py: Python<'_>, mut block: Bytes) -> Result<(), Refusal> {
        let owed = match &self.state {
            State::Unsent(_, None) => return Err(Refusal::NotStarted),
            State::Unsent(_, Some(head)) if self.head_only || !head.allows_body() => {
                self.send_head(Payload::Whole(Bytes::new()), State::Bodiless);
                return Err(Refusal::Unwanted);
            }
            State::Unsent(_, Some(head)) => head.length(),
            State::Streaming { owed, .. } => *owed,
            State::Bodiless => return Err(Refusal::Unwanted),
            State::Complete => Some(0),
            State::Disconnected => return Err(Refusal::Disconnected),
        };
        let excess = owed.filter(|&owed| block.len() as u64 > owed);
        if let Some(owed) = excess {
            block.truncate(owed as usize);
        }
        let owed = owed.map(|owed| owed - block.len() as u64);

        match &mut self.state {
            State::Unsent(..) if owed == Some(0) => {
                self.send_head(Payload::Whole(block), State::Complete);
            }
            State::Unsent(..) => {
                let room = if self.is_paced { Semaphore::MAX_PERMITS } else { PIECES_AHEAD };
                let (pieces, rest) = mpsc::channel(room);
                let stream = Payload::Stream(Stream::new(block, rest));
                self.send_head(stream, State::Streaming { pieces, owed });
            }
            State::Streaming { owed: left, .. } => {
                *left = owed;
                while !block.is_empty() {
                    self.push(py, Piece::Data(block.split_to(block.len().min(BLOCK))))?;
                }
                if owed == Some(0) {
                    self.end_stream(py);
                }
            }
            _ => {}
        }
        excess.map_or(Ok(()), |_| Err(Refusal::Excess))
    }

    /// The app has yielded an empty block. That is no progress: only a write finds out that an
    /// HTTP/1 client has left, so an app that yields nothing else has to meet `--timeout`.
    pub(super) fn pause(&mut self) -> Result<(), Refusal> {
        let gone = match &self.state {
            State::Unsent(client, _) => client.is_closed(),
            State::Streaming { pieces, .. } => {
                pieces.is_closed() || self.lane.is_none() && !self.is_paced
            }
            _ => false,
        };
        if gone {
            self.state = State::Disconnected;
            return Err(Refusal::Disconnected);
        }
        Ok(())
    }

    /// Leaves the whole body to the connection, if it can be. Says whether it has.
    pub(super) fn send_file(&mut self, file: File, region: Range<u64>) -> bool {
        let available = region.end - region.start;
        self.expect(available);
        let State::Unsent(_, Some(head)) = &self.state else { return false };
        match head.length() {
            Some(length) if length <= available && head.allows_body() && !self.head_only => {
                let region = FileRegion::new(file, region.start..region.start + length);
                region.map(|it| self.send_head(Payload::File(it.into()), State::Complete)).is_ok()
            }
            _ => false,
        }
    }

    /// The app has no more to give.
    pub(super) fn finish(&mut self, py: Python<'_>) -> PyResult<()> {
        if matches!(self.state, State::Unsent(..)) {
            self.expect(0);
            if self.write(py, Bytes::new()) == Err(Refusal::NotStarted) {
                return Err(Refusal::NotStarted.into());
            }
        }
        match self.state {
            State::Streaming { owed: Some(owed), .. } => Err(PyValueError::new_err(format!(
                "the body is {owed} bytes shorter than its Content-Length"
            ))),
            State::Streaming { owed: None, .. } => {
                self.end_stream(py);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    /// Answers with a 500 if nothing was sent, and cuts the response short if a part was.
    pub(super) fn fail(&mut self) {
        if let State::Unsent(client, _) = std::mem::replace(&mut self.state, State::Complete) {
            self.deliver(client, Reply::error(StatusCode::INTERNAL_SERVER_ERROR));
        }
    }

    fn send_head(&mut self, payload: Payload, next: State) {
        if let State::Unsent(client, Some(head)) = std::mem::replace(&mut self.state, next) {
            self.deliver(client, head.with(payload));
        }
    }

    fn deliver(&self, client: oneshot::Sender<Reply>, reply: Reply) {
        match &self.lane {
            Some(lane) => lane.deliver(client, reply, self.is_safe),
            None => drop(client.send(reply)),
        }
    }

    fn end_stream(&mut self, py: Python<'_>) {
        // Once it has the declared length hyper lets go of the stream, and that is no failure.
        let _ = self.push(py, Piece::End);
        self.state = State::Complete;
        self.lane.as_ref().inspect(|lane| lane.flush());
    }

    fn push(&mut self, py: Python<'_>, piece: Piece) -> Result<(), Refusal> {
        let taken = match (&self.state, &self.lane) {
            (State::Streaming { pieces, .. }, Some(lane)) => {
                lane.made_progress();
                if pieces.capacity() == 0 {
                    lane.flush();
                }
                match pieces.try_send(piece) {
                    Err(TrySendError::Full(piece)) => {
                        lane.wait_for_client(py, || pieces.blocking_send(piece).is_ok())
                    }
                    sent => sent.is_ok(),
                }
            }
            (State::Streaming { pieces, .. }, None) => {
                self.is_paced && pieces.try_send(piece).is_ok()
            }
            _ => false,
        };
        if !taken {
            self.state = State::Disconnected;
            return Err(Refusal::Disconnected);
        }
        Ok(())
    }
}
