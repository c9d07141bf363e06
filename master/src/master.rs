//! A master's life: load the app once, or be promoted with it, then fork and reap on orders.
//!
//! It decides nothing and keeps no timers, because each page that it writes after a fork is a page
//! that its workers no longer share.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use coldfork_worker::scoreboard::Scoreboard;
use coldfork_worker::{AppError, Tls};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::Signal;
use nix::unistd::Pid;
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGUSR1, SIGUSR2};

use crate::account::Account;
use crate::child::{self, Forked, Loaded, Resources};
use crate::lifecycle::Lifecycle;
use crate::protocol::{Channel, Failure, ORDER_SIZE, Order, Report};
use crate::{MasterContext, Settings, leftovers, log, promotion, sys, title};

/// So many ranges fit in a packet.
const RANGES_PER_REPORT: usize = 1024;

pub(crate) fn run<A: Lifecycle>(
    channel: Channel,
    settings: Settings,
    load: impl FnOnce() -> Result<A, AppError>,
) -> ! {
    let channel = Arc::new(channel);
    let loaded = prepare(channel.clone(), settings).and_then(|resources| {
        let began = Instant::now();
        let app = load()?;
        drop(MasterContext::get().and_then(MasterContext::take_notes));
        Ok(Loaded { app, resources, began })
    });
    let mut loaded = loaded.unwrap_or_else(|error| fail(&channel, &*error));
    drop(channel);
    warn_if_no_worker_can_refork(&loaded);
    // Each further turn is taken by a worker of the last one, which has been promoted.
    loop {
        let channel = loaded.resources.channel.clone();
        loaded = match Master::announce(loaded).and_then(Master::obey) {
            Ok(Some(forked)) => child::run(forked),
            Ok(None) => sys::exit_now(0),
            Err(error) => fail(&channel, &error),
        };
    }
}

fn warn_if_no_worker_can_refork(Loaded { app, resources, .. }: &Loaded<impl Lifecycle>) {
    let ruled_out = promotion::is_ruled_out().then_some("the app called no_refork() as it loaded");
    if let Some(cause) = app.cannot_refork().or(ruled_out)
        && resources.settings.refork_after.is_on()
    {
        tracing::warn!(cause, "--refork-after does nothing");
    }
}

/// Reports `error`, and waits to be killed: to exit could outrun the report.
pub(crate) fn fail(channel: &Channel, error: &(dyn std::error::Error + 'static)) -> ! {
    sys::flush_streams();
    if channel.send(&Report::LoadFailed(Failure::of(error))).is_ok() {
        while let Ok(Some(_)) = channel.receive::<Order>(&mut [0; ORDER_SIZE]) {}
    }
    sys::exit_now(1)
}

/// Trades the settings for what the supervisor holds, and gives up root.
fn prepare(channel: Arc<Channel>, settings: Settings) -> Result<Resources, AppError> {
    // These are the supervisor's, but `pkill` sends them to the whole tree. An empty handler,
    // unlike an ignored signal, does not pass to programs that the app runs.
    for signal in [SIGHUP, SIGUSR1, SIGUSR2] {
        signal_hook::flag::register(signal, Arc::default())?;
    }
    // Not in the terminal's foreground group, a handler for these would run for ever.
    sys::ignore(Signal::SIGTTIN)?;
    sys::ignore(Signal::SIGTTOU)?;

    // Still as root, so that only root need be able to read the key.
    let tls = Tls::load(&settings.tls)?;
    channel.send(&Report::Configured(Box::new(settings.clone())))?;
    let Some((Order::Load { generation }, fds)) = channel.receive(&mut [0; ORDER_SIZE])? else {
        return Err("the supervisor refused the settings".into());
    };
    let mut fds = fds.into_iter();
    let mut next = || fds.next().ok_or("no descriptors came");
    let (log, scoreboard, notes) = (next()?, next()?, next()?);
    let log = log::install(Channel(log), &settings);
    title::set(format_args!("master gen {generation}"), &settings);
    for (warning, help) in settings.warnings() {
        tracing::warn!(help, "{warning}");
    }
    let scoreboard = Scoreboard::open(scoreboard.as_fd())?;
    crate::generation::change_user(|| Account::look_up(&settings)?.assume())?;
    let listeners: Vec<OwnedFd> = fds.collect();
    MasterContext::set(generation, &listeners, notes, log.clone());
    Ok(Resources { generation, refork: 0, settings, channel, log, scoreboard, listeners, tls })
}

struct Master<A> {
    app: A,
    resources: Resources,
    /// Slots by pid. Other children are the app's to reap.
    workers: BTreeMap<Pid, usize>,
    /// Those of them that have become masters.
    promoted: Vec<Pid>,
    child_exited: UnixStream,
    on_child_exit: signal_hook::SigId,
    had_hup: Arc<AtomicBool>,
    other_threads: Vec<String>,
}

impl<A: Lifecycle> Master<A> {
    /// Tells the supervisor that there is a master to give orders to.
    fn announce(Loaded { app, resources, began }: Loaded<A>) -> io::Result<Self> {
        for ranges in app.heap_pages().chunks(RANGES_PER_REPORT) {
            resources.channel.send(&Report::HeapPages(ranges.to_vec()))?;
        }
        if let Some(mode) = app.mode().or(resources.settings.derived.mode) {
            resources.channel.send(&Report::Mode(mode))?;
        }
        // Only now, or the threads that the app started would have taken this name too.
        nix::sys::prctl::set_name(c"coldfork master")?;
        let (child_exited, writer) = UnixStream::pair()?;
        let on_child_exit = signal_hook::low_level::pipe::register(SIGCHLD, writer)?;
        let (workers, promoted, had_hup, other_threads) = Default::default();
        signal_hook::flag::register(SIGHUP, Arc::clone(&had_hup))?;
        sys::trim_malloc();
        sys::flush_streams();
        resources.channel.send(&Report::Loaded { took: began.elapsed() })?;
        Ok(Self {
            app,
            resources,
            workers,
            promoted,
            child_exited,
            on_child_exit,
            had_hup,
            other_threads,
        })
    }

    /// Returns in each new worker. In the master it returns `None`, when the generation is over or
    /// the supervisor has gone.
    fn obey(mut self) -> io::Result<Option<Forked<A>>> {
        loop {
            let (exited, ordered) = self.wait()?;
            // Under gunicorn the master is the one to signal, and its sender now expects new code.
            if self.had_hup.swap(false, Ordering::Relaxed) {
                let supervisor_pid = MasterContext::get().map(|context| context.supervisor_pid);
                tracing::warn!(supervisor_pid, "a master ignores HUP; the supervisor takes it");
            }
            if exited {
                self.reap()?;
            }
            if !ordered {
                continue;
            }
            match self.resources.channel.receive(&mut [0; ORDER_SIZE])? {
                Some((Order::Fork { slot, worker }, _)) => match self.fork(worker) {
                    Ok((Some(pid), _)) => {
                        self.workers.insert(pid, slot);
                        self.app.worker_forked(pid.as_raw() as u32);
                    }
                    Ok((None, began)) => {
                        signal_hook::low_level::unregister(self.on_child_exit);
                        let Self { app, resources, workers, .. } = self;
                        // To free it would copy the pages that it lies in.
                        std::mem::forget(workers);
                        return Ok(Some(Forked {
                            app,
                            resources,
                            slot,
                            worker,
                            took: began.elapsed(),
                        }));
                    }
                    Err(error) => {
                        let channel = &self.resources.channel;
                        channel
                            .send(&Report::WorkerFailed { slot, failure: Failure::of(&*error) })?;
                        channel.send(&Report::Exited { slot, pid: None, wait_status: None })?;
                    }
                },
                Some((Order::Disown { pid }, _)) => {
                    if self.workers.contains_key(&Pid::from_raw(pid)) {
                        self.promoted.push(Pid::from_raw(pid));
                        self.app.worker_exited(pid as u32);
                    }
                }
                Some((Order::Retire, _)) => self.resources.listeners.clear(),
                Some((Order::Succeed, _)) => self.app.predecessor_left(),
                Some((Order::Leave { is_last }, _)) => {
                    if is_last {
                        self.app.server_stopped();
                    }
                    self.app.at_master_exit();
                    sys::flush_streams();
                    // Dropping the app would free a heap that the exit frees at once.
                    std::mem::forget(self);
                    return Ok(None);
                }
                Some((Order::Load { .. } | Order::Promote { .. }, _)) => {
                    unreachable!("it is a master already")
                }
                None => return Ok(None),
            }
        }
    }

    /// Whether a child has exited, and whether an order has come.
    fn wait(&self) -> io::Result<(bool, bool)> {
        let fds = [self.child_exited.as_fd(), self.resources.channel.as_fd()];
        let mut fds = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        match poll(&mut fds, PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => Ok(fds.map(|fd| fd.any() == Some(true)).into()),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns twice: with the worker's pid in the master, and with none in the worker.
    fn fork(&mut self, worker: u32) -> Result<(Option<Pid>, Instant), AppError> {
        self.app.before_fork(worker)?;
        sys::flush_streams();
        let began = Instant::now();
        let forked = sys::fork();
        if !matches!(forked, Ok(None)) {
            // Only now, as some libraries stop their threads in a fork handler. OpenBLAS does.
            if !self.app.reports_threads() {
                self.warn_of_threads();
            }
            self.app.after_fork_in_master();
        }
        Ok((forked.map_err(|error| crate::cannot_start("a worker", error))?, began))
    }

    fn reap(&mut self) -> io::Result<()> {
        let _signals = self.child_exited.read(&mut [0; 64])?;
        let mut outcome = Ok(());
        self.workers.retain(|&pid, &mut slot| {
            let wait_status = match sys::reap(Some(pid)) {
                Ok(None) => return true,
                Ok(Some((_, status))) => Some(status.into_raw()),
                // The app has a SIGCHLD handler that reaps every child.
                Err(_) => None,
            };
            match self.promoted.iter().position(|&master| master == pid) {
                Some(index) => drop(self.promoted.swap_remove(index)),
                None => self.app.worker_exited(pid.as_raw() as u32),
            }
            let exited = Report::Exited { slot, pid: Some(pid.as_raw()), wait_status };
            outcome = self.resources.channel.send(&exited);
            false
        });
        outcome
    }

    fn warn_of_threads(&mut self) {
        let names = leftovers::other_threads();
        if !names.is_empty() && names != self.other_threads {
            tracing::warn!(
                threads = names.join(", "),
                help = "start them after the fork",
                "the master has other threads: workers will lack them, and any lock they hold stays locked"
            );
        }
        self.other_threads = names;
    }
}
