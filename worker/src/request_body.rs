//! The body of a request, held to its limits.

use std::fmt;
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::Sleep;

use crate::{Limits, Refusal};

/// The body of a request. Read it with [`chunk`](Self::chunk), or as an [`http_body::Body`].
///
/// If reading fails, the worker answers 400, 408 or 413 in place of the app's response. A body
/// that the app drops is read to its end and discarded, so that the connection can be used again.
#[derive(Default)]
pub struct RequestBody(Option<(Upload, Receipt)>);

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

impl RequestBody {
    /// The body for the app and, unless it is empty, the worker's way to learn what became of it.
    pub(crate) fn new(incoming: Incoming, limits: &Limits) -> (Self, Option<Receipt>) {
        if incoming.is_end_stream() {
            return (Self(None), None);
        }
        let (room, patience) = (limits.max_body_size, limits.body_timeout);
        let upload = Upload { incoming, room, patience, silence: None };
        let receipt = Receipt::default();
        (Self(Some((upload, receipt.clone()))), Some(receipt))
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
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        let Some((upload, receipt)) = &mut self.0 else { return Poll::Ready(None) };
        if let Fate::Failed(error) = *receipt.fate() {
            return Poll::Ready(Some(Err(error)));
        }
        let frame = ready!(upload.poll(cx));
        match frame {
            Some(Err(error)) => *receipt.fate() = Fate::Failed(error),
            Some(Ok(_)) if !upload.incoming.is_end_stream() => {}
            _ => {
                *receipt.fate() = Fate::Read;
                self.0 = None;
            }
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |(upload, _)| upload.incoming.size_hint())
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some((upload, receipt)) = self.0.take()
            && let fate @ Fate::WithApp = &mut *receipt.fate()
        {
            *fate = Fate::Dropped(upload);
        }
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
            let frame = frame.map_err(|_| BodyError::Broken)?;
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
    Failed(BodyError),
}

impl Receipt {
    /// Once the app has answered: whether the body has been read to its end.
    ///
    /// A client that `waits_for_continue` is not asked for a body that no one wants.
    pub(crate) async fn settle(self, waits_for_continue: bool) -> Result<bool, BodyError> {
        let fate = match &mut *self.fate() {
            Fate::Failed(error) => return Err(*error),
            fate => std::mem::take(fate),
        };
        match fate {
            Fate::Dropped(mut upload) if !waits_for_continue => {
                while let Some(frame) = std::future::poll_fn(|cx| upload.poll(cx)).await {
                    frame?;
                }
                Ok(true)
            }
            fate => Ok(matches!(fate, Fate::Read)),
        }
    }

    fn fate(&self) -> MutexGuard<'_, Fate> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
