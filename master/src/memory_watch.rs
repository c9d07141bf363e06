//! Workers' private memory, for `--max-private-memory`, `--refork-after` and `--max-workers`. It has
//! a thread of its own, because to count a worker's private pages the kernel walks its page tables.

use std::time::{Duration, Instant};

use nix::unistd::Pid;

use crate::roster::{SharedRoster, private_bytes};
use crate::supervision::{Event, State, Usage};

const EVERY: Duration = Duration::from_secs(1);
/// With many large workers, it rests this many times as long as it works.
const REST: u32 = 20;

/// Runs until `deliver` returns false.
pub(crate) fn start(
    roster: SharedRoster,
    deliver: impl Fn(Event) -> bool + Send + 'static,
) -> std::io::Result<()> {
    let watch = move || {
        loop {
            let began = Instant::now();
            if !measure(&roster).into_iter().all(&deliver) {
                return;
            }
            std::thread::sleep(EVERY.max(began.elapsed() * REST));
        }
    };
    crate::exhaustion::spawn("memory", watch).map(drop)
}

/// Measures each serving or lingering worker whose settings ask for it.
fn measure(shared: &SharedRoster) -> Vec<Event> {
    let roster = shared.lock().clone();
    let (mut events, mut readings) = (Vec::new(), Vec::new());
    let is_watched = |state| matches!(state, State::Serving | State::Lingering);
    for (&slot, worker) in roster.workers.iter().filter(|(_, it)| is_watched(it.state)) {
        let Some(settings) = roster.settings_of(worker) else { continue };
        let limit = Some(settings.max_private_memory).filter(|&limit| limit > 0);
        if limit.is_none() && !settings.refork_after.is_on() && settings.max_workers.is_none() {
            continue;
        }
        let Some(private_bytes) = private_bytes(worker) else { continue };
        if limit.is_some_and(|limit| private_bytes > limit) && holds(shared, slot, worker.pid) {
            let (worker, generation) = (worker.number, worker.master.generation);
            let message = "recycling a worker that is past --max-private-memory";
            tracing::info!(worker, generation, private_bytes, "{message}");
            events.push(Event::Spent { slot });
        }
        let (requests, private_bytes) = (worker.slot.requests.get(), Some(private_bytes));
        readings.push(Usage { slot, requests, private_bytes });
    }
    readings.retain(|usage| holds(shared, usage.slot, roster.workers[&usage.slot].pid));
    events.extend((!readings.is_empty()).then_some(Event::Measured(readings)));
    events
}

/// Whether the slot has not passed to another worker during the measuring.
fn holds(shared: &SharedRoster, slot: usize, pid: Option<Pid>) -> bool {
    shared.lock().workers.get(&slot).is_some_and(|worker| worker.pid == pid)
}
