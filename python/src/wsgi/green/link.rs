//! What a request's greenlet and its connection know of each other.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use bytes::Bytes;
use coldfork::{Body, Response};
use futures_util::stream;
use http::StatusCode;
use http_body::Body as _;
use http_body_util::StreamBody;
use pyo3::prelude::*;
use tokio::sync::oneshot;

use super::Call;
use crate::bridge::Bridge;
use crate::mutex::lock;
use crate::wsgi::reply::{BLOCK, Payload, Reply};

/// How many bytes of a stream a greenlet may be ahead of its client, and how far it falls back
/// before it goes on. A thousand greenlets may each be that far ahead.
const MOST_AHEAD: usize = 256 << 10;
const RESUME_AT: usize = MOST_AHEAD / 2;

/// The memory that a block takes on its way, which is the same whether or not it is cut in pieces.
fn weight(bytes: usize) -> usize {
    bytes + 128 * bytes.div_ceil(BLOCK)
}

pub(super) struct Link {
    bridge: Arc<Bridge<Call>>,
    number: u64,
    /// The connection's, while it waits for the greenlet.
    task: Mutex<Option<Waker>>,
    /// The weight of what the app has given of a stream, and of what the connection has taken.
    given: AtomicUsize,
    taken: AtomicUsize,
    /// The connection will take no more.
    is_over: AtomicBool,
    is_awaited: AtomicBool,
}

impl Link {
    pub(super) fn new(bridge: Arc<Bridge<Call>>, number: u64) -> Arc<Self> {
        let (task, given, taken, is_over, is_awaited) = Default::default();
        Arc::new(Self { bridge, number, task, given, taken, is_over, is_awaited })
    }

    /// Waits for the greenlet's `reply`, which wakes this task along with the rest of its batch.
    pub(super) async fn response(self: Arc<Self>, mut reply: oneshot::Receiver<Reply>) -> Response {
        let reader = Reader { in_batch: Waker::from(self.clone()), link: self };
        let reply = poll_fn(|cx| reader.poll(cx, |cx| Pin::new(&mut reply).poll(cx)));
        let reply = reply.await.unwrap_or_else(|_| Reply::error(StatusCode::INTERNAL_SERVER_ERROR));
        if !matches!(reply.0.body(), Payload::Stream(_)) {
            return reply.into();
        }
        Response::from(reply).map(|mut body| {
            Body::stream(StreamBody::new(stream::poll_fn(move |cx| {
                reader.poll(cx, |cx| Pin::new(&mut body).poll_frame(cx)).map_ok(|frame| {
                    reader.took(frame.data_ref().map_or(0, Bytes::len));
                    frame
                })
            })))
        })
    }

    fn is_ahead_by(&self, bytes: usize) -> bool {
        let ahead = self.given.load(SeqCst).saturating_sub(self.taken.load(SeqCst));
        ahead > bytes && !self.is_over.load(SeqCst)
    }

    fn resume_if_due(&self) {
        if !self.is_ahead_by(RESUME_AT) && self.is_awaited.swap(false, SeqCst) {
            self.bridge.resume(self.number);
        }
    }
}

impl Wake for Link {
    fn wake(self: Arc<Self>) {
        let task = lock(&self.task).take();
        self.bridge.wake(task);
    }
}

/// The connection's side, for as long as it reads.
struct Reader {
    link: Arc<Link>,
    in_batch: Waker,
}

impl Reader {
    /// Has the greenlet's next word come by way of the bridge, which sees that the task then runs.
    fn poll<T>(&self, cx: &Context<'_>, poll: impl FnOnce(&mut Context<'_>) -> Poll<T>) -> Poll<T> {
        *lock(&self.link.task) = Some(cx.waker().clone());
        poll(&mut Context::from_waker(&self.in_batch))
    }

    fn took(&self, bytes: usize) {
        self.link.taken.fetch_add(weight(bytes), SeqCst);
        self.link.resume_if_due();
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.link.is_over.store(true, SeqCst);
        self.link.resume_if_due();
    }
}

/// The greenlet's side, which keeps it from running far ahead of its client.
pub(crate) struct Pace {
    link: Arc<Link>,
    wait: Py<PyAny>,
}

impl Pace {
    pub(super) fn new(link: Arc<Link>, wait: Py<PyAny>) -> Self {
        Self { link, wait }
    }

    /// Sends what the app has given, without waiting for the rest of the batch.
    pub(crate) fn flush(&self) {
        self.link.bridge.run(None);
    }

    /// Call when `bytes` have been written. It may let other greenlets run, and fails if one of
    /// them throws an error into this one.
    pub(crate) fn keep(&self, py: Python<'_>, bytes: usize) -> PyResult<()> {
        let link = &self.link;
        link.given.fetch_add(weight(bytes), SeqCst);
        while link.is_ahead_by(MOST_AHEAD) {
            link.is_awaited.store(true, SeqCst);
            // The connection may have caught up since, and seen nobody to resume.
            if link.is_ahead_by(RESUME_AT) {
                self.wait.call1(py, (link.number,))?;
            }
        }
        Ok(())
    }
}
