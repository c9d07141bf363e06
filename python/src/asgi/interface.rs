//! An ASGI app as the host and the worker see it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use coldfork::{App, Peer, Request, Response, Scheme};
use coldfork_config::python::asgi;
use http::HeaderValue;
use http::header::HOST;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::dispatcher::Dispatcher;
use super::http::exchange;
use super::link::{Call, Protocol};
use super::scope::{Addresses, Scopes};
use super::websocket::handshake::WebSockets;
use crate::bridge::Bridge;
use crate::host::options::{Options, Target};
use crate::io_thread::IoThread;

/// The server's side of ASGI, for `coldfork._asgi.application`.
#[pyclass(frozen, module = "coldfork._native")]
pub(crate) struct Asgi {
    scopes: Arc<Scopes>,
    options: asgi::Options,
}

#[pymethods]
impl Asgi {
    #[new]
    #[pyo3(signature = (options, *, send_raises, sends_paths))]
    fn new(options: &Bound<'_, Options>, send_raises: bool, sends_paths: bool) -> PyResult<Self> {
        let (py, flags) = (options.py(), &options.get().flags);
        let root_path = flags.asgi.root_path.as_deref().unwrap_or_default();
        let proxies = flags.forwarded_allow_ips.clone();
        let scopes = Scopes::new(py, root_path, proxies, send_raises, sends_paths)?;
        Ok(Self { scopes: scopes.into(), options: flags.asgi.clone() })
    }

    /// That of a GET with no client.
    fn warm_up_scope<'py>(&self, py: Python<'py>, target: Target) -> PyResult<Bound<'py, PyDict>> {
        let (mut head, ()) = http::Request::new(()).into_parts();
        let mut peer = Peer::default();
        // Apps parse the client's address, so there is one.
        peer.remote = Some(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
        peer.scheme =
            if target.0.scheme_str() == Some("https") { Scheme::Https } else { Scheme::Http };
        head.uri = target.0;
        head.headers.insert(HOST, HeaderValue::from_static("localhost"));
        let (state, addresses) = (PyDict::new(py), &mut Addresses::default());
        self.scopes.build(&state, Protocol::Http, &head, &peer, addresses)
    }

    /// Starts `io`, and returns the event loop's end of the bridge to it.
    fn start(&self, io: &IoThread) -> PyResult<Dispatcher> {
        let bridge = Bridge::new(io.baton.clone())?;
        let dispatcher = Dispatcher::new(bridge.clone(), self.scopes.clone(), io.graceful_timeout);
        let front = Front { bridge: bridge.clone(), websockets: WebSockets::new(&self.options) };
        io.start(front, Some(bridge.clone()), move || bridge.close())?;
        Ok(dispatcher)
    }
}

/// The connections' end of the bridge.
struct Front {
    bridge: Arc<Bridge<Call>>,
    websockets: WebSockets,
}

impl App for Front {
    async fn handle(&self, request: Request, peer: &Peer) -> Response {
        if self.websockets.is_requested(&request) {
            // Boxed, or every request would carry the room for it.
            Box::pin(self.websockets.answer(&self.bridge, request, *peer)).await
        } else {
            exchange::answer(&self.bridge, request, *peer).await
        }
    }

    fn stalled_for(&self) -> Duration {
        self.bridge.stalled_for()
    }

    fn is_busy(&self) -> bool {
        self.bridge.is_busy()
    }

    fn has_unfinished_calls(&self) -> bool {
        self.bridge.has_unfinished_calls()
    }

    fn drain_began(&self) {
        self.bridge.begin_drain();
    }

    fn cancels_on_close(&self) -> bool {
        true
    }
}
