//! One worker of a prefork server, and the [`App`] that it serves.

mod app;
mod body;

pub use app::{App, AppError, CollectorStats, Identity, Peer, Request, Response};
pub use body::Body;
pub use http;

/// The body of a request.
pub type RequestBody = hyper::body::Incoming;
