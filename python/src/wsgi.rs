//! PEP 3333, between a worker's I/O thread and its app threads.
//!
//! The I/O thread never takes the GIL, and the app threads never touch a socket:
//!
//! ```text
//! I/O thread    upload ──▶ ┌─────────┐ ──▶ environ ──▶ call ──▶ the app
//!                          │ handoff │                             │
//!               reply  ◀── └─────────┘ ◀── responder ◀── start_response, head
//! ```

mod call;
#[allow(unsafe_code)]
mod descriptor;
mod environ;
pub(crate) mod forked;
mod handoff;
mod head;
mod interface;
pub(crate) mod reply;
mod responder;
pub(crate) mod slab;
mod start_response;
mod upload;

use std::sync::Arc;

use coldfork::{Peer, Request, Response};
pub(crate) use forked::note_fork;
use handoff::Handoff;
use http::request::Parts;
use http::{StatusCode, Version};
pub(crate) use interface::Wsgi;
use reply::Reply;
use tokio::sync::oneshot;
use upload::Upload;

/// A request that has arrived whole, and where its reply goes.
struct Job {
    head: Parts,
    peer: Peer,
    upload: Upload,
    client: oneshot::Sender<Reply>,
}

impl Job {
    /// Only HTTP/2 can cancel a request, and a client that sent a change still means it to be made.
    fn is_cancelled(&self) -> bool {
        self.head.version == Version::HTTP_2
            && self.head.method.is_safe()
            && self.client.is_closed()
    }
}

/// Receives the request's body, and waits for an app thread to answer it.
async fn answer(handoff: &Arc<Handoff>, request: Request, peer: Peer) -> Response {
    let (head, body) = request.into_parts();
    let upload = match Upload::receive(body).await {
        Ok(upload) => upload,
        Err(status) => return Reply::error(status).into(),
    };
    let (client, reply) = oneshot::channel();
    if !handoff.submit(Job { head, peer, upload, client }) {
        return Reply::error(StatusCode::SERVICE_UNAVAILABLE).into();
    }
    reply.await.unwrap_or_else(|_| Reply::error(StatusCode::INTERNAL_SERVER_ERROR)).into()
}
