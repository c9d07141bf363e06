//! The connections' end of the handoff.

use std::sync::{Arc, Once};
use std::time::Duration;

use coldfork::{App, Peer, Request, Response};
use coldfork_worker::spawn;
use http::StatusCode;

use super::balancer;
use super::gil_watch::GilWatch;
use super::handoff::Handoff;
use super::job::Job;
use super::reply::Reply;
use super::upload::Upload;

pub(super) struct Front {
    handoff: Arc<Handoff>,
    /// There is no engine yet when a worker makes its front.
    balancer_started: Once,
    /// With one, a request may take any time.
    gil_watch: Option<GilWatch>,
}

impl Front {
    pub(super) fn new(handoff: Arc<Handoff>, long_requests: bool) -> Self {
        Self {
            handoff,
            balancer_started: Once::new(),
            gil_watch: long_requests.then(GilWatch::default),
        }
    }
}

impl App for Front {
    /// Receives the request's body, and waits for an app thread to answer it.
    async fn handle(&self, request: Request, peer: &Peer) -> Response {
        self.balancer_started.call_once(|| spawn(balancer::run(self.handoff.clone())));
        let (head, body) = request.into_parts();
        let (job, reply) = match Upload::receive(body).await {
            Ok(upload) => Job::new(head, *peer, upload),
            Err(status) => return Reply::error(status).into(),
        };
        if !self.handoff.submit(job) {
            return Reply::error(StatusCode::SERVICE_UNAVAILABLE).into();
        }
        reply.await.unwrap_or_else(|_| Reply::error(StatusCode::INTERNAL_SERVER_ERROR)).into()
    }

    fn stalled_for(&self) -> Duration {
        // Asked at each heartbeat. A sibling that waited for this worker in vain may have marked it.
        self.handoff.show_lag_again();
        let stall = self.handoff.stalled_for();
        self.gil_watch.as_ref().map_or(stall, |watch| watch.held_for(stall))
    }

    fn is_busy(&self) -> bool {
        self.handoff.is_busy()
    }

    fn workers_short(&self, wait: Duration) -> usize {
        self.handoff.workers_short(wait)
    }

    fn takes_relayed(&self) -> bool {
        true
    }
}
