//! The shell's part in a refork: it carries out each step, and logs it.

use std::os::fd::AsFd;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tracing::{error, info, warn};

use super::Supervisor;
use crate::generation::{PromotedMaster, read_reports};
use crate::protocol::{Failure, Order};
use crate::roster::private_bytes;
use crate::stats::ReforkStats;
use crate::supervision::{Ending, Event, MasterId, Refork};

/// From the world to events.
impl Supervisor {
    /// Whether `pid` was a promoted master's.
    pub(super) fn on_promoted_exit(&mut self, pid: Pid, ending: Ending) -> bool {
        let Some((master, _)) = self.promoted_masters().find(|&(_, own)| own == pid) else {
            return false;
        };
        if let Some(held) = self.generations.get_mut(&master.generation) {
            held.promoted.remove(&master.refork);
        }
        self.forget_if_over(master.generation);
        self.roster.lock().master_exited(master);
        self.handle(Event::PromotedMasterExited { master, ending });
        true
    }

    /// A master reaps the one that it forked, and may be killed before it has said so.
    pub(super) fn look_for_lost_masters(&mut self) {
        for (_, pid) in Vec::from_iter(self.promoted_masters()) {
            if kill(pid, None) == Err(nix::errno::Errno::ESRCH) {
                self.on_promoted_exit(pid, Ending::default());
            }
        }
    }

    fn promoted_masters(&self) -> impl Iterator<Item = (MasterId, Pid)> {
        self.generations.iter().flat_map(|(&generation, held)| {
            let masters = held.promoted.iter().filter(|(_, master)| master.slot.is_none());
            masters.map(move |(&refork, master)| (MasterId { generation, refork }, master.pid))
        })
    }

    pub(super) fn promoted(&mut self, master: MasterId) -> Option<&mut PromotedMaster> {
        self.generations.get_mut(&master.generation)?.promoted.get_mut(&master.refork)
    }
}

/// From actions to the world.
impl Supervisor {
    pub(super) fn refork(&mut self, step: Refork) -> Option<Event> {
        match step {
            Refork::Began { slot } => {
                let chosen = self.roster.lock().workers.get(&slot)?.clone();
                let (worker, generation) = (chosen.number, chosen.master.generation);
                let (requests, private_bytes) =
                    (chosen.slot.requests.get(), private_bytes(&chosen));
                let worker_pid = chosen.pid.map(Pid::as_raw);
                info!(worker, generation, worker_pid, requests, private_bytes, "reforking");
            }
            Refork::Promote { slot, master } => {
                // Only now, because the request that made it due may not have run when it was chosen.
                let chosen = self.roster.lock().workers.get(&slot).cloned();
                self.private_before_refork = chosen.as_ref().and_then(private_bytes);
                let failure = Failure::of(&self.order_promotion(slot, master)?.err()?);
                return Some(Event::Refused { slot, failure });
            }
            Refork::LetGo { slot } => drop(self.drained.remove(&slot)),
            Refork::Refused { generation, worker, cause } => {
                self.roster.lock().refork_refusals += 1;
                self.roster.lock().post_refork(generation, Some(cause.clone()));
                warn!(worker, generation, cause, "a worker was not promoted; the server serves on");
            }
            Refork::Promoted { slot, master } => {
                let promoted = self.promoted(master)?;
                promoted.slot = None;
                let (MasterId { generation, refork }, master_pid) = (master, promoted.pid.as_raw());
                let was = self.roster.lock().worker_promoted(slot, master)?;
                let disown = Order::Disown { pid: master_pid };
                self.generations.get(&generation)?.order_master(was.master.refork, &disown);
                info!(worker = was.number, generation, refork, master_pid, "worker promoted");
            }
            Refork::Finished { master } => {
                let workers = self.roster.lock().workers.clone().into_values();
                let busiest = (workers.filter(|worker| worker.master == master))
                    .max_by_key(|worker| worker.slot.requests.get());
                self.roster.lock().reforks += 1;
                self.roster.lock().post_refork(master.generation, None);
                self.tell_saving(master, busiest.as_ref().and_then(private_bytes), "reforked");
            }
            Refork::Settled { master, private_bytes } => {
                self.tell_saving(master, Some(private_bytes), "the new workers have warmed up");
            }
            Refork::FellBack { master: MasterId { generation, refork }, cause } => {
                self.roster.lock().refork_fallbacks += 1;
                error!(
                    generation,
                    refork, cause, "the first master takes over from a promoted one"
                );
            }
            Refork::KillMaster { master } => {
                // If it has gone already, the news is on its way.
                let _ = kill(self.promoted(master)?.pid, Signal::SIGKILL);
            }
            Refork::Exclusive { generation } => {
                info!(generation, "no refork will begin, as a worker holds a lock or a port");
            }
            Refork::GaveUp { generation } => {
                let help = "cure what the lines above name, then reload";
                warn!(generation, help, "no more reforks will be tried");
            }
        }
        None
    }

    /// If this fails, the worker finds its channel closed, and exits.
    fn order_promotion(&mut self, slot: usize, master: MasterId) -> Option<std::io::Result<()>> {
        let channel = self.drained.remove(&slot)?;
        let (.., pid) = self.roster.lock().identify(slot)?;
        let deliver = self.report_sink(master);
        let held = self.generations.get_mut(&master.generation)?;
        let listeners = Vec::from_iter(held.listeners.iter().map(|it| it.socket.as_fd()));
        let ordered = read_reports(channel.clone(), deliver).and_then(|()| {
            channel.send_with(&Order::Promote { refork: master.refork }, &listeners)
        });
        held.promoted.insert(master.refork, PromotedMaster { pid, channel, slot: Some(slot) });
        self.roster.lock().expect_master(master);
        Some(ordered)
    }

    fn tell_saving(&self, master: MasterId, private_after_bytes: Option<u64>, message: &str) {
        let (MasterId { generation, refork }, private_before_bytes) =
            (master, self.private_before_refork);
        self.roster.lock().last_refork =
            Some(ReforkStats { generation, refork, private_before_bytes, private_after_bytes });
        info!(generation, refork, private_before_bytes, private_after_bytes, "{message}");
    }
}
