//! Which waiting requests go to other workers, and when.
//!
//! A worker's *lag* is for how long its app has had no thread to spare for the next request. The
//! oldest waiting request moves to a sibling whose lag is well below this worker's. Only the
//! queue is ever taken from, so the app has begun no request that moves.
//!
//! A request that came from a sibling is given back, not passed on. No request then depends on more
//! than two workers, nor on one that is stuck and has no part in it.

use std::sync::Arc;
use std::time::Duration;

use coldfork_worker::relay::{GivenBack, Outcome, Sibling};
use http::StatusCode;

use super::handoff::{Backlog, Handoff};
use super::job::Job;
use super::reply::{Payload, Reply};
use crate::stacks::AbortDelay;

/// How long every thread must have been in its request before those behind them move. It is also
/// how often a queue is looked at.
const HELD: Duration = Duration::from_millis(3);
/// How long a request must have waited before it moves from a queue that is advancing. A relay
/// costs as much as several small requests.
const QUEUED: Duration = Duration::from_millis(8);
/// The most that one look sends to one sibling. A pause, as for a collection, holds up a whole queue.
const BURST: usize = 4;

/// The task that moves them.
pub(super) async fn run(handoff: Arc<Handoff>) {
    let mut _abort_delay = None;
    loop {
        let backlog = handoff.backlog_or_park();
        _abort_delay = backlog.map(|_| AbortDelay::ask());
        let Some(backlog) = backlog else {
            handoff.queue_changed.notified().await;
            continue;
        };
        if should_move(backlog, Duration::ZERO) {
            let mut siblings = handoff.siblings.least_behind();
            // One that is far behind the best is held up too, and would give the request back.
            let least = siblings.first().map_or(Duration::ZERO, Sibling::lag);
            siblings.retain(|sibling| sibling.lag() <= least * 3 / 2 + HELD);
            // A shorter wait may only be another process's turn at the CPU.
            let most = if backlog.waited > QUEUED { BURST * siblings.len() } else { 1 };
            for &sibling in siblings.iter().cycle().take(most) {
                let is_due = |backlog| should_move(backlog, sibling.lag());
                if let Some(job) = handoff.take_oldest_if(is_due) {
                    move_job(&handoff, job, sibling);
                }
            }
        }
        let _ = tokio::time::timeout(HELD, handoff.queue_changed.notified()).await;
    }
}

/// The factor keeps requests from going back and forth between workers that are all behind.
fn should_move(backlog: Backlog, their_lag: Duration) -> bool {
    backlog.held > 2 * their_lag + HELD || backlog.waited > 2 * their_lag + QUEUED
}

fn move_job(handoff: &Arc<Handoff>, job: Job, sibling: Sibling) {
    if job.is_relayed() {
        let mut reply = Reply::error(StatusCode::SERVICE_UNAVAILABLE);
        reply.0.extensions_mut().insert(GivenBack);
        drop(job.client.send(reply));
    } else if !job.is_cancelled() {
        coldfork_worker::spawn(relay(handoff.clone(), job, sibling, AbortDelay::ask()));
    }
}

async fn relay(handoff: Arc<Handoff>, mut job: Job, sibling: Sibling, abort_delay: AbortDelay) {
    let may_be_cancelled = job.may_be_cancelled();
    let outcome = match job.upload.copy() {
        Ok(body) => tokio::select! {
            outcome = sibling.relay(&job.head, &job.peer, body) => outcome,
            () = job.client.closed(), if may_be_cancelled => return,
        },
        Err(_) => Outcome::NotBegun,
    };
    match outcome {
        Outcome::Answered(response) => {
            let payload = |body| Payload::Relayed(Box::new(body), abort_delay);
            drop(job.client.send(Reply(response.map(payload))));
            handoff.queue_changed.notify_one();
        }
        Outcome::NotBegun => handoff.put_back(job),
        Outcome::Lost => drop(job.client.send(Reply::error(StatusCode::BAD_GATEWAY))),
    }
}
