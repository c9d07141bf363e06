//! WSGI on gevent, where each request has a greenlet.
//!
//! gevent's hub is an event loop, so requests reach it over the [`Bridge`], as an ASGI app's do.
//! From there on they take the way of an app thread's, but nothing on it may block the thread. The
//! hub and the greenlets are in Python, in `coldfork/_green/`.
//!
//! A greenlet that waits has its part of the C stack moved away. So no lock is held, and nothing on
//! the stack is lent to another thread, across a call into Python.

mod link;

use std::os::fd::RawFd;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use coldfork::{App, Peer, Request, Response};
use http::StatusCode;
use pyo3::prelude::*;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use self::link::Link;
pub(super) use self::link::Pace;
use super::call::Application;
use super::job::Job;
use super::reply::Reply;
use super::upload::Upload;
use crate::bridge::Bridge;
use crate::forked;
use crate::io_thread::IoThread;
use crate::mutex::lock;

/// A request that is to get a greenlet.
struct Call {
    job: Job,
    link: Arc<Link>,
    /// One of `--greenlets`.
    place: OwnedSemaphorePermit,
}

/// The connections' end of the bridge.
struct Front {
    bridge: Arc<Bridge<Call>>,
    places: Arc<Semaphore>,
    calls: AtomicU64,
}

impl App for Front {
    async fn handle(&self, request: Request, peer: &Peer) -> Response {
        let (head, body) = request.into_parts();
        let upload = match Upload::receive(body).await {
            Ok(upload) => upload,
            Err(status) => return Reply::error(status).into(),
        };
        let place = self.places.clone().acquire_owned().await.expect("it is never closed");
        let link = Link::new(self.bridge.clone(), self.calls.fetch_add(1, Ordering::Relaxed));
        let (job, reply) = Job::new(head, *peer, upload);
        if !self.bridge.submit(Call { job, link: link.clone(), place }) {
            return Reply::error(StatusCode::SERVICE_UNAVAILABLE).into();
        }
        link.response(reply).await
    }

    /// A request may wait for any time. Only a hub that does not come round is stuck.
    fn stalled_for(&self) -> Duration {
        self.bridge.stalled_for()
    }

    fn is_busy(&self) -> bool {
        self.places.available_permits() == 0 || self.bridge.is_busy()
    }

    fn has_unfinished_calls(&self) -> bool {
        self.bridge.has_unfinished_calls()
    }
}

/// The hub's end of the bridge, for `coldfork._green.server`.
#[pyclass(frozen, module = "coldfork._native")]
pub(crate) struct GreenDispatcher {
    application: Arc<Application>,
    bridge: Arc<Bridge<Call>>,
}

impl GreenDispatcher {
    /// Starts `io`.
    pub(super) fn start(
        application: Arc<Application>,
        io: &IoThread,
        greenlets: u32,
    ) -> PyResult<Self> {
        let bridge = Bridge::new(io.baton.clone())?;
        let places = Arc::new(Semaphore::new(greenlets as usize));
        let front = Front { bridge: bridge.clone(), places, calls: AtomicU64::new(0) };
        let to_close = bridge.clone();
        io.start(front, Some(bridge.clone()), move || to_close.close())?;
        Ok(Self { application, bridge })
    }
}

#[pymethods]
impl GreenDispatcher {
    /// Readable when there is a batch.
    fn fileno(&self) -> RawFd {
        self.bridge.descriptor()
    }

    /// The same, when a socket has something.
    fn open_sockets_fileno(&self) -> std::io::Result<Option<RawFd>> {
        self.bridge.open_sockets_descriptor()
    }

    fn close_sockets_fileno(&self) {
        self.bridge.close_sockets_descriptor();
    }

    /// Calls `start(call)` for each new request. Returns the numbers of the calls to resume.
    fn begin_batch(&self, start: &Bound<'_, PyAny>) -> PyResult<Vec<u64>> {
        let (calls, changed) = self.bridge.begin_batch();
        for left in (0..calls).rev() {
            let Some(call) = self.bridge.next_call(left == 0) else { break };
            if !call.job.is_cancelled() {
                let application = self.application.clone();
                start.call1((GreenCall { application, call: Mutex::new(Some(call)) },))?;
            }
        }
        Ok(changed)
    }

    /// Holds answers back for a moment, as many greenlets are about to run.
    fn extend_batch(&self) {
        self.bridge.extend_batch();
    }

    /// Returns whether the I/O thread has ended, and has left nothing for another batch.
    fn end_batch(&self, py: Python<'_>, has_running: bool) -> bool {
        self.bridge.end_batch(py, has_running);
        self.bridge.has_ended()
    }
}

/// What a request's greenlet runs.
#[pyclass(frozen, module = "coldfork._native")]
struct GreenCall {
    application: Arc<Application>,
    call: Mutex<Option<Call>>,
}

#[pymethods]
impl GreenCall {
    /// Answers the request. `wait(number)` is to return once a batch has resumed that number.
    fn __call__(&self, py: Python<'_>, wait: Py<PyAny>) {
        let Some(Call { job, link, place }) = lock(&self.call).take() else { return };
        self.application.run_in_greenlet(py, job, Pace::new(link, wait));
        forked::leave_if_child(py, None);
        drop(place);
    }
}
