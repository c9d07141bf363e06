//! A response as it crosses to the connection, and the bodies that are sent from there.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use coldfork::Body;
use coldfork_worker::relay::RelayedBody;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use http_body::Frame;
use http_body_util::BodyExt;
use tokio::sync::mpsc;

use crate::http::file_region::FileRegion;
use crate::stacks::AbortDelay;

/// The most that one piece of a stream holds.
pub(super) const BLOCK: usize = 64 << 10;

pub(super) struct Reply(pub(super) http::Response<Payload>);

pub(super) enum Payload {
    Whole(Bytes),
    Stream(Stream),
    File(Box<FileRegion>),
    /// From another worker's app.
    Relayed(Box<RelayedBody>, AbortDelay),
}

impl Reply {
    /// An answer in the app's stead, which gives away nothing but the status.
    pub(super) fn error(status: StatusCode) -> Self {
        let text = format!("{}\n", status.canonical_reason().unwrap_or_default());
        let mut response = http::Response::new(Payload::Whole(text.into()));
        *response.status_mut() = status;
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
        Self(response)
    }
}

impl From<Reply> for coldfork::Response {
    fn from(reply: Reply) -> Self {
        reply.0.map(|payload| match payload {
            Payload::Whole(bytes) => bytes.into(),
            Payload::Stream(stream) => Body::stream(stream),
            Payload::File(region) => Body::stream(*region),
            Payload::Relayed(body, abort_delay) => Body::stream(body.map_err(move |error| {
                let _held_until_sent = &abort_delay;
                error
            })),
        })
    }
}

/// A stream that closes without an `End` has failed, and the client must be able to tell.
pub(super) enum Piece {
    Data(Bytes),
    End,
}

/// A body that an app thread is still producing.
pub(super) struct Stream {
    /// Comes with the head, so that the two leave in one write.
    first: Bytes,
    rest: mpsc::Receiver<Piece>,
}

impl Stream {
    pub(super) fn new(first: Bytes, rest: mpsc::Receiver<Piece>) -> Self {
        Self { first, rest }
    }
}

impl http_body::Body for Stream {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if !self.first.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.first)))));
        }
        Poll::Ready(match ready!(self.rest.poll_recv(cx)) {
            Some(Piece::Data(data)) => Some(Ok(Frame::data(data))),
            Some(Piece::End) => None,
            None => Some(Err(io::Error::other("the app cut its response short"))),
        })
    }
}
