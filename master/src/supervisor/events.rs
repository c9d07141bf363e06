//! From the world to events: signals, exits, reports and the clock.

use std::os::fd::OwnedFd;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coldfork_worker::scoreboard::HEARTBEAT;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTTIN, SIGTTOU, SIGUSR1, SIGUSR2};
use tracing::{error, info, warn};

use super::{LoadWatch, Supervisor};
use crate::generation::Generation;
use crate::keeper::Keeper;
use crate::protocol::{Channel, Failure, Order, Report};
use crate::supervision::{Ending, Event, MasterId, Policy};
use crate::sys;

impl Supervisor {
    pub(super) fn on_signal(&mut self, signal: i32) {
        self.note_stop(signal);
        match signal {
            SIGHUP => {
                self.handle(Event::Reload);
                if self.supervision.has_reload_waiting() {
                    info!("a reload waits for an earlier generation to load or drain");
                }
            }
            SIGTERM => self.handle(Event::Stop),
            SIGINT if self.settings.drain_on_int && !self.is_stopping => self.handle(Event::Stop),
            SIGINT | SIGQUIT => self.handle(Event::Quit),
            SIGTTIN => self.handle(Event::Scale(1)),
            SIGTTOU => self.handle(Event::Scale(-1)),
            SIGUSR1 => {
                if self.reopen_logs() {
                    info!("logs reopened");
                }
            }
            // gunicorn's upgrade begins with it, and by default it would kill the server.
            SIGUSR2 => warn!(help = "send HUP, which loads new code", "USR2 does nothing"),
            _ => {
                while let Ok(Some((pid, status))) = sys::reap(None) {
                    self.on_reaped(pid, Ending(Some(status)));
                }
            }
        }
    }

    fn on_reaped(&mut self, pid: Pid, ending: Ending) {
        if self.on_promoted_exit(pid, ending) {
            return;
        }
        if self.keeper.take_if(|keeper| keeper.pid == pid).is_some() {
            self.roster.lock().keeper = None;
            if ending.code() != Some(0) {
                let help = "its threads and children have ended; restart the server";
                error!(code = ending.code(), signal = ending.signal(), help, "keeper exited");
            }
            return;
        }
        for (&generation, held) in &mut self.generations {
            held.heir.take_if(|heir| *heir == pid);
            if held.master == Some(pid) && held.heir.is_some() {
                return self.install_heir(generation, |_| true);
            }
        }
        let slot = self.roster.lock().slot_of(pid);
        let mut generations = self.generations.iter_mut();
        if let Some((&generation, held)) = generations.find(|(_, held)| held.loader == Some(pid)) {
            held.loader = None;
            held.order_master(0, &Order::Disown { pid: pid.as_raw() });
            if slot.is_none() {
                let failure = Failure::new(format!("a worker {ending} as it started"));
                self.handle(Event::LoadFailed { generation, failure });
            }
        }
        if let Some(slot) = slot {
            self.handle(Event::WorkerExited { slot, ending });
        } else if let Some((&generation, held)) =
            self.generations.iter_mut().find(|(_, held)| held.master == Some(pid))
        {
            held.master = None;
            if !held.is_retired {
                // A retired one has no work left, and a TERM for the whole cgroup ends it early.
                let (code, signal, master_pid) = (ending.code(), ending.signal(), pid.as_raw());
                error!(generation, master_pid, code, signal, "master exited");
            }
            self.forget_if_over(generation);
            self.roster.lock().master_exited(MasterId::first(generation));
            self.handle(Event::MasterExited { generation, ending });
        }
    }

    pub(super) fn on_report(&mut self, master: MasterId, report: Report, mut fds: Vec<OwnedFd>) {
        let generation = master.generation;
        let ending = |wait_status: Option<i32>| Ending(wait_status.map(ExitStatus::from_raw));
        if let Report::Exited { pid: Some(pid), wait_status, .. } = report
            && self.on_promoted_exit(Pid::from_raw(pid), ending(wait_status))
        {
            return;
        }
        // A slot is used again at once, so news of its last worker can come too late.
        if let Some(slot) = report.slot()
            && !self.roster.lock().is_about(slot, master, &report)
        {
            if let Report::Forked { pid, .. } = report {
                let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
            }
            return;
        }
        let event = match report {
            Report::Configured(settings) => match self.configure(generation, &settings) {
                Ok(()) => Event::Configured { generation, policy: Policy::of(&settings) },
                Err(error) => Event::LoadFailed { generation, failure: Failure::of(&*error) },
            },
            Report::Mode(mode) => return self.roster.lock().set_mode(master, mode),
            Report::Handover { master_pid, stays } => {
                let successor = Pid::from_raw(master_pid);
                // If the sender has been reaped already, the generation has failed.
                let held = self.generations.get_mut(&generation);
                if let Some(held) = held.filter(|held| held.master.is_some()) {
                    held.loader = held.master.replace(successor);
                    if let Some(loader) = held.loader.take_if(|_| !stays) {
                        let _ = kill(loader, Signal::SIGKILL);
                    }
                    self.note_successor(generation, successor);
                }
                return;
            }
            Report::Heir { master_pid } => {
                // A process names only one, so this is from the last heir, whose master has ended.
                self.install_heir(generation, |_| true);
                let heir = Some(Pid::from_raw(master_pid));
                self.generations.entry(generation).and_modify(|held| held.heir = heir);
                return;
            }
            Report::FromKeeper { master_pid } => {
                return self.on_fork_of_keeper(generation, Pid::from_raw(master_pid), fds);
            }
            Report::WorkersLoad => Event::WorkersLoad { generation },
            Report::ForkPoint(fork_point) => {
                if self.roster.lock().set_fork_point(master, &fork_point) {
                    // In the message, so that all of it is on one line.
                    info!(generation, "sharing ends at {fork_point}");
                }
                return;
            }
            Report::Claim { slot, claim } => Event::Claimed { slot, claim },
            Report::Waiting => return self.load_watch.iter_mut().for_each(LoadWatch::look_soon),
            Report::HeapPages(ranges) => {
                return self.roster.lock().add_heap_pages(master, ranges);
            }
            Report::Loaded { took, .. } if master.refork != 0 => {
                let Some((Some(slot), pid)) = self.promoted(master).map(|it| (it.slot, it.pid))
                else {
                    return;
                };
                self.roster.lock().loaded(master, pid, took);
                Event::Promoted { slot, master }
            }
            Report::LoadFailed(failure) if master.refork != 0 => {
                error!(generation, cause = failure.cause(), "a promoted master failed");
                let _ = self.promoted(master).map(|failed| kill(failed.pid, Signal::SIGKILL));
                return;
            }
            Report::Loaded { took, pid } => {
                self.install_heir(generation, |heir| heir.as_raw() == pid);
                if let Some(pid) = self.generations.get(&generation).and_then(|held| held.master) {
                    self.roster.lock().loaded(master, pid, took);
                }
                self.generations.entry(generation).and_modify(|held| held.is_loaded = true);
                if let Some(workers) = self.workers_that_fit(generation) {
                    self.handle(Event::Capped { generation, workers });
                }
                Event::Loaded { generation }
            }
            Report::LoadFailed(failure) => Event::LoadFailed { generation, failure },
            Report::Forked { slot, pid, took } => {
                let worker = self.roster.lock().forked(slot, Pid::from_raw(pid), took);
                let refork = (master.refork != 0).then_some(master.refork);
                info!(worker, generation, refork, worker_pid = pid, "worker started");
                Event::Forked { slot }
            }
            Report::Serving { slot } => Event::Serving { slot },
            Report::Spent { slot } => {
                let worker = self.roster.lock().workers[&slot].number;
                info!(worker, generation, "recycling a worker that has reached --max-requests");
                Event::Spent { slot }
            }
            Report::Draining { slot } => Event::Draining { slot },
            Report::RuledOut { slot } => Event::RuledOut { slot },
            Report::Drained { slot } => {
                self.drained.extend(fds.pop().map(|fd| (slot, Arc::new(Channel(fd)))));
                Event::Drained { slot }
            }
            Report::Refused { slot, failure } => Event::Refused { slot, failure },
            Report::WorkerFailed { slot, failure } => {
                // Before the first generation is ready, this is the error that the server ends with.
                if self.roster.lock().current.is_some() {
                    error!(generation, cause = failure.cause(), "a worker failed");
                }
                Event::WorkerFailed { slot, failure }
            }
            Report::Leaving { slot, exit_faults } => {
                return self.roster.lock().leaving(slot, exit_faults);
            }
            Report::Exited { slot, wait_status, .. } => {
                Event::WorkerExited { slot, ending: ending(wait_status) }
            }
        };
        self.handle(event);
    }

    /// Makes the generation's heir its master, if it has one that `has_succeeded`.
    fn install_heir(&mut self, generation: u32, has_succeeded: impl Fn(Pid) -> bool) {
        if let Some(held) = self.generations.get_mut(&generation)
            && let Some(heir) = held.heir.take_if(|heir| has_succeeded(*heir))
        {
            held.master = Some(heir);
            self.note_successor(generation, heir);
        }
    }

    fn note_successor(&self, generation: u32, successor: Pid) {
        self.roster.lock().handed_over(MasterId::first(generation), successor);
        let master_pid = successor.as_raw();
        info!(generation, master_pid, "an earlier copy of the master takes its place");
    }

    fn on_fork_of_keeper(&mut self, generation: u32, master: Pid, fds: Vec<OwnedFd>) {
        // If the generation has failed meanwhile, the fork's lifeline ends it.
        let Some(held) = self.generations.get_mut(&generation) else { return };
        let Some(started) = held.master.filter(|_| held.lifeline.is_some()) else { return };
        held.master = Some(master);
        let mut roster = self.roster.lock();
        if let Ok([line, lifeline]) = <[OwnedFd; 2]>::try_from(fds) {
            self.keeper = Some(Keeper::new(started, line, held.lifeline.replace(lifeline)));
            roster.keeper = Some(started);
        } else {
            let _ = kill(started, Signal::SIGKILL);
        }
        roster.masters.entry(MasterId::first(generation)).and_modify(|it| it.pid = Some(master));
        let (keeper_pid, master_pid) = (roster.keeper.map(Pid::as_raw), master.as_raw());
        info!(generation, keeper_pid, master_pid, "the keeper has forked the master");
        drop(roster);
        // The news of its exit may have come first.
        if kill(master, None).is_err() {
            self.on_reaped(master, Ending::default());
        }
    }

    pub(super) fn tick(&mut self, since_last: Duration) {
        self.systemd.keep_alive();
        // After a frozen cgroup thaws, every worker looks silent, though none was.
        if since_last > 5 * HEARTBEAT {
            self.awake_since = Instant::now();
        }
        if self.has_given_up_on_log() {
            self.log_files.close();
        }
        self.roster.lock().follow_log(self.log_files.is_blocked(), self.log.lost_lines());
        let silences = self.roster.lock().silences();
        for (slot, silence) in silences.into_iter().filter(|(_, silence)| *silence > HEARTBEAT) {
            self.handle(Event::Silent { slot, silence: silence.min(self.awake_since.elapsed()) });
        }
        self.generations.values_mut().for_each(|held| held.kill_if_overdue(self.stop_by));
        self.generations.values_mut().take(1).for_each(Generation::succeed);
        self.look_for_lost_masters();
        if self.settings.refork_after.is_on() {
            let conduct = self.roster.lock().conduct();
            self.handle(Event::Watched(conduct));
            let counts = self.roster.lock().request_counts();
            self.handle(Event::Measured(counts));
        }
        self.look_at_load();
        self.handle(Event::Tick);
    }
}
