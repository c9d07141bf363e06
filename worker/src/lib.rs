//! One worker of a prefork server, and the [`App`] that it serves.
//!
//! A [`Worker`] runs on one thread. It accepts its share of the connections, speaks HTTP/1 and
//! cleartext HTTP/2 within the [`Limits`], counts what it does on the [`scoreboard`], and drains
//! when told to. It neither forks nor takes signals: that is the master's job.
//!
//! | Module | Job |
//! |---|---|
//! | `app`, `body`, `request_body` | What a service implements and sees |
//! | `worker` | The runtime, the heartbeat and the drain |
//! | `accept`, `turn` | Taking connections, and whose turn it is |
//! | `connection`, `wire`, `activity` | One connection: its protocol, its bytes, its timeouts |
//! | `exchange`, `access_log` | One request and its response |
//! | `limits`, `scoreboard` | What is refused, and what is counted |
//! | `readiness`, `shared_memory` | All `unsafe` |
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
mod app;
mod body;
mod connection;
mod exchange;
mod limits;
#[allow(unsafe_code)]
mod readiness;
mod request_body;
pub mod scoreboard;
#[allow(unsafe_code)]
mod shared_memory;
mod turn;
mod wire;
mod worker;

pub use access_log::{AccessLog, LogFormat};
pub use app::{App, AppError, CollectorStats, Identity, Peer, Request, Response};
pub use body::Body;
pub use http;
pub use limits::{Limits, Refusal};
pub use request_body::{BodyError, RequestBody};
pub use worker::{Notice, Worker};
