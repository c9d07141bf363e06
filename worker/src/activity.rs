//! What a connection is waiting for, and so which timeout it is under.
//!
//! A request only notes times here. The connection's one timer wakes now and then to read them,
//! which is far cheaper than to set and cancel timers for each request.

use std::cell::{Cell, OnceCell};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use crate::{Limits, Refusal, sys};

/// HTTP/2's first window, which reaches even a slow client in a moment.
const READ_AT_ONCE: usize = 64 << 10;

pub(crate) struct Activity {
    /// When the head that is being received began. A new connection is waiting for its first.
    head_since: Cell<Option<Instant>>,
    /// Since when the socket has taken none of what there is to write.
    blocked_since: Cell<Option<Instant>>,
    last_progress: Cell<Instant>,
    /// Requests whose responses are unfinished.
    open: Cell<u32>,
    /// Those of them that are waiting for the app, not for the client.
    with_app: Cell<u32>,
    /// Only under HTTP/2, where a response can wait for the client's window with the socket still
    /// writable, and after its request has ended. Each piece that waits holds a clone.
    unsent: OnceCell<Arc<()>>,
    /// Only under HTTP/2: the bytes of the responses since the connection was last idle.
    last_burst: Cell<usize>,
}

struct Unsent {
    bytes: Bytes,
    _counted: Arc<()>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Activity {
    pub(crate) fn new(now: Instant) -> Self {
        Self {
            head_since: Cell::new(Some(now)),
            blocked_since: Cell::new(None),
            last_progress: Cell::new(now),
            open: Cell::new(0),
            with_app: Cell::new(0),
            unsent: OnceCell::new(),
            last_burst: Cell::new(0),
        }
    }

    pub(crate) fn switched_to_http2(&self) {
        self.head_ended();
        self.unsent.get_or_init(Arc::default);
    }

    fn has_flow_control(&self) -> bool {
        self.unsent.get().is_some()
    }

    /// Keeps the connection from counting as idle until h2 has sent `bytes`, and dropped them.
    pub(crate) fn watch_until_sent(&self, bytes: &mut Bytes, is_first: bool) {
        if let Some(unsent) = self.unsent.get() {
            let is_new_burst = self.open.get() == 1 && is_first && Arc::strong_count(unsent) == 1;
            self.last_burst.update(|sum| bytes.len() + if is_new_burst { 0 } else { sum });
            let piece = Unsent { bytes: std::mem::take(bytes), _counted: unsent.clone() };
            *bytes = Bytes::from_owner(piece);
        }
    }

    /// Whether the last responses were large enough to be in the sockets' buffers for long.
    pub(crate) fn may_be_reading(&self) -> bool {
        self.last_burst.get() > READ_AT_ONCE
    }

    /// Bytes of a request's head have arrived. Its time runs only between requests.
    pub(crate) fn head_began(&self) {
        if self.open.get() == 0 && self.head_since.get().is_none() {
            self.head_since.set(Some(Instant::now()));
        }
    }

    pub(crate) fn head_ended(&self) {
        self.head_since.set(None);
    }

    pub(crate) fn request_began(&self) {
        self.open.update(|open| open + 1);
    }

    pub(crate) fn request_ended(&self, now: Instant) {
        self.open.update(|open| open - 1);
        self.last_progress.set(now);
    }

    pub(crate) fn app_began(&self) {
        self.with_app.update(|count| count + 1);
    }

    pub(crate) fn app_ended(&self) {
        self.with_app.update(|count| count - 1);
        if self.has_flow_control() {
            self.progressed();
        }
    }

    pub(crate) fn progressed(&self) {
        self.last_progress.set(Instant::now());
    }

    pub(crate) fn write_blocked(&self) {
        if self.blocked_since.get().is_none() {
            self.blocked_since.set(Some(Instant::now()));
        }
    }

    pub(crate) fn wrote(&self) {
        // HTTP/2 sends a response, as its window allows, long after the request has ended.
        if self.blocked_since.take().is_some() || self.has_flow_control() {
            self.progressed();
        }
    }

    /// All that was written has left for the kernel.
    pub(crate) fn flushed(&self) {
        if self.blocked_since.take().is_some() {
            self.progressed();
        }
    }

    /// Waits until a timeout has passed, and names it.
    pub(crate) async fn timeout(&self, limits: &Limits, socket: RawFd) -> Refusal {
        // No deadline that is set during a nap this short can pass before it ends.
        let timeouts = [limits.header_timeout, limits.write_timeout / 4, limits.keep_alive];
        let nap =
            timeouts.into_iter().filter(|time| !time.is_zero()).min().unwrap_or(Duration::MAX);
        let mut queued = None;
        loop {
            // A socket turns writable only when a third of its megabytes have gone, which can take
            // a steady reader minutes. The kernel's queue shows each step.
            let is_writing = matches!(self.wait(limits), Some((.., Refusal::WriteTimeout)));
            let now_queued = is_writing.then(|| sys::send_queue(socket)).flatten();
            if std::mem::replace(&mut queued, now_queued).zip(queued).is_some_and(|(a, b)| b < a) {
                self.progressed();
                self.blocked_since.update(|since| since.and(Some(self.last_progress.get())));
            }
            let left = match self.wait(limits) {
                Some((since, limit, refusal)) => match limit.checked_sub(since.elapsed()) {
                    Some(left) => left.min(nap),
                    None => return refusal,
                },
                None => nap,
            };
            tokio::time::sleep(left).await;
        }
    }

    /// Since when the connection has waited for its client, for how long it may, and what for.
    fn wait(&self, limits: &Limits) -> Option<(Instant, Duration, Refusal)> {
        let has_unsent = self.unsent.get().is_some_and(|unsent| Arc::strong_count(unsent) > 1);
        if let Some(since) = self.blocked_since.get() {
            Some((since, limits.write_timeout, Refusal::WriteTimeout))
        } else if self.with_app.get() > 0 {
            None
        } else if self.open.get() > 0 || has_unsent {
            let wait = (self.last_progress.get(), limits.write_timeout, Refusal::WriteTimeout);
            self.has_flow_control().then_some(wait)
        } else if let Some(since) = self.head_since.get() {
            Some((since, limits.header_timeout, Refusal::HeaderTimeout))
        } else {
            Some((self.last_progress.get(), limits.keep_alive, Refusal::KeepAlive))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn timeout_of(activity: &Activity) -> Option<Refusal> {
        activity.wait(&Limits::default()).map(|(.., refusal)| refusal)
    }

    fn begin_request(activity: &Activity) {
        activity.head_ended();
        activity.request_began();
        activity.app_began();
    }

    #[test]
    fn each_step_of_a_request_is_under_its_own_timeout() {
        let activity = Activity::new(Instant::now());
        assert_eq!(timeout_of(&activity), Some(Refusal::HeaderTimeout));
        begin_request(&activity);
        // The next request's head may arrive early, and is not timed while it cannot be served.
        activity.head_began();
        assert_eq!(timeout_of(&activity), None);
        activity.app_ended();
        activity.write_blocked();
        activity.request_ended(Instant::now());
        assert_eq!(timeout_of(&activity), Some(Refusal::WriteTimeout));
        activity.flushed();
        assert_eq!(timeout_of(&activity), Some(Refusal::KeepAlive));
        activity.head_began();
        assert_eq!(timeout_of(&activity), Some(Refusal::HeaderTimeout));
    }

    #[test]
    fn an_http2_connection_is_not_idle_while_a_window_holds_its_response() {
        let activity = Activity::new(Instant::now());
        activity.switched_to_http2();
        begin_request(&activity);
        activity.app_ended();
        let mut body = Bytes::from(vec![0; READ_AT_ONCE + 1]);
        activity.watch_until_sent(&mut body, true);
        activity.request_ended(Instant::now());
        assert_eq!(timeout_of(&activity), Some(Refusal::WriteTimeout));
        drop(body);
        assert_eq!(timeout_of(&activity), Some(Refusal::KeepAlive));
        assert!(activity.may_be_reading());
    }
}
