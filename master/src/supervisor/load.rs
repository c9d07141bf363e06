//! Reading the load that workers on demand go by: what waits, who is free, and what is to spare.

use std::fs;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::{Duration, Instant};

use coldfork_probe::Memory;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::unistd::Pid;
use tracing::{info, warn};

use super::{Input, Supervisor, TICK};
use crate::cgroup::{self, Cgroup};
use crate::roster::number;
use crate::sockets::Listener;
use crate::supervision::{Event, Load, MasterId, Shortage};
use crate::{exhaustion, settings};

/// How often the load is read while something waits. A connection has waited if it is seen twice.
const LOOK_EVERY: Duration = Duration::from_millis(2);
/// If a look takes long, as it may with many workers, the next waits this many times as long.
const REST: u32 = 10;
/// How often a lack of memory is worth a line in the log.
const WARN_EVERY: Duration = Duration::from_secs(60);

/// What the supervisor keeps from one look to the next.
pub(super) struct LoadWatch {
    /// The listeners. It does not keep one open.
    doors: Arc<Epoll>,
    cpus: u32,
    cgroup: Option<Cgroup>,
    pub(super) next_look: Option<Instant>,
    last_look: Instant,
    /// The connections that were queued then, and those that workers had accepted.
    connections: (u64, u64),
    warned: Option<Instant>,
}

impl LoadWatch {
    /// Starts a thread that asks for a look whenever a listener has a queue.
    pub(super) fn start(inputs: Sender<Input>) -> io::Result<Self> {
        let doors = Arc::new(Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?);
        let watched = doors.clone();
        exhaustion::spawn("load", move || {
            while watched.wait(&mut [EpollEvent::empty()], EpollTimeout::NONE).is_err()
                || inputs.send(Input::Waiting).is_ok()
            {
                std::thread::sleep(LOOK_EVERY);
            }
        })?;
        Ok(Self {
            doors,
            cpus: settings::cpus(),
            cgroup: Cgroup::own(),
            next_look: None,
            last_look: Instant::now(),
            connections: (0, 0),
            warned: None,
        })
    }

    pub(super) fn watch(&self, listeners: &[Arc<Listener>]) -> io::Result<()> {
        for listener in listeners {
            // By its edges, as a listener that is retired may still have a queue that nobody takes.
            let event = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
            match self.doors.add(listener.socket.as_fd(), event) {
                Ok(()) | Err(nix::errno::Errno::EEXIST) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    pub(super) fn look_soon(&mut self) {
        self.next_look.get_or_insert(self.last_look + LOOK_EVERY);
    }

    /// A worker that waits for a CPU needs one as much as a worker that has one. But while most of those
    /// `in_use` are blocked, the next request will probably block too, and its wait can begin now.
    fn spare_cpus(&self, workers: &[Pid], in_use: u32) -> u32 {
        // The whole machine's count, less this thread, often settles it with one read.
        let everyone = fs::read_to_string("/proc/loadavg").ok().and_then(|text| {
            text.split_whitespace().nth(3)?.split_once('/')?.0.parse::<u32>().ok()?.checked_sub(1)
        });
        let running = everyone.filter(|&count| count < self.cpus / 2).unwrap_or_else(|| {
            let threads =
                workers.iter().flat_map(|&pid| coldfork_probe::runnable_threads(number(pid)));
            threads.take(self.cpus.max(in_use) as usize).count() as u32
        });
        self.cpus.max(in_use.saturating_sub(running)).saturating_sub(running)
    }
}

impl Supervisor {
    /// Gives the state machine the load, if the generation that serves forks on demand.
    pub(super) fn look_at_load(&mut self) {
        let Some(watch) = &mut self.load_watch else { return };
        watch.next_look = None;
        let (began, roster) = (Instant::now(), self.roster.lock());
        let held = roster.current.and_then(|number| self.generations.get(&number));
        let (Some(held), Some(_)) = (held, self.supervision.range()) else { return };
        // A look that comes too soon would take any queued connection for one that has waited.
        if began < watch.last_look + LOOK_EVERY {
            return watch.look_soon();
        }

        let slots = || roster.workers.iter().map(|(&index, worker)| (index, worker.slot));
        let queued: u64 = held.listeners.iter().map(|listener| listener.queued()).sum();
        let accepted: u64 = slots().map(|(_, slot)| slot.accepted.get()).sum();
        let (was_queued, had_accepted) =
            std::mem::replace(&mut watch.connections, (queued, accepted));
        let left_over =
            was_queued.saturating_sub(accepted.saturating_sub(had_accepted)).min(queued);
        let in_workers: u64 = slots().map(|(_, slot)| slot.workers_short.get()).sum();
        let mut load = Load {
            workers_short: (left_over + in_workers).try_into().unwrap_or(u32::MAX),
            in_use: slots().filter(|(_, slot)| slot.is_in_use()).map(|(index, _)| index).collect(),
            free: slots().filter(|(_, slot)| slot.is_free()).map(|(index, _)| index).collect(),
            connected: slots().filter(|it| it.1.connections.get() > 0).map(|it| it.0).collect(),
            ..Load::default()
        };
        let pids = Vec::from_iter(roster.workers.values().filter_map(|worker| worker.pid));
        drop(roster);
        if load.workers_short > 0 {
            load.spare_cpus = watch.spare_cpus(&pids, load.in_use.len() as u32);
            load.spare_memory = watch.cgroup.as_ref().and_then(Cgroup::spare);
        }
        watch.last_look = began;
        if queued + in_workers > 0 {
            watch.next_look = Some(began + (began.elapsed() * REST).clamp(LOOK_EVERY, TICK / 5));
        }
        self.handle(Event::Load(load));
        for (&index, worker) in &self.roster.lock().workers {
            worker.slot.set_surplus(self.supervision.is_surplus(index));
        }

        if let Some(watch) = &mut self.load_watch
            && self.supervision.shortage() == Some(Shortage::Memory)
            && watch.warned.is_none_or(|last| last.elapsed() > WARN_EVERY)
        {
            watch.warned = Some(began);
            let help = "raise the limit, or share more with --refork-after auto";
            warn!(help, "requests wait, but the cgroup's memory limit leaves no room for a worker");
        }
    }

    /// The default number of workers, if the cgroup's memory limit allows fewer than the CPUs do.
    pub(super) fn workers_that_fit(&self, generation: u32) -> Option<u32> {
        let master = self.roster.lock().masters.get(&MasterId::first(generation))?.clone();
        let by_cpus = master.settings.filter(|it| it.workers.is_none())?.worker_count();
        let allowance = Cgroup::own()?.allowance()?;
        let workers =
            cgroup::workers_that_fit(allowance, Memory::of(number(master.pid?)).ok()?.rss);
        (workers < by_cpus).then(|| {
            let help = "choose the number with --workers";
            info!(
                generation,
                workers, help, "the cgroup's memory limit allows fewer workers than CPUs"
            );
            workers
        })
    }
}
