//! `--max-private-memory`. It has a thread of its own, because to count a worker's private pages
//! the kernel walks its page tables.

use std::time::{Duration, Instant};

use coldfork_probe::Memory;

use crate::roster::{SharedRoster, number};
use crate::supervision::{Event, State};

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
            if !over_the_limit(&roster).into_iter().all(|slot| deliver(Event::Spent { slot })) {
                return;
            }
            std::thread::sleep(EVERY.max(began.elapsed() * REST));
        }
    };
    std::thread::Builder::new().name("memory".into()).spawn(watch).map(drop)
}

fn over_the_limit(shared: &SharedRoster) -> Vec<usize> {
    let roster = shared.lock().clone();
    let serving = roster.workers.iter().filter(|(_, worker)| worker.state == State::Serving);
    let over = serving.filter_map(|(&slot, worker)| {
        let settings = roster.masters.get(&worker.generation)?.settings.as_ref()?;
        let limit = Some(settings.max_private_memory).filter(|&limit| limit > 0)?;
        let private_bytes = Memory::of(number(worker.pid?)).ok()?.private;
        (private_bytes > limit && shared.lock().slot_of(worker.pid?) == Some(slot)).then(|| {
            let (worker, generation) = (worker.number, worker.generation);
            let message = "recycling a worker that is past --max-private-memory";
            tracing::info!(worker, generation, private_bytes, "{message}");
            slot
        })
    });
    over.collect()
}
