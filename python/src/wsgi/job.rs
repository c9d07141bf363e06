//! A request on its way to an app thread.

use std::time::Duration;

use coldfork::Peer;
use coldfork_worker::relay::{Relayed, now};
use http::Version;
use http::request::Parts;
use tokio::sync::oneshot;

use super::reply::Reply;
use super::upload::Upload;

/// A request that has arrived whole, and where its reply goes.
pub(super) struct Job {
    pub(super) head: Parts,
    pub(super) peer: Peer,
    pub(super) upload: Upload,
    pub(super) client: oneshot::Sender<Reply>,
    /// By the clock that workers share.
    pub(super) arrived: Duration,
}

impl Job {
    pub(super) fn new(head: Parts, peer: Peer, upload: Upload) -> (Self, oneshot::Receiver<Reply>) {
        let (client, reply) = oneshot::channel();
        (Self { head, peer, upload, client, arrived: now() }, reply)
    }

    pub(super) fn is_relayed(&self) -> bool {
        self.head.extensions.get::<Relayed>().is_some()
    }

    /// Only HTTP/2 can cancel a request, and a client that sent a change still means it to be made.
    pub(super) fn may_be_cancelled(&self) -> bool {
        self.head.version == Version::HTTP_2 && self.head.method.is_safe()
    }

    pub(super) fn is_cancelled(&self) -> bool {
        self.may_be_cancelled() && self.client.is_closed()
    }
}
