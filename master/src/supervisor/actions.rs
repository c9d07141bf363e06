//! From actions to the world: starting masters, ordering forks, sending signals, and the log.

use nix::sys::signal::kill;
use nix::unistd::Pid;
use tracing::{error, info, warn};

use super::Supervisor;
use crate::generation::Generation;
use crate::keeper::Keeper;
use crate::protocol::{Failure, Order};
use crate::supervision::{Action, Ending, Event, MasterId};

impl Supervisor {
    /// Returns what came of it, if that is known at once.
    pub(super) fn act(&mut self, action: Action) -> Option<Event> {
        match action {
            Action::StartMaster { generation, is_reload } => {
                return self.start_master(generation, is_reload);
            }
            Action::MakeCurrent { generation, workers } => self.make_current(generation, workers),
            Action::Reject { generation, failure } => {
                self.roster.lock().failed_loads += 1;
                error!(
                    generation,
                    cause = failure.cause(),
                    "reload failed; the old generation serves on"
                );
                self.systemd.ready(&format!("generation {generation} failed: {failure}"));
            }
            Action::Retire { generation } => self.generations.get_mut(&generation)?.retire(),
            Action::KillMaster { generation } => self.generations.get(&generation)?.kill_master(),
            Action::End { generation } => {
                self.roster.lock().masters.retain(|master, _| master.generation != generation);
                let held = self.generations.get_mut(&generation)?;
                let is_last = self.is_stopping && self.roster.lock().current == Some(generation);
                held.end(is_last.then_some(self.settings.graceful_timeout));
                self.forget_if_over(generation);
            }
            Action::Fork { generation, refork, slot, worker } => {
                self.roster.lock().expect_worker(slot, MasterId { generation, refork }, worker);
                self.generations
                    .get(&generation)?
                    .order_master(refork, &Order::Fork { slot, worker });
            }
            Action::Signal { slot, signal, reason } => {
                let (worker, generation, pid) = self.roster.lock().identify(slot)?;
                if let Some(reason) = reason {
                    warn!(worker, generation, worker_pid = pid.as_raw(), %signal, "{reason}");
                }
                // If it has gone already, the news is on its way.
                let _ = kill(pid, signal);
            }
            Action::Release { slot, ending, expected } => self.release(slot, ending, expected),
            Action::BackOff { generation, wait } => {
                warn!(
                    generation,
                    wait_ms = wait.as_millis() as u64,
                    "workers keep dying; backing off"
                );
            }
            Action::Grew { by } => self.roster.lock().demand_changes[0] += u64::from(by),
            Action::Shrank { by } => {
                self.roster.lock().demand_changes[1] += u64::from(by);
                info!(workers = by, "letting idle workers go");
            }
            Action::Refork(step) => return self.refork(step),
            Action::Stopping => {
                self.is_stopping = true;
                self.systemd.stopping();
                if self.roster.lock().current.is_some() {
                    info!("stopping");
                }
            }
            Action::Exit(outcome) => self.outcome = Some(outcome),
        }
        None
    }

    fn start_master(&mut self, generation: u32, is_reload: bool) -> Option<Event> {
        if is_reload {
            self.systemd.reloading();
            info!(generation, "reloading");
        }
        let keeper = self.keeper.as_ref().map(Keeper::line);
        match Generation::start(
            &self.program,
            keeper,
            self.report_sink(MasterId::first(generation)),
        ) {
            Ok(held) => {
                let master = held.master?;
                info!(generation, master_pid = master.as_raw(), "master started");
                self.roster.lock().master_started(generation, master);
                self.generations.insert(generation, held);
                None
            }
            Err(error) => {
                Some(Event::MasterNotStarted { generation, failure: Failure::of(&*error) })
            }
        }
    }

    fn release(&mut self, slot: usize, ending: Ending, expected: bool) {
        let Some(gone) = self.roster.lock().release(slot, expected) else { return };
        let (worker, generation, exit_faults) =
            (gone.number, gone.master.generation, gone.exit_faults);
        if let Some(held) = self.generations.get_mut(&generation) {
            held.promoted.retain(|_, master| master.slot != Some(slot));
        }
        let (worker_pid, code, signal) =
            (gone.pid.map(Pid::as_raw), ending.code(), ending.signal());
        if expected {
            info!(worker, generation, worker_pid, code, exit_faults, "worker exited");
        } else {
            error!(worker, generation, worker_pid, code, signal, "worker exited");
        }
    }
}
