//! The supervisor's shell: turns signals and reports into events, and actions into system calls.

mod reforks;

use std::collections::BTreeMap;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::{Duration, Instant};

use coldfork_worker::scoreboard::{HEARTBEAT, Scoreboard};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use signal_hook::consts::{
    SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTTIN, SIGTTOU, SIGUSR1, SIGUSR2,
};
use tracing::{error, info, warn};

use crate::account::Account;
use crate::file_watch::FileWatch;
use crate::generation::{Generation, withhold_inherited_descriptors};
use crate::log::{self, Log};
use crate::pid_file::PidFile;
use crate::program::Program;
use crate::protocol::{Channel, Failure, Order, Report};
use crate::roster::{Roster, SharedRoster};
use crate::supervision::{Action, Ending, Event, MasterId, Policy, Supervision};
use crate::systemd::Notifier;
use crate::{Settings, admin, memory_watch, sockets, sys, title};

/// How often deadlines and heartbeats are looked at.
const TICK: Duration = Duration::from_millis(50);

/// What the supervisor's other threads send to its main one.
enum Input {
    Signal(i32),
    /// From `master` or one of its workers.
    Report {
        master: MasterId,
        report: Report,
        fds: Vec<OwnedFd>,
    },
    Event(Event),
}

struct Supervisor {
    supervision: Supervision,
    program: Program,
    /// The current generation's.
    settings: Settings,
    generations: BTreeMap<u32, Generation>,
    /// By slot, the channels on which drained workers wait for an answer.
    drained: BTreeMap<usize, Arc<Channel>>,
    /// Of the worker that the last refork chose.
    private_before_refork: Option<u64>,
    roster: SharedRoster,
    scoreboard_file: OwnedFd,
    /// See [`MasterContext::take_notes`](crate::MasterContext::take_notes).
    notes_file: OwnedFd,
    pid_file: Option<PidFile>,
    file_watch: Option<FileWatch>,
    is_stopping: bool,
    log: Arc<Log>,
    log_files: log::Files,
    systemd: Notifier,
    inputs: Sender<Input>,
    awake_since: Instant,
    outcome: Option<Result<(), Failure>>,
}

pub(crate) fn run(settings: Settings) -> anyhow::Result<()> {
    settings.check()?;
    let (inputs, received) = mpsc::channel();
    forward_signals(inputs.clone())?;
    let program = Program::current()?;
    withhold_inherited_descriptors(&program)?;
    // The workers of a master that dies become ours, and so do the orphans of the app.
    nix::sys::prctl::set_child_subreaper(true)?;
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, most_files.min(1 << 20), most_files);

    let pid_file = settings.pid.as_deref().map(PidFile::create).transpose()?;
    let (log_files, log_channel) = log::Files::open(&settings)?;
    let log = log::install(log_channel, &settings);
    let (scoreboard, scoreboard_file) = Scoreboard::create()?;
    let roster = SharedRoster::new(Roster::new(scoreboard, settings.admin.is_some()));
    let _admin = admin::start(&settings, roster.clone())?;
    let events = inputs.clone();
    memory_watch::start(roster.clone(), move |event| events.send(Input::Event(event)).is_ok())?;

    let mut supervisor = Supervisor {
        supervision: Supervision::new(Policy::of(&settings), Instant::now()),
        program,
        settings,
        generations: BTreeMap::new(),
        drained: BTreeMap::new(),
        private_before_refork: None,
        roster,
        scoreboard_file,
        notes_file: memfd_create(c"coldfork-notes", MFdFlags::MFD_CLOEXEC)?,
        pid_file,
        file_watch: None,
        is_stopping: false,
        log,
        log_files,
        systemd: Notifier::from_environment(),
        inputs,
        awake_since: Instant::now(),
        outcome: None,
    };
    supervisor.handle(Event::Tick);
    let mut last_tick = Instant::now();
    loop {
        if let Some(outcome) = supervisor.outcome.take() {
            // The caller prints it, but to stderr, which whoever set a log file may not keep.
            if let Err(failure) = &outcome
                && supervisor.settings.log_file.as_ref().is_some_and(|file| file.as_os_str() != "-")
            {
                error!(cause = failure.cause(), "cannot start");
            }
            outcome?;
            info!("stopped");
            return Ok(());
        }
        match received.recv_timeout(TICK.saturating_sub(last_tick.elapsed())) {
            Ok(Input::Signal(signal)) => supervisor.on_signal(signal),
            Ok(Input::Report { master, report, fds }) => supervisor.on_report(master, report, fds),
            Ok(Input::Event(event)) => supervisor.handle(event),
            Err(_) => {}
        }
        if last_tick.elapsed() >= TICK {
            supervisor.tick(last_tick.elapsed());
            last_tick = Instant::now();
        }
    }
}

fn forward_signals(inputs: Sender<Input>) -> std::io::Result<()> {
    let wanted = [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTTIN, SIGTTOU, SIGUSR1, SIGUSR2];
    let mut signals = signal_hook::iterator::Signals::new(wanted)?;
    // Whatever started us may have left some blocked.
    nix::sys::signal::SigSet::empty().thread_set_mask()?;
    let forward =
        move || signals.forever().all(|signal| inputs.send(Input::Signal(signal)).is_ok());
    std::thread::Builder::new().name("signals".into()).spawn(forward)?;
    Ok(())
}

/// From the world to events.
impl Supervisor {
    fn on_signal(&mut self, signal: i32) {
        match signal {
            SIGHUP => {
                self.handle(Event::Reload);
                if self.supervision.has_reload_waiting() {
                    info!("a reload waits for an earlier generation to load or drain");
                }
            }
            SIGTERM => self.handle(Event::Stop),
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
        let slot = self.roster.lock().slot_of(pid);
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

    fn forget_if_over(&mut self, generation: u32) {
        if self.generations.get(&generation).is_some_and(Generation::is_over) {
            self.generations.remove(&generation);
        }
    }

    fn on_report(&mut self, master: MasterId, report: Report, mut fds: Vec<OwnedFd>) {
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
            Report::Configured(settings) => match self.equip(generation, &settings) {
                Ok(()) => Event::Configured { generation, policy: Policy::of(&settings) },
                Err(error) => Event::LoadFailed { generation, failure: Failure::of(&*error) },
            },
            Report::Mode(mode) => return self.roster.lock().set_mode(master, mode),
            Report::HeapPages(ranges) => {
                return self.roster.lock().add_heap_pages(master, ranges);
            }
            Report::Loaded { took } if master.refork != 0 => {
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
            Report::Loaded { took } => {
                if let Some(pid) = self.generations.get(&generation).and_then(|held| held.master) {
                    self.roster.lock().loaded(master, pid, took);
                }
                self.generations.entry(generation).and_modify(|held| held.is_loaded = true);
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

    /// Gives a new master what its settings ask for.
    fn equip(&mut self, generation: u32, settings: &Settings) -> anyhow::Result<()> {
        settings.check()?;
        Account::look_up(settings)?;
        log::Files::check(settings)?;
        if self.roster.lock().current.is_none() {
            self.adopt_first(settings)?;
        }
        let inputs = self.inputs.clone();
        FileWatch::update(&mut self.file_watch, settings, move |path| {
            info!(file = %path.display(), "a file has changed");
            let _ = inputs.send(Input::Event(Event::Reload));
        })?;
        let open = self.generations.values().flat_map(|held| held.listeners.clone()).collect();
        let Some(held) = self.generations.get_mut(&generation).filter(|held| !held.is_retired)
        else {
            return Ok(());
        };
        held.listeners = sockets::listeners(settings, open)?;
        let listeners = held.listeners.iter().map(|listener| listener.socket.as_fd());
        let fds = [self.log.as_fd(), self.scoreboard_file.as_fd(), self.notes_file.as_fd()];
        let fds = fds.into_iter().chain(listeners);
        held.channel.send_with(&Order::Load { generation }, &fds.collect::<Vec<_>>())?;
        self.roster.lock().configured(generation, settings);
        Ok(())
    }

    /// The first master may know more than the supervisor, which runs no Python settings file.
    fn adopt_first(&mut self, settings: &Settings) -> anyhow::Result<()> {
        self.settings = Settings { admin: self.settings.admin.take(), ..settings.clone() };
        self.log.restyle(settings);
        self.log_files.reopen(settings)?;
        if self.pid_file.is_none() {
            self.pid_file = settings.pid.as_deref().map(PidFile::create).transpose()?;
        }
        title::set("supervisor", settings);
        Ok(())
    }

    fn tick(&mut self, since_last: Duration) {
        self.systemd.keep_alive();
        // After a frozen cgroup thaws, every worker looks silent, though none was.
        if since_last > 5 * HEARTBEAT {
            self.awake_since = Instant::now();
        }
        let silences = self.roster.lock().silences();
        for (slot, silence) in silences.into_iter().filter(|(_, silence)| *silence > HEARTBEAT) {
            self.handle(Event::Silent { slot, silence: silence.min(self.awake_since.elapsed()) });
        }
        self.generations.values_mut().for_each(Generation::kill_if_overdue);
        self.generations.values_mut().take(1).for_each(Generation::succeed);
        self.look_for_lost_masters();
        if self.settings.refork_after.is_on() {
            let counts = self.roster.lock().request_counts();
            self.handle(Event::Measured(counts));
        }
        self.handle(Event::Tick);
    }

    fn handle(&mut self, event: Event) {
        let actions = self.supervision.handle(event, Instant::now());
        // The roster must be as new as the log: a reader of "ready" may ask for it at once.
        self.roster.lock().follow(&self.supervision);
        let consequences: Vec<_> =
            actions.into_iter().filter_map(|action| self.act(action)).collect();
        consequences.into_iter().for_each(|event| self.handle(event));
    }
}

/// From actions to the world.
impl Supervisor {
    /// Returns what came of it, if that is known at once.
    fn act(&mut self, action: Action) -> Option<Event> {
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
        match Generation::start(&self.program, self.report_sink(MasterId::first(generation))) {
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

    fn report_sink(&self, master: MasterId) -> impl Fn(Report, Vec<OwnedFd>) + use<> {
        let inputs = self.inputs.clone();
        move |report, fds| drop(inputs.send(Input::Report { master, report, fds }))
    }

    fn make_current(&mut self, generation: u32, workers: u32) {
        let settings = self.roster.lock().make_current(generation);
        if let Some(settings) = settings {
            let (admin, pid) = (self.settings.admin.clone(), self.settings.pid.clone());
            if (&admin, &pid) != (&settings.admin, &settings.pid) {
                warn!("--admin and --pid change only with a restart");
            }
            self.settings = Settings { admin, pid, ..settings };
        }
        self.log.restyle(&self.settings);
        self.reopen_logs();
        info!(generation, workers, "ready");
        self.systemd.ready(&format!("generation {generation} serves"));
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

    fn reopen_logs(&self) -> bool {
        let outcome = self.log_files.reopen(&self.settings);
        outcome
            .inspect_err(|error| error!(cause = format!("{error:#}"), "cannot reopen the logs"))
            .is_ok()
    }
}
