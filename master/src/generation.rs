//! Starts a master, and holds its generation by a lifeline.
//!
//! The lifeline is a pipe that only the supervisor can write. When it closes, because the
//! generation is over or the supervisor was killed, the kernel kills the generation's process
//! group. That reaches a worker that is stuck or whose master has died, and what the app spawned,
//! none of which `PR_SET_PDEATHSIG` would.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::process::CommandExt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};
use std::{env, fs};

use anyhow::Context;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, getpgrp, getpid, getppid};

use crate::program::Program;
use crate::protocol::{self, Channel, MAX_PACKET, Order, Report};
use crate::sockets::Listener;
use crate::{daemon, exhaustion, sys, systemd};

/// Tells a master what it is: `supervisor's pid:version:channel:lifeline:line to the keeper`.
/// The last is -1 if there is no keeper.
const ROLE: &str = "_COLDFORK_MASTER";
/// What stands for that variable in a fork of the keeper.
static ASSUMED_ROLE: Mutex<Option<[i32; 5]>> = Mutex::new(None);
static IS_CHANNEL_TAKEN: AtomicBool = AtomicBool::new(false);

/// How long a master has to clean up once its generation is over.
pub(crate) const TIME_TO_LEAVE: Duration = Duration::from_secs(3);
/// The same for one that is still loading.
const TIME_TO_BREAK_OFF: Duration = Duration::from_secs(1);

/// The supervisor's hold on one generation. To drop it kills all of its processes.
pub(crate) struct Generation {
    /// `None` once it has been reaped, when its pid may come to mean another process.
    pub(crate) master: Option<Pid>,
    /// The process that has handed over to `master`, until it has been reaped.
    pub(crate) loader: Option<Pid>,
    /// The process that takes the place of `master` if that ends, until it has been reaped.
    pub(crate) heir: Option<Pid>,
    pub(crate) channel: Arc<Channel>,
    /// Its other masters, by the refork that made each.
    pub(crate) promoted: BTreeMap<u32, PromotedMaster>,
    pub(crate) listeners: Vec<Arc<Listener>>,
    pub(crate) is_retired: bool,
    /// Whether its master has loaded the app, and so obeys orders.
    pub(crate) is_loaded: bool,
    has_succeeded: bool,
    pub(crate) lifeline: Option<OwnedFd>,
    /// Set when the generation is over.
    kill_at: Option<Instant>,
}

/// A worker that was told to become a master. It stays in its generation's process group.
pub(crate) struct PromotedMaster {
    pub(crate) pid: Pid,
    pub(crate) channel: Arc<Channel>,
    /// Its slot, until it has become one.
    pub(crate) slot: Option<usize>,
}

/// Starts a thread that hands each report, with its descriptors, to `deliver`.
pub(crate) fn read_reports(
    channel: Arc<Channel>,
    deliver: impl Fn(Report, Vec<OwnedFd>) + Send + 'static,
) -> io::Result<()> {
    let read = move || {
        let mut buffer = vec![0; MAX_PACKET];
        while let Ok(Some((report, fds))) = channel.receive(&mut buffer) {
            deliver(report, fds);
        }
    };
    exhaustion::spawn("reports", read).map(drop)
}

impl Generation {
    /// Starts a master, and a thread that hands each of its reports to `deliver`.
    pub(crate) fn start(
        program: &Program,
        keeper: Option<BorrowedFd<'_>>,
        deliver: impl Fn(Report, Vec<OwnedFd>) + Send + 'static,
    ) -> anyhow::Result<Self> {
        let (ours, theirs) = Channel::pair()?;
        let (hangup, lifeline) = io::pipe()?;
        let keeper = keeper.map(|line| line.try_clone_to_owned()).transpose()?;
        // Only this thread starts programs, so no other child can inherit these.
        for fd in
            [theirs.as_fd(), hangup.as_fd()].into_iter().chain(keeper.as_ref().map(AsFd::as_fd))
        {
            fcntl(fd, FcntlArg::F_SETFD(FdFlag::empty()))?;
        }
        let (version, fds) = (protocol::VERSION, [theirs.0.as_raw_fd(), hangup.as_raw_fd()]);
        let mut command = program.command(program.arguments.len());
        let line = keeper.as_ref().map_or(-1, AsRawFd::as_raw_fd);
        let role = format!("{}:{version}:{}:{}:{line}", getpid(), fds[0], fds[1]);
        command.env(ROLE, role).process_group(0);
        for name in systemd::VARIABLES.into_iter().chain([daemon::LAUNCHER]) {
            command.env_remove(name);
        }
        let child = (command.spawn())
            .map_err(|error| exhaustion::cannot_start(&program.path().to_string_lossy(), error))?;
        let master = Pid::from_raw(child.id() as i32);
        let generation = Self {
            master: Some(master),
            loader: None,
            heir: None,
            channel: Arc::new(ours),
            promoted: BTreeMap::new(),
            listeners: Vec::new(),
            is_retired: false,
            is_loaded: false,
            has_succeeded: false,
            lifeline: Some(lifeline.into()),
            kill_at: None,
        };
        sys::kill_on_hangup(hangup.as_fd(), master)?;
        read_reports(generation.channel.clone(), deliver)?;
        Ok(generation)
    }

    /// A master that cannot hear it has died, and its exit is on its way as an event.
    pub(crate) fn order_master(&self, refork: u32, order: &Order) {
        let promoted = self.promoted.get(&refork).map(|master| &master.channel);
        if let Some(channel) = if refork == 0 { Some(&self.channel) } else { promoted } {
            let _ = channel.send(order);
        }
    }

    fn order_promoted(&self, order: &Order) {
        self.promoted.keys().for_each(|&refork| self.order_master(refork, order));
    }

    /// Tells a loaded master, once, that no earlier generation is left.
    pub(crate) fn succeed(&mut self) {
        if self.is_loaded && !self.is_retired && !std::mem::replace(&mut self.has_succeeded, true) {
            self.order_master(0, &Order::Succeed);
        }
    }

    /// Lets the listeners go, so that they close with the last worker that accepts from them.
    pub(crate) fn retire(&mut self) {
        self.is_retired = true;
        self.listeners.clear();
        self.order_master(0, &Order::Retire);
        self.order_promoted(&Order::Retire);
    }

    /// Ends all of its processes. A master may first remove what the load made, and finish its
    /// writes. The one that ends the server has `last_grace` more for that.
    pub(crate) fn end(&mut self, last_grace: Option<Duration>) {
        let grace = TIME_TO_LEAVE + last_grace.unwrap_or_default();
        self.kill_at =
            Some(Instant::now() + if self.is_loaded { grace } else { TIME_TO_BREAK_OFF });
        self.order_master(0, &Order::Leave { is_last: last_grace.is_some() });
        self.order_promoted(&Order::Leave { is_last: false });
        // It reads no orders until it has loaded.
        if let Some(master) = self.master.filter(|_| !self.is_loaded) {
            let _ = kill(master, Signal::SIGTERM);
        }
    }

    /// A load may be in a long call, so it has until the server must `stop_by`, if that is later.
    pub(crate) fn kill_if_overdue(&mut self, stop_by: Option<Instant>) {
        let deadline =
            self.kill_at.map(|at| stop_by.filter(|_| !self.is_loaded).map_or(at, |by| by.max(at)));
        if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
            self.kill();
        }
    }

    fn kill(&mut self) {
        self.lifeline = None;
        // In case it has left its process group, or closed the lifeline.
        self.kill_master();
        for master in self.promoted.values() {
            let _ = kill(master.pid, Signal::SIGKILL);
        }
    }

    /// Whether it has been ended, and all of its masters have been reaped.
    pub(crate) fn is_over(&self) -> bool {
        self.kill_at.is_some() && self.master.is_none() && self.promoted.is_empty()
    }

    pub(crate) fn kill_master(&self) {
        if let Some(master) = self.master {
            let _ = kill(master, Signal::SIGKILL);
        }
    }
}

impl Drop for Generation {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Whether this process was started as a master.
pub fn is_master() -> bool {
    role().is_some()
}

/// The version, the channel, the lifeline and the line that a master is started with.
fn role() -> Option<[i32; 4]> {
    let given = || {
        let role = env::var(ROLE).ok()?;
        let mut fields = role.split(':').map_while(|field| field.parse().ok());
        Some([(); 5].map(|()| fields.next().unwrap_or(-1)))
    };
    let assumed = *ASSUMED_ROLE.lock().unwrap_or_else(PoisonError::into_inner);
    let [supervisor, role @ ..] = assumed.or_else(given)?;
    // The variable also reaches programs that the app runs.
    (supervisor == getppid().as_raw()).then_some(role)
}

/// In a new master of a server that has a keeper: the line to that, and then the channel and the
/// lifeline, for a fork of the keeper to [`assume_role`] with.
pub fn line_to_keeper() -> Option<[RawFd; 3]> {
    let [version, channel, lifeline, line] = role()?;
    (version == protocol::VERSION as i32 && line >= 0).then_some([line, channel, lifeline])
}

/// Makes a fork of the keeper what the process that these came from was: a master yet to begin.
pub fn assume_role(channel: RawFd, lifeline: RawFd) {
    let role = [getppid().as_raw(), protocol::VERSION as i32, channel, lifeline, -1];
    *ASSUMED_ROLE.lock().unwrap_or_else(PoisonError::into_inner) = Some(role);
    IS_CHANNEL_TAKEN.store(false, Ordering::Relaxed);
}

/// In a master, once: its channel to the supervisor.
pub(crate) fn supervisor_channel() -> Option<Channel> {
    let [version, channel, lifeline, _] = role()?;
    if IS_CHANNEL_TAKEN.swap(true, Ordering::Relaxed) {
        return None;
    }
    if version != protocol::VERSION as i32 {
        eprintln!("error: this program is too unlike the supervisor's to be its master");
        eprintln!("  help: restart the server rather than reload it");
        std::process::exit(1);
    }
    sys::close_on_exec(lifeline).ok()?;
    sys::adopt(channel).ok().map(Channel)
}

/// In a master: runs `change`, which makes it another user's, and has the lifeline follow.
///
/// The kernel sends the lifeline's signal with the ids of whoever asked for it, and heeds no
/// capability. So only the machine's own root reaches another user, and a namespace's does not.
pub(crate) fn change_user(change: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
    let [_, _, lifeline, _] = role().context("the supervisor has gone")?;
    // A second reader, so that the first still reaches what was started before the change.
    let hangup = fs::File::open(format!("/proc/self/fd/{lifeline}"))?;
    let before = Uid::current();
    change()?;
    if Uid::current() != before {
        sys::kill_on_hangup(hangup.as_fd(), getpgrp())?;
        std::mem::forget(hangup);
    }
    Ok(())
}

/// Keeps what the supervisor inherited from its masters, apart from the standard streams and files
/// that the command line names, as a shell's `<(…)` does.
pub(crate) fn withhold_inherited_descriptors(program: &Program) -> io::Result<()> {
    let is_named = |fd: RawFd| {
        let path = format!("/fd/{fd}");
        program.arguments.iter().any(|word| word.as_encoded_bytes().ends_with(path.as_bytes()))
    };
    for entry in fs::read_dir("/proc/self/fd")? {
        let fd = entry?.file_name().to_str().and_then(|name| name.parse().ok());
        if let Some(fd) = fd.filter(|&fd| fd > 2 && !is_named(fd)) {
            sys::close_on_exec(fd)?;
        }
    }
    Ok(())
}
