//! The event loop's end of the bridge.

use std::os::fd::RawFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::http::channel::HttpChannel;
use super::link::{Call, End, Protocol};
use super::scope::{Addresses, Scopes};
use super::websocket::channel::WebSocketChannel;
use crate::bridge::Bridge;
use crate::forked;
use crate::mutex::lock;
use crate::traceback::describe;

/// Turns the connections' calls into scopes and channels, for `coldfork._asgi.server`.
#[pyclass(frozen, module = "coldfork._native")]
pub(crate) struct Dispatcher {
    bridge: Arc<Bridge<Call>>,
    scopes: Arc<Scopes>,
    addresses: Mutex<Addresses>,
    /// In seconds.
    #[pyo3(get)]
    graceful_timeout: f64,
}

impl Dispatcher {
    pub(super) fn new(
        bridge: Arc<Bridge<Call>>,
        scopes: Arc<Scopes>,
        graceful_timeout: Duration,
    ) -> Self {
        let graceful_timeout = graceful_timeout.as_secs_f64();
        Self { bridge, scopes, addresses: Mutex::default(), graceful_timeout }
    }

    fn start(
        &self,
        call: Call,
        state: &Bound<'_, PyDict>,
        start: &Bound<'_, PyAny>,
    ) -> PyResult<()> {
        let Call { protocol, head, peer, link } = call;
        let scope = self.scopes.build(state, protocol, &head, &peer, &mut lock(&self.addresses))?;
        // The head lies in the connection's read buffer, which hyper reuses once it is let go of.
        match protocol {
            Protocol::Http => {
                let channel = HttpChannel::new(link, head, self.scopes.promise_send_errors());
                start.call1((scope, channel))?
            }
            Protocol::WebSocket => {
                drop(head);
                start.call1((scope, WebSocketChannel::new(link)))?
            }
        };
        Ok(())
    }
}

#[pymethods]
impl Dispatcher {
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

    /// Calls `start(scope, channel)` for each new call. Returns the ids of the channels to resume.
    fn begin_batch(&self, state: &Bound<'_, PyDict>, start: &Bound<'_, PyAny>) -> Vec<u64> {
        forked::leave_if_child(state.py(), None);
        let (calls, changed) = self.bridge.begin_batch();
        for left in (0..calls).rev() {
            let Some(call) = self.bridge.next_call(left == 0 && changed.is_empty()) else { break };
            let link = call.link.clone();
            if let Err(error) = self.start(call, state, start) {
                tracing::error!("cannot call the app\n{}", describe(state.py(), &error));
                link.send(None, Some(End::Cut));
            }
        }
        if changed.len() > 1 {
            self.bridge.extend_batch();
        }
        changed
    }

    fn has_ended(&self) -> bool {
        self.bridge.has_ended()
    }

    /// Whether `--graceful-timeout` has begun. In a worker that ends for a refork, it never does.
    fn is_draining(&self) -> bool {
        self.bridge.is_draining()
    }

    /// Returns whether the worker drains, or the I/O thread has ended.
    fn end_batch(&self, py: Python<'_>, has_running: bool) -> bool {
        self.bridge.end_batch(py, has_running)
    }
}
