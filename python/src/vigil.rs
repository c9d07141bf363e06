//! Staying awake for a moment, as to sleep and be woken costs more than a small request does.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use coldfork_worker::relay::now;

/// About what it costs to sleep and be woken.
const BRIEF: Duration = Duration::from_micros(50);
/// To give way to a busy process costs its whole turn, where a sleeper would be woken at once. So no
/// vigil is kept for this many times as long as that took, up to the limit.
const REST: (u32, Duration) = (20, Duration::from_secs(1));

/// Remembers whether work keeps coming within [`BRIEF`]. Its times are in nanoseconds.
#[derive(Default)]
pub(crate) struct Vigil {
    /// When the present wait stops being brief.
    until: AtomicU64,
    rests_until: AtomicU64,
    was_brief: AtomicBool,
}

impl Vigil {
    /// Call when there is nothing to do. Says whether to [`keep`](Self::keep) it.
    pub(crate) fn begin(&self) -> bool {
        let now = now();
        set(&self.until, now + BRIEF);
        self.was_brief.load(Relaxed) && now >= get(&self.rests_until)
    }

    /// Asks `has_work` while the wait is brief, and gives way meanwhile to any thread that can run.
    pub(crate) fn keep(&self, mut has_work: impl FnMut() -> bool) -> bool {
        while !has_work() {
            let before = now();
            if before >= get(&self.until) {
                return false;
            }
            std::thread::yield_now();
            let after = now();
            if let Some(lost) = (after - before).checked_sub(BRIEF) {
                set(&self.rests_until, after + REST.1.min(REST.0 * lost));
            }
        }
        self.until.store(u64::MAX, Relaxed);
        true
    }

    /// Call when work has come.
    pub(crate) fn end(&self, now: Duration) {
        self.was_brief.store(now < get(&self.until), Relaxed);
        self.until.store(0, Relaxed);
    }
}

fn get(time: &AtomicU64) -> Duration {
    Duration::from_nanos(time.load(Relaxed))
}

fn set(time: &AtomicU64, to: Duration) {
    time.store(to.as_nanos() as u64, Relaxed);
}
