//! The supervisor's shell: turns signals and reports into events, and actions into system calls.

mod actions;
mod configuration;
mod events;
mod load;
mod reforks;

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::{Duration, Instant};

use coldfork_worker::scoreboard::Scoreboard;
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{
    SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTTIN, SIGTTOU, SIGUSR1, SIGUSR2, SIGXFSZ,
};
use tracing::{error, info};

use self::load::LoadWatch;
use crate::daemon::{self, Launcher, Role};
use crate::file_watch::FileWatch;
use crate::generation::{Generation, withhold_inherited_descriptors};
use crate::keeper::Keeper;
use crate::log::{self, Log};
use crate::pid_file::PidFile;
use crate::program::Program;
use crate::protocol::{Channel, Failure, Report};
use crate::roster::{Roster, SharedRoster};
use crate::sockets::Listener;
use crate::supervision::{Event, MasterId, Policy, Supervision};
use crate::systemd::Notifier;
use crate::{Settings, admin, exhaustion, memory_watch};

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
    /// A listener has a queue.
    Waiting,
}

struct Supervisor {
    supervision: Supervision,
    program: Program,
    /// The current generation's.
    settings: Settings,
    generations: BTreeMap<u32, Generation>,
    keeper: Option<Keeper>,
    /// By slot, the channels on which drained workers wait for an answer.
    drained: BTreeMap<usize, Arc<Channel>>,
    /// Of the worker that the last refork chose.
    private_before_refork: Option<u64>,
    roster: SharedRoster,
    scoreboard_file: OwnedFd,
    /// See [`MasterContext::take_notes`](crate::MasterContext::take_notes).
    notes_file: OwnedFd,
    pid_file: Option<PidFile>,
    admin: Option<Listener>,
    launcher: Launcher,
    file_watch: Option<FileWatch>,
    /// Once a generation has asked for workers on demand.
    load_watch: Option<LoadWatch>,
    is_stopping: bool,
    /// From when a blocked log no longer holds up the stop.
    stop_by: Option<Instant>,
    log: Arc<Log>,
    log_files: log::Files,
    systemd: Notifier,
    inputs: Sender<Input>,
    awake_since: Instant,
    outcome: Option<Result<(), Failure>>,
}

pub(crate) fn run(settings: Settings) -> anyhow::Result<()> {
    settings.check()?;
    let launcher = match Role::take(&settings)? {
        Role::Launcher { keeps_output } => return daemon::launch(keeps_output),
        Role::Supervisor(launcher) => launcher,
    };
    supervise(settings, launcher.clone())
        .inspect_err(|error| launcher.tell(Err(Failure::of(&**error))))
}

fn supervise(settings: Settings, launcher: Launcher) -> anyhow::Result<()> {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
    let _ = setrlimit(Resource::RLIMIT_NOFILE, most_files.min(1 << 20), most_files);
    // Before signals are caught, since a named pipe keeps this waiting until it has a reader.
    let (log_files, log) = log::Files::open(&settings)?;
    let (inputs, received) = mpsc::channel();
    forward_signals(inputs.clone())?;
    let program = Program::current()?;
    withhold_inherited_descriptors(&program)?;
    // The workers of a master that dies become ours, and so do the orphans of the app.
    nix::sys::prctl::set_child_subreaper(true)?;

    let pid_file = settings.pid.as_deref().map(PidFile::create).transpose()?;
    let (scoreboard, scoreboard_file) = Scoreboard::create()?;
    let roster = SharedRoster::new(Roster::new(scoreboard, settings.admin.is_some()));
    let admin = admin::start(&settings, roster.clone())?;
    let events = inputs.clone();
    memory_watch::start(roster.clone(), move |event| events.send(Input::Event(event)).is_ok())?;

    let mut supervisor = Supervisor {
        supervision: Supervision::new(Policy::of(&settings), Instant::now()),
        program,
        settings,
        generations: BTreeMap::new(),
        keeper: None,
        drained: BTreeMap::new(),
        private_before_refork: None,
        roster,
        scoreboard_file,
        notes_file: memfd_create(c"coldfork-notes", MFdFlags::MFD_CLOEXEC)?,
        pid_file,
        admin,
        launcher,
        file_watch: None,
        load_watch: None,
        is_stopping: false,
        stop_by: None,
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
        if let (Some(keeper), Some(_)) = (&mut supervisor.keeper, &supervisor.outcome) {
            keeper.end(supervisor.settings.graceful_timeout);
        } else if let Some(outcome) = supervisor.outcome.take() {
            return supervisor.exit(outcome, &received);
        }
        let next_look = supervisor.load_watch.as_ref().and_then(|watch| watch.next_look);
        let due = next_look.into_iter().fold(last_tick + TICK, Instant::min);
        match received.recv_timeout(due.saturating_duration_since(Instant::now())) {
            Ok(Input::Signal(signal)) => supervisor.on_signal(signal),
            Ok(Input::Report { master, report, fds }) => supervisor.on_report(master, report, fds),
            Ok(Input::Event(event)) => supervisor.handle(event),
            Ok(Input::Waiting) => supervisor.load_watch.iter_mut().for_each(LoadWatch::look_soon),
            Err(_) => {}
        }
        if next_look.is_some_and(|time| time <= Instant::now()) {
            supervisor.look_at_load();
        }
        if last_tick.elapsed() >= TICK {
            supervisor.tick(last_tick.elapsed());
            last_tick = Instant::now();
        }
    }
}

fn forward_signals(inputs: Sender<Input>) -> std::io::Result<()> {
    // XFSZ would kill the server when a log reaches `ulimit -f`.
    let wanted =
        [SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGTTIN, SIGTTOU, SIGUSR1, SIGUSR2, SIGXFSZ];
    let mut signals = signal_hook::iterator::Signals::new(wanted)?;
    // Whatever started us may have left some blocked. The Python package does, as PID 1.
    nix::sys::signal::SigSet::empty().thread_set_mask()?;
    let forward =
        move || signals.forever().all(|signal| inputs.send(Input::Signal(signal)).is_ok());
    exhaustion::spawn("signals", forward)?;
    Ok(())
}

impl Supervisor {
    /// Says how the server ended, and waits for the log to take that.
    fn exit(
        mut self,
        outcome: Result<(), Failure>,
        inputs: &Receiver<Input>,
    ) -> anyhow::Result<()> {
        let has_log_file = self.settings.log_file.as_ref().is_some_and(|it| it.as_os_str() != "-");
        match &outcome {
            Ok(()) => info!("stopped"),
            // The caller prints it, but to stderr, which whoever set a log file may not keep.
            Err(failure) if has_log_file => error!(cause = failure.cause(), "cannot start"),
            Err(_) => {}
        }
        while !self.log_files.finish() && !self.has_given_up_on_log() {
            if let Ok(Input::Signal(signal)) = inputs.recv_timeout(Duration::from_millis(1)) {
                self.note_stop(signal);
            }
        }
        if outcome.is_err() && self.log_files.is_blocked() && !has_log_file {
            // The caller would wait for ever to print it.
            std::process::exit(1);
        }
        Ok(outcome?)
    }

    fn note_stop(&mut self, signal: i32) {
        let grace = match signal {
            SIGTERM => self.settings.graceful_timeout,
            SIGINT | SIGQUIT => Duration::ZERO,
            _ => return,
        };
        self.stop_by = self.stop_by.into_iter().chain(Instant::now().checked_add(grace)).min();
    }

    fn has_given_up_on_log(&self) -> bool {
        self.stop_by.is_some_and(|deadline| deadline <= Instant::now())
            && self.log_files.is_blocked()
    }

    fn handle(&mut self, event: Event) {
        let actions = self.supervision.handle(event, Instant::now());
        // The roster must be as new as the log: a reader of "ready" may ask for it at once.
        self.roster.lock().follow(&self.supervision);
        let consequences: Vec<_> =
            actions.into_iter().filter_map(|action| self.act(action)).collect();
        consequences.into_iter().for_each(|event| self.handle(event));
    }

    fn report_sink(&self, master: MasterId) -> impl Fn(Report, Vec<OwnedFd>) + use<> {
        let inputs = self.inputs.clone();
        move |report, fds| drop(inputs.send(Input::Report { master, report, fds }))
    }

    fn forget_if_over(&mut self, generation: u32) {
        if self.generations.get(&generation).is_some_and(Generation::is_over) {
            self.generations.remove(&generation);
        }
    }
}
