//! How long to wait before trying again what keeps failing.

use std::time::{Duration, Instant};

const FIRST: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_secs(5);
/// A try that lasts this long has ended the run of failures.
const STABLE: Duration = Duration::from_secs(10);

/// The first failure is retried at once. Each one after it doubles the wait.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Backoff {
    next_wait: Duration,
    until: Option<Instant>,
}

impl Backoff {
    pub(super) fn allows(&self, now: Instant) -> bool {
        self.until.is_none_or(|until| now >= until)
    }

    /// Returns the wait.
    pub(super) fn fail(&mut self, now: Instant) -> Duration {
        match self.until {
            // What fails during a wait was started before it: workers that die together count once.
            Some(until) if now < until => return until - now,
            Some(until) if now - until > STABLE => self.next_wait = Duration::ZERO,
            _ => {}
        }
        let wait = self.next_wait;
        *self = Self { next_wait: (wait * 2).clamp(FIRST, LONGEST), until: Some(now + wait) };
        wait
    }
}
