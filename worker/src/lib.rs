//! One worker of a prefork server, and the [`App`] that it serves.
//!
//! A [`Worker`] runs on one thread. It accepts its share of the connections, speaks HTTP/1 and
//! HTTP/2 within the [`Limits`], in the clear or over [`Tls`], counts what it does on the
//! [`scoreboard`], and drains when told to. It neither forks nor takes signals: that is the
//! master's job.
//!
//! ```text
//! accept ─▶ transport ─▶ wire ─▶ http1 or http2 ─▶ exchange ─▶ App
//!           (plain, TLS)           └─▶ upgrade: the app takes the transport
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | `app`, `body`, `request_body`, `upgrade` | What a service implements and sees |
//! | `worker`, `engine`, `state`, `drain` | Its life, what runs its tasks, and what they share |
//! | `accept`, `turn` | Taking connections, and whose turn it is |
//! | `socket`, `transport`, `tls` | A client's socket, and its encryption |
//! | `proxy_protocol`, `proxies` | The client that a load balancer names, and who is believed |
//! | `session`, `connection`, `activity` | One connection: its course, its state, its timeouts |
//! | `wire`, `framing`, `http1`, `http2` | From bytes to requests, and back |
//! | `exchange`, `admission`, `access_log` | One request and its response |
//! | `relay` | Passing a waiting request to a worker that is free |
//! | `limits`, `http_options`, `scoreboard`, `slot` | What is refused, what is added, and what is counted |
//! | `sys`, `shared_memory` | All `unsafe` |
//!
//! ```
//! use coldfork_worker::{App, Peer, Request, Response};
//!
//! struct Hello;
//!
//! impl App for Hello {
//!     async fn handle(&self, request: Request, _: &Peer) -> Response {
//!         Response::new(format!("hello from {}\n", request.uri().path()).into())
//!     }
//! }
//! ```

mod accept;
mod access_log;
mod activity;
mod admission;
mod app;
mod body;
mod connection;
mod demand;
mod drain;
mod engine;
mod exchange;
mod framing;
mod http1;
mod http2;
mod http_options;
mod limits;
mod proxies;
mod proxy_protocol;
pub mod relay;
mod request_body;
pub mod scoreboard;
mod session;
#[allow(unsafe_code)]
mod shared_memory;
mod slot;
mod socket;
mod state;
#[allow(unsafe_code)]
mod sys;
mod tls;
mod transport;
mod turn;
mod upgrade;
mod wire;
mod worker;

pub use access_log::{AccessLog, AccessTemplate, LogFormat};
pub use app::{App, CollectorStats, Identity, Peer, Proxied, Request, Response, Scheme};
pub use body::Body;
pub use engine::{Engine, spawn};
pub use framing::RawTarget;
pub use http;
pub use http_options::{HttpOptions, ProxyProtocol, ResponseHeader};
pub use limits::{Limits, Refusal};
pub use proxies::Proxies;
pub use request_body::{BodyError, RequestBody};
pub use state::Notice;
pub use sys::above_select;
pub use tls::{CertReqs, Tls, TlsError, TlsFiles};
pub use upgrade::Upgraded;
pub use worker::Worker;

/// Any error of an [`App`]. It is logged with its chain of sources.
pub type AppError = Box<dyn std::error::Error + Send + Sync>;
