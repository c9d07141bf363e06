//! One run: start a server, load it, read its figures, and drain it.

use std::process::Command;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;
use coldfork_format::units::counted;
use coldfork_probe::{Inheritance, Memory, Profile, Profiler};

use super::server::{Addresses, Server};
use super::stats::Stats;
use crate::comparison::{Copier, Copiers, Moment, PageMap, Run, mean};
use crate::load::{Answers, Load, Workload};
use crate::plan::{Plan, REFORKED, Stage};

/// The load stops this many times for a reading of the page tables. A reading under load would
/// hold the workers' memory locks, and show up as latency.
const READINGS: u64 = 25;
const KEPT_COPIERS: usize = 10;
/// A server has done its reforks once it has served for this long without one. `auto` needs a few
/// readings of memory, a second apart, to decide on the next.
const QUIET: Duration = Duration::from_secs(4);

/// What all the runs of a comparison have in common.
pub(super) struct Bench<'a> {
    pub(super) plan: &'a Plan,
    pub(super) workload: Rc<Workload>,
    pub(super) answers: Rc<Answers>,
}

impl Bench<'_> {
    /// Returns the run, whose `gc` is the caller's to fill, and the notes on it. It is named for the
    /// mode that the server chose, and has no workers if that is another of the plan's.
    pub(super) async fn run(
        &self,
        serve: Command,
        asked: &str,
        progress: &mut dyn FnMut(Stage),
    ) -> Result<(Run, Vec<String>)> {
        progress(Stage::Loading);
        let mut server = Server::start(serve, self.plan.workers)?;
        let addresses = server.ready(self.plan.workers).await?;
        server.replaces_workers = asked == REFORKED;
        let measuring = async {
            let chosen = Stats::read(addresses.admin).await?.mode.filter(|_| asked != REFORKED);
            let mode = chosen.unwrap_or(asked.into());
            let (run, notes) = match mode.as_str() {
                REFORKED => self.measure_after_reforks(addresses, progress).await?,
                mode if mode != asked && self.plan.modes.contains(&mode) => Default::default(),
                _ => self.measure(addresses, progress).await?,
            };
            Ok((Run { mode, ..run }, notes))
        };
        let (mut run, mut notes) = tokio::select! {
            biased;
            error = server.trouble() => return Err(error),
            measured = measuring => match measured {
                Ok(measured) => measured,
                Err(error) => return Err(server.explain(error).await),
            },
        };
        progress(Stage::Draining);
        notes.append(&mut server.warnings);
        let exit_faults = server.drain().await?;
        for worker in &mut run.workers {
            worker.exit_faults = worker.pid.and_then(|pid| exit_faults.get(&pid).copied());
        }
        Ok((run, notes))
    }

    /// Sends the whole load again and again, and keeps the first round that one set of workers has
    /// served from end to end. A request that went wrong in any round counts.
    async fn measure_after_reforks(
        &self,
        addresses: Addresses,
        progress: &mut dyn FnMut(Stage),
    ) -> Result<(Run, Vec<String>)> {
        let (mut errors, mut first_error, mut since) = (0, None, Instant::now());
        let mut before = Stats::between_reforks(addresses.admin, self.plan.workers).await?;
        loop {
            let (run, mut notes) = self.measure(addresses, progress).await?;
            errors += run.errors;
            first_error = first_error.or(run.first_error.clone());
            let after = Stats::between_reforks(addresses.admin, self.plan.workers).await?;
            if !after.workers.iter().map(|it| it.pid).eq(before.workers.iter().map(|it| it.pid)) {
                (before, since) = (after, Instant::now());
            } else if since.elapsed() >= QUIET {
                notes.push(match after.reforks {
                    0 => {
                        "No refork took place, so `reforked` shows no saving. Unless a worker was \
                          refused, raise --requests or lower --refork-after."
                            .into()
                    }
                    count => format!("`reforked` was measured after {}.", counted(count, "refork")),
                });
                return Ok((Run { errors, first_error, ..run }, notes));
            }
        }
    }

    async fn measure(
        &self,
        Addresses { public, admin }: Addresses,
        progress: &mut dyn FnMut(Stage),
    ) -> Result<(Run, Vec<String>)> {
        let mut stats = Stats::read(admin).await?;
        let inherited = Inheritance::of(stats.master()?.pid);
        let pids: Vec<_> = stats.workers.iter().filter_map(|worker| worker.pid).collect();
        // Only the innermost function is reported, so no stack is copied.
        let profiler = self.plan.profile.then(|| Profiler::attach(&pids, 0)).transpose();
        let (workload, answers) = (Rc::clone(&self.workload), Rc::clone(&self.answers));
        let mut load = Load::connect(public, self.plan.connections, workload, answers).await?;

        let mut timeline = vec![moment(&stats, &load)];
        let total = self.workload.requests;
        let step = total.div_ceil(READINGS).max(self.plan.connections.into());
        for done in (0..total).step_by(step as usize) {
            progress(Stage::Serving(done as f64 / total as f64));
            load.advance_to(total.min(done.saturating_add(step))).await?;
            stats = Stats::read(admin).await?;
            timeline.push(moment(&stats, &load));
        }

        let master = stats.master()?;
        let Stats { total_pss_bytes, mut notes, mut workers, .. } = stats;
        let profile = profiler.unwrap_or_else(|error| {
            notes.push(format!("There is no profile: {error}"));
            None
        });
        let profile = profile.map(|profiler| copiers(&profiler.finish(|_| true)));
        for worker in &mut workers {
            let memory = worker.pid.and_then(|pid| Memory::of(pid).ok());
            worker.page_table_bytes = memory.map(|memory| memory.page_tables);
        }
        let mut by_copies: Vec<_> = workers.iter().collect();
        by_copies.sort_by_key(|worker| worker.unshared_bytes);
        let median = by_copies.get(by_copies.len() / 2).and_then(|worker| worker.pid);
        let page_map = match inherited {
            Ok(pages) => median.and_then(|pid| PageMap::read(&pages, pid, &master.heap_pages)),
            Err(error) => {
                notes.push(format!("There is no map of the heap's pages: {error}"));
                None
            }
        };
        if workers.iter().all(|worker| worker.cycles.is_none()) {
            notes.push("Hardware counters are unavailable, so there is no IPC figure.".into());
        }
        let heap_map = page_map.as_ref().filter(|_| !master.heap_pages.is_empty());

        let tally = load.tally();
        let run = Run {
            requests: tally.requests,
            errors: tally.errors,
            first_error: tally.first_error.clone(),
            requests_per_second: tally.requests as f64 / tally.elapsed.as_secs_f64(),
            latency: tally.latency(),
            load_seconds: master.load_seconds,
            heap_bytes: heap_map.map(|map| map.pages * map.page_bytes),
            master_rss_bytes: master.rss_bytes,
            total_pss_bytes,
            workers,
            timeline,
            page_map,
            profile,
            ..Run::default()
        };
        Ok((run, notes))
    }
}

fn copiers(profile: &Profile) -> Copiers {
    let functions = profile.functions.iter().filter(|function| function.faults.cow > 0);
    let functions = functions.map(|it| Copier { name: it.name.clone(), cow: it.faults.cow });
    Copiers {
        lost: profile.lost,
        cow: profile.faults.cow,
        functions: functions.take(KEPT_COPIERS).collect(),
    }
}

fn moment(stats: &Stats, load: &Load) -> Moment {
    let whole = |mean: Option<f64>| mean.map(|mean| mean.round() as u64);
    let tally = load.tally();
    Moment {
        requests: tally.requests,
        seconds: tally.elapsed.as_secs_f64(),
        private_bytes: whole(mean(&stats.workers, |worker| worker.private_bytes)),
        copied_bytes: whole(mean(&stats.workers, |worker| worker.copied_bytes)),
        page_faults: whole(mean(&stats.workers, |worker| worker.page_faults)),
    }
}
