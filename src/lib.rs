//! A fork-aware prefork server runtime.

mod mode;

pub use coldfork_heap as heap;
pub use coldfork_worker::{
    App, AppError, Body, CollectorStats, Identity, Peer, Request, RequestBody, Response, http,
};
pub use mode::Mode;
