//! PEP 3333, between a worker's connections and its app threads.
//!
//! The upload and the reply need no GIL. They run on whichever thread has the [baton](crate::baton):
//!
//! ```text
//! connection    upload ──▶ ┌─────────┐ ──▶ environ ──▶ call ──▶ the app
//!                          │ handoff │                             │
//!               reply  ◀── └─────────┘ ◀── responder ◀── start_response, head
//!                               │
//!                           balancer ──▶ another worker, if this one's threads are held up
//! ```
//!
//! On gevent, [`green`] takes the place of the handoff and the app threads.

mod balancer;
mod call;
#[allow(unsafe_code)]
mod descriptor;
mod environ;
mod front;
mod gil_watch;
mod green;
mod handoff;
mod head;
mod interface;
mod job;
mod reply;
mod responder;
mod start_response;
mod upload;

pub(crate) use interface::Wsgi;
