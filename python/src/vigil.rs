//! Staying awake for a moment, as to sleep and be woken costs more than a small request does.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use coldfork_worker::relay::now;

/// About what it costs to sleep and be woken.
const BRIEF: Duration = Duration::from_micros(50);

/// Remembers whether work keeps coming within [`BRIEF`].
#[derive(Default)]
pub(crate) struct Vigil {
    /// When the present wait stops being brief, in nanoseconds.
    until: AtomicU64,
    was_brief: AtomicBool,
}

impl Vigil {
    /// Call when there is nothing to do. Says whether to [`keep`](Self::keep) it.
    pub(crate) fn begin(&self) -> bool {
        self.until.store((now() + BRIEF).as_nanos() as u64, Relaxed);
        self.was_brief.load(Relaxed)
    }

    /// Asks `has_work` while the wait is brief, and gives way meanwhile to any thread that can run.
    pub(crate) fn keep(&self, mut has_work: impl FnMut() -> bool) -> bool {
        while !has_work() {
            if !self.is_brief(now()) {
                return false;
            }
            std::thread::yield_now();
        }
        self.until.store(u64::MAX, Relaxed);
        true
    }

    /// Call when work has come.
    pub(crate) fn end(&self, now: Duration) {
        self.was_brief.store(self.is_brief(now), Relaxed);
        self.until.store(0, Relaxed);
    }

    fn is_brief(&self, now: Duration) -> bool {
        now < Duration::from_nanos(self.until.load(Relaxed))
    }
}
