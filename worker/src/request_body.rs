//! The body of a request, held to its limits.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use http_body_util::combinators::BoxBody;
use tokio::time::Sleep;

use crate::{Limits, Refusal};

/// The body of a request. Read it with [`chunk`](Self::chunk), or as an [`http_body::Body`].
///
/// If reading fails, the worker answers 400, 408 or 413 in place of the app's response. A body
/// that the app drops is read to its end and discarded, so that the connection can be used again.
#[derive(Default)]
pub struct RequestBody(Progress);

#[derive(Default)]
enum Progress {
    #[default]
    Ended,
    Arriving(Upload, Receipt),
    Failed(BodyError),
}

/// Why a request's body could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BodyError {
    /// It is larger than `--max-body-size`.
    #[error("the request's body is larger than --max-body-size")]
    TooLarge,
    /// Nothing of it came for `--body-timeout`.
    #[error("the client sent nothing for --body-timeout")]
    TimedOut,
    /// It ended early, or its framing was wrong.
    #[error("the request's body was cut short or malformed")]
    Broken,
}

impl From<BodyError> for Refusal {
    fn from(error: BodyError) -> Self {
        match error {
            BodyError::TooLarge => Self::BodySize,
            BodyError::TimedOut => Self::BodyTimeout,
            BodyError::Broken => Self::Malformed,
        }
    }
}

/// A request's body as its protocol delivers it, before any limit.
pub(crate) enum Incoming {
    Http1(hyper::body::Incoming),
    Other(BoxBody<Bytes, BodyError>),
}

impl Body for Incoming {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        match self.get_mut() {
            Self::Http1(body) => Pin::new(body).poll_frame(cx).map_err(|_| BodyError::Broken),
            Self::Other(body) => Pin::new(body).poll_frame(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Http1(body) => body.is_end_stream(),
            Self::Other(body) => body.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Http1(body) => body.size_hint(),
            Self::Other(body) => body.size_hint(),
        }
    }
}

impl RequestBody {
    /// The body for the app and, unless it is empty, the worker's way to learn what became of it.
    pub(crate) fn new(incoming: Incoming, limits: &Limits) -> (Self, Option<Receipt>) {
        if incoming.is_end_stream() {
            return (Self::default(), None);
        }
        let (room, patience) = (limits.max_body_size, limits.body_timeout);
        let upload = Upload { incoming, room, patience, silence: None };
        let receipt = Receipt::default();
        (Self(Progress::Arriving(upload, receipt.clone())), Some(receipt))
    }

    /// The next bytes, or `None` at the end.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, BodyError> {
        while let Some(frame) = self.frame().await {
            if let Ok(bytes) = frame?.into_data() {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }

    fn hand_back(&mut self, next: Progress, fate: impl FnOnce(Upload) -> Fate) {
        if let Progress::Arriving(upload, receipt) = std::mem::replace(&mut self.0, next) {
            *receipt.fate() = fate(upload);
        }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let upload = match &mut self.0 {
            Progress::Ended => return Poll::Ready(None),
            Progress::Arriving(upload, _) => upload,
            Progress::Failed(error) => return Poll::Ready(Some(Err(*error))),
        };
        let frame = ready!(upload.poll(cx));
        match frame {
            Some(Ok(_)) if !upload.incoming.is_end_stream() => {}
            Some(Err(error)) => {
                self.hand_back(Progress::Failed(error), |upload| Fate::Failed(error, upload));
            }
            _ => self.hand_back(Progress::Ended, |_| Fate::Read),
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        matches!(self.0, Progress::Ended)
    }

    fn size_hint(&self) -> SizeHint {
        match &self.0 {
            Progress::Arriving(upload, _) => upload.incoming.size_hint(),
            _ => SizeHint::with_exact(0),
        }
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        self.hand_back(Progress::Ended, Fate::Dropped);
    }
}

impl fmt::Debug for RequestBody {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RequestBody").finish_non_exhaustive()
    }
}

struct Upload {
    incoming: Incoming,
    room: u64,
    patience: Duration,
    silence: Option<Pin<Box<Sleep>>>,
}

impl Upload {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let Poll::Ready(frame) = Pin::new(&mut self.incoming).poll_frame(cx) else {
            let start = || Box::pin(tokio::time::sleep(self.patience));
            ready!(self.silence.get_or_insert_with(start).as_mut().poll(cx));
            return Poll::Ready(Some(Err(BodyError::TimedOut)));
        };
        self.silence = None;
        Poll::Ready(frame.map(|frame| {
            let frame = frame?;
            let size = frame.data_ref().map_or(0, Bytes::len);
            self.room = self.room.checked_sub(size as u64).ok_or(BodyError::TooLarge)?;
            Ok(frame)
        }))
    }
}

#[derive(Clone, Default)]
pub(crate) struct Receipt(Arc<Mutex<Fate>>);

#[derive(Default)]
enum Fate {
    #[default]
    WithApp,
    Read,
    Dropped(Upload),
    Failed(BodyError, Upload),
}

impl Receipt {
    /// Once the app has answered: whether the body has been read to its end. An error comes with
    /// the rest of it.
    ///
    /// A client that `waits_for_continue` is not asked for a body that no one wants.
    pub(crate) async fn settle(
        self,
        waits_for_continue: bool,
    ) -> Result<bool, (BodyError, Incoming)> {
        let fate = std::mem::take(&mut *self.fate());
        match fate {
            Fate::Dropped(mut upload) if !waits_for_continue => loop {
                match std::future::poll_fn(|cx| upload.poll(cx)).await {
                    Some(Ok(_)) => {}
                    Some(Err(error)) => return Err((error, upload.incoming)),
                    None => return Ok(true),
                }
            },
            Fate::Failed(error, upload) => Err((error, upload.incoming)),
            fate => Ok(matches!(fate, Fate::Read)),
        }
    }

    fn fate(&self) -> MutexGuard<'_, Fate> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream::{self, StreamExt};
    use http_body_util::StreamBody;

    use super::*;

    /// A body of so many pieces of ten bytes, where 25 are allowed.
    fn arriving(pieces: usize, then_stalls: bool) -> (RequestBody, Receipt) {
        let piece = || Ok(Frame::data(Bytes::from_static(b"0123456789")));
        let stall = stream::pending().take(then_stalls.into());
        let frames = StreamBody::new(stream::repeat_with(piece).take(pieces).chain(stall));
        let body_timeout = Duration::from_millis(1);
        let limits = Limits { max_body_size: 25, body_timeout, ..Limits::default() };
        let (body, receipt) = RequestBody::new(Incoming::Other(BodyExt::boxed(frames)), &limits);
        (body, receipt.unwrap())
    }

    async fn settled(receipt: Receipt, waits_for_continue: bool) -> Result<bool, BodyError> {
        receipt.settle(waits_for_continue).await.map_err(|(error, _)| error)
    }

    #[tokio::test]
    async fn the_worker_learns_of_an_error_that_the_app_met() {
        for (pieces, error) in [(3, BodyError::TooLarge), (2, BodyError::TimedOut)] {
            let (body, receipt) = arriving(pieces, true);
            assert_eq!(body.collect().await.err(), Some(error));
            assert_eq!(settled(receipt, false).await, Err(error));
        }
    }

    #[tokio::test]
    async fn a_dropped_body_is_read_within_its_limits_unless_it_was_never_asked_for() {
        for (pieces, waits_for_continue, outcome) in
            [(2, false, Ok(true)), (3, false, Err(BodyError::TooLarge)), (2, true, Ok(false))]
        {
            let (_, receipt) = arriving(pieces, false);
            assert_eq!(settled(receipt, waits_for_continue).await, outcome);
        }
    }
}
