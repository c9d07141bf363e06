//! A master: it loads the app once, or is promoted with it, and then forks and reaps on orders.
//!
//! It decides nothing and keeps no timers, because each page that it writes after a fork is a page
//! that its workers no longer share.

use std::error::Error;
use std::io::{self, Read};
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd, RawFd};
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
use nix::unistd::{Pid, getpid, setpgid};
use signal_hook::consts::{SIGCHLD, SIGHUP, SIGUSR1, SIGUSR2};

use crate::account::Account;
use crate::child::Child;
use crate::promotion::{self, Promotion};
use crate::protocol::{Channel, Failure, ORDER_SIZE, Order, Report};
use crate::resources::Resources;
use crate::{MasterContext, Mode, Settings, generation, log, sys, title};

/// So many ranges fit in a packet.
const RANGES_PER_REPORT: usize = 1024;

/// This process, as a master. It loads the app, calls [`announce`](Self::announce), and then does
/// each [`Duty`]. A failure of the master's own is reported to the supervisor, and ends it.
pub struct Master {
    resources: Resources,
    /// When the work of readying the app began.
    began: Instant,
    /// Each worker's pid and slot. Other children are the app's to reap.
    workers: Vec<(Pid, usize)>,
    /// Those of them that have become masters.
    promoted: Vec<Pid>,
    /// Whether it has forked nothing since one was promoted.
    is_superseded: bool,
    /// The news of an exit waits until the app has heard of it.
    unsent: Option<Report>,
    /// There are none until the app has loaded.
    signals: Option<Signals>,
}

struct Signals {
    child_exited: UnixStream,
    on_child_exit: signal_hook::SigId,
    had_hup: Arc<AtomicBool>,
}

/// What a master is to do next.
pub enum Duty {
    /// Fill it, or [`decline`](Master::decline).
    Fork(Vacancy),
    /// The process of this pid is a worker no longer.
    WorkerExited(u32),
    /// Every earlier generation has ended, and has let go of what it held.
    PredecessorLeft,
    /// The generation is over. The master has a few seconds to clean up and [`leave`](Master::leave).
    Leave {
        /// Whether the whole server ends with it.
        is_last: bool,
    },
}

/// A place for one worker.
#[derive(Clone, Copy)]
pub struct Vacancy {
    /// On the scoreboard.
    pub slot: usize,
    /// The worker's number.
    pub worker: u32,
}

/// The two sides of a fork.
#[allow(clippy::large_enum_variant, reason = "it is matched at once, and never stored")]
pub enum Forked {
    /// With the worker's pid, unless the fork has failed.
    Master(Master, Option<u32>),
    /// The new process.
    Worker(Child),
}

/// Reports `error`, and waits for the order to leave: to exit could outrun the report.
pub(crate) fn fail(channel: &Channel, error: &(dyn Error + 'static)) -> ! {
    sys::flush_streams();
    if channel.send(&Report::LoadFailed(Failure::of(error))).is_ok() {
        while let Ok(Some((order, _))) = channel.receive(&mut [0; ORDER_SIZE])
            && !matches!(order, Order::Leave { .. })
        {}
    }
    sys::exit_now(1)
}

/// Trades the settings for what the supervisor holds, and gives up root.
fn prepare(
    channel: Arc<Channel>,
    settings: &Settings,
    is_keeper: bool,
) -> Result<Resources, AppError> {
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
    let log = log::install(Channel(log), settings);
    title::set(format_args!("master gen {generation}"), settings);
    for (warning, help) in settings.warnings() {
        tracing::warn!(help, "{warning}");
    }
    let scoreboard = Scoreboard::open(scoreboard.as_fd())?;
    generation::change_user(|| Account::look_up(settings)?.assume(is_keeper))?;
    let listeners: Vec<OwnedFd> = fds.collect();
    MasterContext::set(generation, &listeners, notes, log.clone());
    let settings = settings.clone();
    Ok(Resources { generation, refork: 0, settings, channel, log, scoreboard, listeners, tls })
}

/// The load.
impl Master {
    /// `None` unless this process was started as a master.
    pub fn begin(settings: &Settings) -> Option<Self> {
        Self::begin_as(settings, false)
    }

    /// One that `is_keeper`, or will be, keeps root as its saved user: its forks have keys to read.
    pub fn begin_as(settings: &Settings, is_keeper: bool) -> Option<Self> {
        let channel = Arc::new(generation::supervisor_channel()?);
        let resources = prepare(channel.clone(), settings, is_keeper);
        Some(Self::new(resources.unwrap_or_else(|error| fail(&channel, &*error)), Instant::now()))
    }

    /// The master that a drained worker becomes, once its app is ready to be forked.
    pub fn promoted(worker: Child, promotion: Promotion) -> Self {
        let (resources, began) = worker.into_resources(promotion);
        Self::new(resources, began)
    }

    fn new(resources: Resources, began: Instant) -> Self {
        let (workers, promoted, is_superseded, unsent, signals) = Default::default();
        Self { resources, began, workers, promoted, is_superseded, unsent, signals }
    }

    /// Ends this master, with `error` for the supervisor's log.
    pub fn fail(&self, error: &(dyn Error + 'static)) -> ! {
        fail(&self.resources.channel, error)
    }

    /// Tells the supervisor that workers will do a part of the load, and need the time for it.
    pub fn leave_load_to_workers(&self) {
        self.send(&Report::WorkersLoad);
    }

    /// Tells the supervisor that the process of this pid, a copy of this one, is the master from
    /// now on. This one has yet to become its worker, by [`fill`](Self::fill).
    /// Unless this process `stays` to be a worker, the supervisor kills it.
    pub fn hand_over(&self, master_pid: u32, stays: bool) {
        self.send(&Report::Handover { master_pid: master_pid as i32, stays });
    }

    /// Returns once the supervisor knows that the process of this pid, a copy of this one, is the
    /// master if this one ends first.
    pub fn name_heir(&self, master_pid: u32) -> io::Result<()> {
        let (mut closed, receipt) = io::pipe()?;
        let report = Report::Heir { master_pid: master_pid as i32 };
        self.resources.channel.send_with(&report, &[receipt.as_fd()])?;
        drop(receipt);
        closed.read_to_end(&mut Vec::new()).map(drop)
    }

    /// Tells the supervisor that the app has loaded, into these mappings. A program gives its
    /// `mode` if that may differ from the one that was asked for.
    pub fn announce(&mut self, heap_pages: &[Range<usize>], mode: Option<Mode>) {
        drop(MasterContext::get().and_then(MasterContext::take_notes));
        if let Some(cause) = promotion::ruled_out_by()
            && self.resources.settings.refork_after.is_on()
        {
            tracing::warn!(cause, "--refork-after does nothing");
        }
        for ranges in heap_pages.chunks(RANGES_PER_REPORT) {
            self.send(&Report::HeapPages(ranges.to_vec()));
        }
        if let Some(mode) = mode.or(self.resources.settings.derived.mode) {
            self.send(&Report::Mode(mode));
        }
        self.signals = Some(Signals::catch().unwrap_or_else(|error| self.fail(&error)));
        sys::trim_malloc();
        sys::flush_streams();
        self.send(&Report::Loaded { took: self.began.elapsed(), pid: getpid().as_raw() });
    }

    fn send(&self, report: &Report) {
        self.resources.channel.send(report).unwrap_or_else(|error| self.fail(&error));
    }
}

/// The keeper, and its forks.
impl Master {
    /// Lets go of the generation, which a fork of this process is to [`take_over`](Self::take_over).
    pub fn become_keeper(self) {
        title::set("keeper", &self.resources.settings);
    }

    /// Tells the supervisor that this fork of the keeper is the master. The first one gives the
    /// `line` to the keeper, and leaves it the process group and the lifeline.
    pub fn take_over(&self, line: Option<RawFd>) -> io::Result<()> {
        let report = Report::FromKeeper { master_pid: getpid().as_raw() };
        let Some(line) = line else { return self.resources.channel.send(&report) };
        let (line, (hangup, lifeline)) = (sys::duplicate(line)?, io::pipe()?);
        setpgid(getpid(), getpid())?;
        sys::kill_on_hangup(hangup.as_fd(), getpid())?;
        std::mem::forget(hangup);
        self.resources.channel.send_with(&report, &[line.as_fd(), lifeline.as_fd()])
    }
}

/// The duties.
impl Master {
    /// Waits for it. The master ends here if the supervisor has gone.
    pub fn next_duty(&mut self) -> Duty {
        loop {
            if let Some(report) = self.unsent.take() {
                self.send(&report);
            }
            if let Some((pid, report)) = self.reap_one() {
                self.unsent = Some(report);
                match self.promoted.iter().position(|&master| master == pid) {
                    Some(index) => drop(self.promoted.swap_remove(index)),
                    None => return Duty::WorkerExited(pid.as_raw() as u32),
                }
                continue;
            }
            if self.is_superseded && self.workers.len() == self.promoted.len() {
                sys::page_out();
            }
            match self.wait_for_order().unwrap_or_else(|error| self.fail(&error)) {
                Some(Order::Fork { slot, worker }) => {
                    self.is_superseded = false;
                    return Duty::Fork(Vacancy { slot, worker });
                }
                Some(Order::Disown { pid }) => {
                    let own = self.workers.iter().map(|it| it.0).find(|it| it.as_raw() == pid);
                    self.promoted.extend(own);
                    self.is_superseded |= own.is_some() && self.resources.refork == 0;
                    return Duty::WorkerExited(pid as u32);
                }
                Some(Order::Retire) => self.resources.listeners.clear(),
                Some(Order::Succeed) => return Duty::PredecessorLeft,
                Some(Order::Leave { is_last }) => return Duty::Leave { is_last },
                Some(Order::Load { .. } | Order::Promote { .. }) => {
                    unreachable!("it is a master already")
                }
                None => {}
            }
        }
    }

    /// `None` if a signal has come first.
    fn wait_for_order(&self) -> io::Result<Option<Order>> {
        let signals = self.signals.as_ref().expect("the master has been announced");
        let fds = [signals.child_exited.as_fd(), self.resources.channel.as_fd()];
        let mut fds = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let [exited, ordered] = match poll(&mut fds, PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => fds.map(|fd| fd.any() == Some(true)),
            Err(error) => return Err(error.into()),
        };
        // Under gunicorn the master is the one to signal, and its sender now expects new code.
        if signals.had_hup.swap(false, Ordering::Relaxed) {
            let supervisor_pid = MasterContext::get().map(|context| context.supervisor_pid);
            tracing::warn!(supervisor_pid, "a master ignores HUP; the supervisor takes it");
        }
        if exited {
            let _signals = (&signals.child_exited).read(&mut [0; 64])?;
        }
        if exited || !ordered {
            return Ok(None);
        }
        match self.resources.channel.receive(&mut [0; ORDER_SIZE])? {
            Some((order, _)) => Ok(Some(order)),
            None => sys::exit_now(0),
        }
    }

    fn reap_one(&mut self) -> Option<(Pid, Report)> {
        let ended = |(index, &(pid, _))| match sys::reap(Some(pid)) {
            Ok(reaped) => reaped.map(|(_, status)| (index, Some(status.into_raw()))),
            // The app has a SIGCHLD handler that reaps every child.
            Err(_) => Some((index, None)),
        };
        let (index, wait_status) = self.workers.iter().enumerate().find_map(ended)?;
        let (pid, slot) = self.workers.swap_remove(index);
        Some((pid, Report::Exited { slot, pid: Some(pid.as_raw()), wait_status }))
    }

    /// Returns twice.
    pub fn fork(self, vacancy: Vacancy) -> Forked {
        self.fork_by(sys::fork, vacancy)
    }

    /// The same, with a host's own kind of `fork`, which returns the child's pid in the parent.
    pub fn fork_by(mut self, fork: fn() -> io::Result<Option<Pid>>, vacancy: Vacancy) -> Forked {
        sys::flush_streams();
        let began = Instant::now();
        match fork() {
            Ok(None) => Forked::Worker(self.into_worker(vacancy, began)),
            Ok(Some(pid)) => {
                self.workers.push((pid, vacancy.slot));
                Forked::Master(self, Some(pid.as_raw() as u32))
            }
            Err(error) => {
                self.decline(vacancy, &crate::cannot_start("a worker", error));
                Forked::Master(self, None)
            }
        }
    }

    /// Makes a worker of this very process, which has [handed over](Self::hand_over).
    pub fn fill(self, vacancy: Vacancy) -> Child {
        self.into_worker(vacancy, Instant::now())
    }

    fn into_worker(self, Vacancy { slot, worker }: Vacancy, began: Instant) -> Child {
        if let Some(signals) = self.signals {
            signal_hook::low_level::unregister(signals.on_child_exit);
        }
        // To free it would copy the page that it lies in.
        std::mem::forget(self.workers);
        Child::enter(self.resources, slot, worker, began.elapsed())
    }

    /// Leaves the vacancy unfilled, because of `error`.
    pub fn decline(&self, Vacancy { slot, .. }: Vacancy, error: &(dyn Error + 'static)) {
        self.send(&Report::WorkerFailed { slot, failure: Failure::of(error) });
        self.send(&Report::Exited { slot, pid: None, wait_status: None });
    }

    /// Exits, and frees nothing first.
    pub fn leave(&self) -> ! {
        sys::flush_streams();
        sys::exit_now(0)
    }
}

impl Signals {
    fn catch() -> io::Result<Self> {
        // Only now, or the threads that the app started would have taken this name too.
        nix::sys::prctl::set_name(c"coldfork master")?;
        crate::stop_signals::note_app_s_sigchld()?;
        let (child_exited, writer) = UnixStream::pair()?;
        let on_child_exit = signal_hook::low_level::pipe::register(SIGCHLD, writer)?;
        let had_hup = Arc::default();
        signal_hook::flag::register(SIGHUP, Arc::clone(&had_hup))?;
        Ok(Self { child_exited, on_child_exit, had_hup })
    }
}
