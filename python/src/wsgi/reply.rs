//! A response as it crosses to the I/O thread, and the bodies that are sent from there.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use coldfork::Body;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, StatusCode};
use http_body::Frame;
use tokio::sync::mpsc;

/// The most that one piece of a stream, or one read of a file, holds.
pub(super) const BLOCK: usize = 64 << 10;

pub(super) struct Reply(pub(super) http::Response<Payload>);

pub(super) enum Payload {
    Whole(Bytes),
    Stream(Stream),
    File(FileRegion),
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
            Payload::File(region) => Body::stream(region),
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
    flushed: bool,
}

impl Stream {
    pub(super) fn new(first: Bytes, rest: mpsc::Receiver<Piece>) -> Self {
        Self { first, rest, flushed: false }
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
            None if self.flushed => Some(Err(io::Error::other("the app cut its response short"))),
            None => {
                // At an error hyper drops what it has buffered, and it flushes while it waits.
                self.flushed = true;
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
        })
    }
}

/// A part of a plain file, read at the client's pace.
pub(crate) struct FileRegion {
    pub(crate) file: File,
    pub(crate) left: Range<u64>,
}

impl http_body::Body for FileRegion {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.left.is_empty() {
            return Poll::Ready(None);
        }
        let mut block = vec![0; (self.left.end - self.left.start).min(BLOCK as u64) as usize];
        let read = self.file.read_exact_at(&mut block, self.left.start);
        self.left.start += block.len() as u64;
        Poll::Ready(Some(read.map(|()| Frame::data(block.into()))))
    }

    fn is_end_stream(&self) -> bool {
        self.left.is_empty()
    }
}
