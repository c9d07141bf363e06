//! The body of a response.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::Bytes;
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;

use crate::{AppError, Upgraded};

/// The body of a response: bytes that are all there, or a stream of them.
#[derive(Default)]
pub struct Body(Kind);

#[derive(Default)]
enum Kind {
    #[default]
    Empty,
    Whole(Bytes),
    Stream(Pin<Box<dyn http_body::Body<Data = Bytes, Error = AppError>>>),
    Upgrade(TakeOver),
}

/// What becomes of a connection once it has left HTTP.
pub(crate) type TakeOver = Box<dyn FnOnce(Upgraded) -> Pin<Box<dyn Future<Output = ()>>>>;

impl Body {
    /// A body that is sent as it is produced, at the client's pace. An error cuts the response
    /// short in a way that the client can see.
    pub fn stream<B>(body: B) -> Self
    where
        B: http_body::Body<Data = Bytes> + 'static,
        B::Error: Into<AppError>,
    {
        Self(Kind::Stream(Box::pin(body.map_err(Into::into))))
    }

    /// The body of a `101 Switching Protocols`: once the head is sent, `take_over` gets the
    /// connection, in a task of its own. It is dropped uncalled if the client leaves first.
    ///
    /// Only an HTTP/1.1 request with an `Upgrade` header can be answered so. Any other gets a 500.
    pub fn upgrade<F>(take_over: impl FnOnce(Upgraded) -> F + 'static) -> Self
    where
        F: Future<Output = ()> + 'static,
    {
        Self(Kind::Upgrade(Box::new(|connection| Box::pin(take_over(connection)))))
    }

    pub(crate) fn is_whole(&self) -> bool {
        matches!(self.0, Kind::Empty | Kind::Whole(_))
    }

    pub(crate) fn take_upgrade(&mut self) -> Option<TakeOver> {
        match std::mem::take(&mut self.0) {
            Kind::Upgrade(take_over) => return Some(take_over),
            other => self.0 = other,
        }
        None
    }
}

impl From<Bytes> for Body {
    fn from(bytes: Bytes) -> Self {
        Self(if bytes.is_empty() { Kind::Empty } else { Kind::Whole(bytes) })
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Bytes::from(bytes).into()
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        Bytes::from(text).into()
    }
}

impl From<&'static str> for Body {
    fn from(text: &'static str) -> Self {
        Bytes::from(text).into()
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = AppError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, AppError>>> {
        match &mut self.0 {
            Kind::Empty | Kind::Upgrade(_) => Poll::Ready(None),
            Kind::Whole(bytes) => {
                let frame = Frame::data(std::mem::take(bytes));
                self.0 = Kind::Empty;
                Poll::Ready(Some(Ok(frame)))
            }
            Kind::Stream(stream) => stream.as_mut().poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match &self.0 {
            Kind::Empty | Kind::Upgrade(_) => true,
            Kind::Whole(_) => false,
            Kind::Stream(stream) => stream.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Kind::Empty | Kind::Upgrade(_) => SizeHint::with_exact(0),
            Kind::Whole(bytes) => SizeHint::with_exact(bytes.len() as u64),
            Kind::Stream(stream) => stream.size_hint(),
        }
    }
}
