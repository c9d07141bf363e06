//! An ASGI app as the host and the worker see it.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use clap::ValueEnum;
use coldfork::{App, Peer, Request, Response, Scheme};
use coldfork_config::python::Options;
use coldfork_config::python::asgi::{self, Lifespan};
use http::header::HOST;
use http::{HeaderValue, StatusCode, Uri};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use super::bridge::Bridge;
use super::dispatcher::Dispatcher;
use super::http::exchange;
use super::link::{Call, Protocol};
use super::scope::{Addresses, Scopes};
use super::websocket::handshake::WebSockets;
use crate::interface::Interface;
use crate::io_thread::IoThread;

/// Whether `app` is to be called by ASGI's convention, and not by WSGI's.
pub(crate) fn is_asgi(app: &Bound<'_, PyAny>, options: &Options) -> PyResult<bool> {
    match options.asgi.interface {
        asgi::Interface::Auto => {
            let detection = app.py().import("coldfork._asgi.detection")?;
            detection.call_method1("is_asgi", (app,))?.extract()
        }
        named => Ok(named == asgi::Interface::Asgi),
    }
}

pub(crate) struct Asgi {
    /// A `coldfork._asgi.application.Application`.
    application: Py<PyAny>,
    scopes: Arc<Scopes>,
    options: asgi::Options,
}

impl Asgi {
    pub(crate) fn new(name: &str, app: Bound<'_, PyAny>, options: &Options) -> PyResult<Self> {
        let (py, flags) = (app.py(), &options.asgi);
        // With no app in the master, each worker is the first to have it.
        let in_workers = options.no_preload && flags.lifespan == Lifespan::Master;
        let lifespan = if in_workers { Lifespan::On } else { flags.lifespan };
        let arguments = (name, &app, flag_value(flags.event_loop), flag_value(lifespan));
        let module = py.import("coldfork._asgi.application")?;
        let application = module.call_method1("Application", arguments)?.unbind();
        let root_path = flags.root_path.as_deref().unwrap_or_default();
        let scopes = Arc::new(Scopes::new(&app, root_path, options.forwarded_allow_ips.clone())?);
        Ok(Self { application, scopes, options: flags.clone() })
    }
}

fn flag_value(value: impl ValueEnum) -> Option<String> {
    value.to_possible_value().map(|value| value.get_name().into())
}

impl Interface for Asgi {
    fn before_warm_up(&self, py: Python<'_>) -> PyResult<()> {
        self.application.call_method0(py, "before_warm_up").map(drop)
    }

    fn warm_up(&self, py: Python<'_>, target: &Uri) -> PyResult<StatusCode> {
        let (mut head, ()) = http::Request::new(()).into_parts();
        head.uri = target.clone();
        head.headers.insert(HOST, HeaderValue::from_static("localhost"));
        let mut peer = Peer::default();
        // Apps parse the client's address, so there is one.
        peer.remote = Some(SocketAddr::from((Ipv4Addr::LOCALHOST, 0)));
        peer.scheme =
            if target.scheme_str() == Some("https") { Scheme::Https } else { Scheme::Http };
        let (state, addresses) = (PyDict::new(py), &mut Addresses::default());
        let scope = self.scopes.build(&state, Protocol::Http, &head, &peer, addresses)?;
        let status = self.application.call_method1(py, "warm_up", (scope,))?.extract(py);
        let status = status.ok().and_then(|status| StatusCode::from_u16(status).ok());
        Ok(status.unwrap_or(StatusCode::INTERNAL_SERVER_ERROR))
    }

    fn after_warm_up(&self, py: Python<'_>) -> PyResult<()> {
        self.application.call_method0(py, "after_warm_up").map(drop)
    }

    fn serve(&self, py: Python<'_>, io: &mut IoThread) -> PyResult<()> {
        let application = self.application.bind(py);
        application.call_method0("start")?;
        application.call_method0("before_serving")?;
        let bridge = Bridge::new()?;
        let dispatcher = Dispatcher::new(bridge.clone(), self.scopes.clone(), io.graceful_timeout);
        let front = Front { bridge: bridge.clone(), websockets: WebSockets::new(&self.options) };
        io.start(front, move || bridge.close())?;
        application.call_method1("serve", (dispatcher,)).map(drop)
    }
}

/// The I/O thread's end of the bridge.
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

    fn drain_began(&self) {
        self.bridge.begin_drain();
    }

    fn cancels_on_close(&self) -> bool {
        true
    }
}
