//! The admin listener: one more [`App`], served by a thread of the supervisor, so that it stays
//! up through reloads and answers when no worker does.

mod measure;
mod metrics;

use std::sync::Arc;

use coldfork_worker::http::header::{ALLOW, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE};
use coldfork_worker::http::{self, Method, StatusCode};
use coldfork_worker::scoreboard::Scoreboard;
use coldfork_worker::{App, Body, Limits, Peer, Request, Response, Worker};
use tokio::sync::Semaphore;

use crate::Settings;
use crate::roster::SharedRoster;
use crate::sockets::Listener;

const TEXT: &str = "text/plain; charset=utf-8";
const POLICY: &str = "default-src 'none'; connect-src 'self'; script-src 'self'; \
                      style-src 'unsafe-inline'; img-src data:";

/// The socket's file goes when the listener that is returned does.
pub(crate) fn start(settings: &Settings, roster: SharedRoster) -> anyhow::Result<Option<Listener>> {
    let Some(bind) = &settings.admin else { return Ok(None) };
    let listener = Listener::open(bind, settings)?;
    tracing::info!(address = %listener, "admin listening");
    let socket = listener.socket.try_clone()?;
    let (scoreboard, _) = Scoreboard::create()?;
    crate::exhaustion::spawn("admin", move || {
        let mut limits = Limits::default();
        // The supervisor's descriptors must not run out.
        limits.max_connections = 128;
        let worker = Worker {
            listeners: vec![socket.into()],
            tls: None,
            limits,
            http: Default::default(),
            scoreboard,
            slot: 0,
            request_quota: None,
            is_on_demand: false,
            access_log: None,
            drain: None,
            quit: None,
            notify: Box::new(drop),
        };
        if let Err(error) = worker.serve(Admin { roster, measuring: Arc::new(Semaphore::new(1)) }) {
            tracing::error!(%error, "the admin listener failed");
        }
    })?;
    Ok(Some(listener))
}

struct Admin {
    roster: SharedRoster,
    /// However many ask, page tables are walked by one thread, and never the one that `/ready`
    /// needs.
    measuring: Arc<Semaphore>,
}

impl App for Admin {
    async fn handle(&self, request: Request, _: &Peer) -> Response {
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            let mut response = reply(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n");
            response.headers_mut().insert(ALLOW, http::HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        match request.uri().path() {
            "/" => {
                let page = include_str!("admin/live.html")
                    .replace("@import shared;", coldfork_format::STYLE);
                reply(StatusCode::OK, "text/html; charset=utf-8", page)
            }
            "/live.js" => reply(StatusCode::OK, "text/javascript", include_str!("admin/live.js")),
            "/ready" if self.roster.lock().is_ready => reply(StatusCode::OK, TEXT, "ready\n"),
            "/ready" if self.roster.lock().is_log_blocked => {
                reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "not ready: a log is blocked\n")
            }
            "/ready" => reply(StatusCode::SERVICE_UNAVAILABLE, TEXT, "not ready\n"),
            "/stats" => self.measured("application/json", measure::json).await,
            "/metrics" => self.measured("text/plain; version=0.0.4", metrics::render).await,
            _ => reply(StatusCode::NOT_FOUND, TEXT, "try /, /stats, /metrics or /ready\n"),
        }
    }
}

impl Admin {
    async fn measured(&self, content_type: &str, view: fn(&SharedRoster) -> String) -> Response {
        let (roster, turn) = (self.roster.clone(), self.measuring.clone().acquire_owned().await);
        match tokio::task::spawn_blocking(move || (view(&roster), turn)).await {
            Ok((text, _)) => reply(StatusCode::OK, content_type, text),
            Err(_) => reply(StatusCode::INTERNAL_SERVER_ERROR, TEXT, "see the log\n"),
        }
    }
}

fn reply(status: StatusCode, content_type: &str, body: impl Into<Body>) -> Response {
    http::Response::builder()
        .status(status)
        .header(CONTENT_TYPE, content_type)
        .header(CACHE_CONTROL, "no-store")
        .header(CONTENT_SECURITY_POLICY, POLICY)
        .body(body.into())
        .expect("the headers are constants")
}
