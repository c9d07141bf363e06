//! Measures every process on the roster, from outside.

use std::sync::PoisonError;

use coldfork_probe::Memory;

use crate::roster::{Master, Roster, SharedRoster, Worker, number};
use crate::stats::{self, DemandStats, MasterStats, Stats, WorkerStats};
use crate::supervision::MasterId;
use crate::totals::Totals;

pub(super) fn json(roster: &SharedRoster) -> String {
    let (stats, ..) = measure(roster);
    serde_json::to_string(&stats).expect("stats are plain data") + "\n"
}

pub(super) fn measure(shared: &SharedRoster) -> (Stats, Totals, Roster) {
    let (roster, totals) = {
        let roster = shared.lock();
        (roster.clone(), roster.totals())
    };
    let mut notes = Vec::from_iter(roster.perf_note.clone());
    let masters: Vec<_> =
        (roster.masters.iter()).filter_map(|(&id, master)| master_stats(id, master)).collect();
    let mut workers: Vec<_> = roster
        .workers
        .values()
        .filter_map(|worker| worker_stats(worker, &roster, &mut notes))
        .collect();
    workers.sort_by_key(|worker| (worker.generation, worker.worker, worker.pid));

    let own = Memory::of(std::process::id()).ok().map(|memory| memory.pss);
    let keeper = roster.keeper.and_then(|pid| Memory::of(number(pid)).ok());
    let others = (masters.iter().map(|master| master.pss_bytes))
        .chain(workers.iter().map(|worker| worker.pss_bytes));
    let current = roster.current.and_then(|number| roster.masters.get(&MasterId::first(number)));
    let stats = Stats {
        version: stats::VERSION,
        pid: std::process::id(),
        ready: roster.is_ready,
        mode: current.and_then(mode_of),
        uptime_seconds: roster.started.elapsed().as_secs_f64(),
        requests: totals.requests,
        total_pss_bytes: others.chain([own, Some(keeper.map_or(0, |memory| memory.pss))]).sum(),
        notes,
        demand: roster.range.map(|(least_workers, most_workers)| {
            let [added, let_go] = roster.demand_changes;
            let limited_by = roster.shortage.map(|it| it.name().to_owned());
            DemandStats { least_workers, most_workers, added, let_go, limited_by }
        }),
        reforking: roster.is_reforking,
        reforks: roster.reforks,
        refork_refusals: roster.refork_refusals,
        refork_fallbacks: roster.refork_fallbacks,
        last_refork: roster.last_refork.clone(),
        fork_point: current.and_then(|master| master.fork_point.clone()),
        masters,
        workers,
    };
    (stats, totals, roster)
}

fn mode_of(master: &Master) -> Option<String> {
    master.mode.map(|mode| mode.name().to_owned())
}

fn master_stats(id: MasterId, master: &Master) -> Option<MasterStats> {
    let pid = number(master.pid?);
    let memory = match Memory::of(pid) {
        Err(error) if error.is_gone() => return None,
        memory => memory.ok(),
    };
    Some(MasterStats {
        generation: id.generation,
        refork: id.refork,
        pid,
        mode: mode_of(master),
        load_seconds: master.load_time.map(|time| time.as_secs_f64()),
        heap_pages: master.heap_pages.to_vec(),
        rss_bytes: memory.as_ref().map(|memory| memory.rss),
        pss_bytes: memory.as_ref().map(|memory| memory.pss),
        private_bytes: memory.as_ref().map(|memory| memory.private),
    })
}

/// `None` for a worker that is not there yet, or not any more.
fn worker_stats(worker: &Worker, roster: &Roster, notes: &mut Vec<String>) -> Option<WorkerStats> {
    let (pid, master) = (number(worker.pid?), roster.masters.get(&worker.master)?);
    let memory = match Memory::of(pid) {
        Ok(memory) => Some(memory),
        Err(error) if error.is_gone() => return None,
        Err(error) => {
            // Whatever hides one worker hides them all.
            if notes.len() == roster.perf_note.iter().len() {
                notes.push(error.to_string());
            }
            None
        }
    };
    let copies =
        master.inheritance.as_ref().and_then(|pages| pages.copies(pid, &master.heap_pages).ok());
    let faults = roster.sampled(worker).map(|(pid, tally)| tally.faults(pid));
    let counts = worker.counters.as_ref()?.lock().unwrap_or_else(PoisonError::into_inner).read();
    let collector = worker.slot.collector_stats();
    let (memory, copies, faults) = (memory.as_ref(), copies.as_ref(), faults.as_ref());
    Some(WorkerStats {
        worker: worker.number,
        generation: worker.master.generation,
        refork: worker.master.refork,
        master_pid: master.pid.map(number),
        pid,
        state: worker.state.name().into(),
        fork_seconds: worker.fork_time.as_secs_f64(),
        requests: worker.slot.requests.get(),
        connections: worker.slot.connections.get(),
        collections: collector.collections,
        full_collections: collector.full_collections,
        pause_total_seconds: collector.pause_total.as_secs_f64(),
        pause_max_seconds: collector.pause_max.as_secs_f64(),
        page_faults: counts.page_faults,
        cow_faults: faults.map(|faults| faults.cow),
        first_touch_faults: faults.map(|faults| faults.first_touch),
        lost_fault_samples: faults.map(|faults| faults.lost),
        context_switches: counts.context_switches,
        cpu_seconds: counts.cpu_time.map(|time| time.as_secs_f64()),
        cycles: counts.cycles,
        instructions: counts.instructions,
        cache_misses: counts.cache_misses,
        rss_bytes: memory.map(|memory| memory.rss),
        pss_bytes: memory.map(|memory| memory.pss),
        shared_bytes: memory.map(|memory| memory.shared),
        private_bytes: memory.map(|memory| memory.private),
        copied_bytes: copies.map(|copies| copies.copied),
        heap_copied_bytes: copies.filter(|_| !master.heap_pages.is_empty()).map(|c| c.heap_copied),
        unshared_bytes: copies.map(|copies| copies.unshared),
    })
}
