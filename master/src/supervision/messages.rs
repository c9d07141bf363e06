//! The events that [`Supervision`](super::Supervision) takes, and the actions that it returns.

use std::collections::BTreeSet;
use std::fmt;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::time::Duration;

use nix::sys::signal::Signal;

use super::probation::Record;
use crate::protocol::{Claim, Failure};
use crate::{ReforkAfter, Settings};

/// One master of a generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MasterId {
    pub(crate) generation: u32,
    /// The refork that promoted it, or zero if it loaded the app.
    pub(crate) refork: u32,
}

impl MasterId {
    pub(crate) fn first(generation: u32) -> Self {
        Self { generation, refork: 0 }
    }
}

/// A reading of one worker.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Usage {
    pub(crate) slot: usize,
    pub(crate) requests: u64,
    /// It is measured less often than requests are counted.
    pub(crate) private_bytes: Option<u64>,
}

/// What the scoreboard shows of one worker's requests.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Conduct {
    pub(crate) slot: usize,
    /// Since it started.
    pub(crate) record: Record,
    /// Whether it has a request or a WebSocket at this moment.
    pub(crate) is_occupied: bool,
}

/// How a server's work stands, at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct Load {
    /// How many more workers the requests that have waited would keep busy.
    pub(crate) workers_short: u32,
    /// The slots of the workers that have work in hand.
    pub(crate) in_use: BTreeSet<usize>,
    /// And of those that could begin a request at once. A worker may be both.
    pub(crate) free: BTreeSet<usize>,
    /// And of those that have a connection open.
    pub(crate) connected: BTreeSet<usize>,
    /// The CPUs that no worker is using or waiting for. This and the next are read only if requests wait.
    pub(crate) spare_cpus: u32,
    /// The bytes that can be taken before a memory limit is near, if there is one.
    pub(crate) spare_memory: Option<u64>,
}

/// Why requests that wait get no new worker.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shortage {
    MaxWorkers,
    Memory,
    Cpus,
}

impl Shortage {
    pub(crate) const ALL: [Self; 3] = [Self::MaxWorkers, Self::Memory, Self::Cpus];

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::MaxWorkers => "max_workers",
            Self::Memory => "memory",
            Self::Cpus => "cpus",
        }
    }
}

/// Something that has happened. A worker is known by its scoreboard slot.
#[derive(Clone, Debug)]
pub(crate) enum Event {
    /// Time has passed.
    Tick,
    Reload,
    /// Drain, then exit.
    Stop,
    /// Exit now.
    Quit,
    /// So many workers more, or fewer.
    Scale(i32),
    Configured {
        generation: u32,
        policy: Policy,
    },
    /// Each of its workers does a part of the load.
    WorkersLoad {
        generation: u32,
    },
    /// It has asked for what one process has at a time.
    Claimed {
        slot: usize,
        claim: Claim,
    },
    /// A memory limit has room for only so many of its workers. It comes before `Loaded`.
    Capped {
        generation: u32,
        workers: u32,
    },
    Loaded {
        generation: u32,
    },
    LoadFailed {
        generation: u32,
        failure: Failure,
    },
    MasterNotStarted {
        generation: u32,
        failure: Failure,
    },
    MasterExited {
        generation: u32,
        ending: Ending,
    },
    Forked {
        slot: usize,
    },
    Serving {
        slot: usize,
    },
    /// It has reached a limit, and is due for recycling.
    Spent {
        slot: usize,
    },
    /// It has had TERM, from the supervisor or from anyone else, and does not linger.
    Draining {
        slot: usize,
    },
    Silent {
        slot: usize,
        silence: Duration,
    },
    /// It could not start or serve, and is about to exit.
    WorkerFailed {
        slot: usize,
        failure: Failure,
    },
    WorkerExited {
        slot: usize,
        ending: Ending,
    },
    Measured(Vec<Usage>),
    Watched(Vec<Conduct>),
    Load(Load),
    /// Its app does not want it to become a master.
    RuledOut {
        slot: usize,
    },
    /// It has closed its last connection, and waits to hear whether it is to become a master.
    Drained {
        slot: usize,
    },
    /// It cannot become a master, and is about to exit.
    Refused {
        slot: usize,
        failure: Failure,
    },
    /// It has become `master`, and can fork.
    Promoted {
        slot: usize,
        master: MasterId,
    },
    PromotedMasterExited {
        master: MasterId,
        ending: Ending,
    },
}

/// Something for the supervisor to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    StartMaster {
        generation: u32,
        is_reload: bool,
    },
    /// All its workers serve: it is now the current generation.
    MakeCurrent {
        generation: u32,
        workers: u32,
    },
    /// A generation failed, and the current one serves on.
    Reject {
        generation: u32,
        failure: Failure,
    },
    /// It will fork no more, and can let its listeners go.
    Retire {
        generation: u32,
    },
    /// Kill its first master, and leave its workers serving.
    KillMaster {
        generation: u32,
    },
    /// Kill all that is left of it.
    End {
        generation: u32,
    },
    Fork {
        generation: u32,
        refork: u32,
        slot: usize,
        worker: u32,
    },
    /// With a reason if it is worth a warning.
    Signal {
        slot: usize,
        signal: Signal,
        reason: Option<&'static str>,
    },
    /// The worker is gone, and its slot is free.
    Release {
        slot: usize,
        ending: Ending,
        expected: bool,
    },
    /// Workers keep dying, so the next fork waits.
    BackOff {
        generation: u32,
        wait: Duration,
    },
    /// So many more workers are wanted, for requests that wait.
    Grew {
        by: u32,
    },
    /// So many of those are needed no longer.
    Shrank {
        by: u32,
    },
    Refork(Refork),
    /// The server has begun to stop.
    Stopping,
    Exit(Result<(), Failure>),
}

/// A step of a refork, to take or to tell of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Refork {
    /// This worker is a candidate.
    Began { slot: usize },
    /// Tell a drained worker to become `master`.
    Promote { slot: usize, master: MasterId },
    /// Tell a drained worker to exit.
    LetGo { slot: usize },
    /// The candidate has not become a master.
    Refused { generation: u32, worker: u32, cause: String },
    /// The worker is now `master`, and its slot is free.
    Promoted { slot: usize, master: MasterId },
    /// Every worker that accepts is one of `master`'s.
    Finished { master: MasterId },
    /// The private memory of one of them has stopped growing.
    Settled { master: MasterId, private_bytes: u64 },
    /// The first master takes over from `master`.
    FellBack { master: MasterId, cause: String },
    /// Kill a promoted master, and leave its workers serving.
    KillMaster { master: MasterId },
    /// The generation has turned out to be exclusive, and so will not be reforked.
    Exclusive { generation: u32 },
    /// The generation will try no more reforks.
    GaveUp { generation: u32 },
}

/// The settings that supervision goes by. Each generation has its own.
#[derive(Clone, Debug)]
pub(crate) struct Policy {
    pub(crate) workers: u32,
    pub(crate) max_workers: Option<u32>,
    pub(crate) worker_idle_timeout: Duration,
    pub(crate) timeout: Option<Duration>,
    pub(crate) graceful_timeout: Duration,
    pub(crate) load_timeout: Option<Duration>,
    pub(crate) refork_after: ReforkAfter,
}

impl Policy {
    pub(crate) fn of(settings: &Settings) -> Self {
        let unless_zero = |time: Duration| (!time.is_zero()).then_some(time);
        Self {
            workers: settings.worker_count(),
            max_workers: settings.max_workers,
            worker_idle_timeout: settings.worker_idle_timeout,
            timeout: unless_zero(settings.timeout),
            graceful_timeout: settings.graceful_timeout + settings.limits.drain_delay,
            load_timeout: unless_zero(settings.load_timeout),
            refork_after: settings.refork_after.clone(),
        }
    }
}

/// Where a worker is in its life. It only ever moves down this list.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum State {
    /// Its master has the order, and its pid is not known yet.
    Forking,
    Starting,
    Serving,
    /// It serves until its replacement does.
    Spent,
    /// It drains only for a refork, which can wait: it has no deadline, and its app is not told.
    Lingering,
    Draining,
    /// It has drained, and is becoming a master.
    Promoting,
    /// It has a moment to flush, or to log its stack.
    Dying,
    Killed,
}

impl State {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Forking | Self::Starting => "starting",
            Self::Serving => "serving",
            Self::Spent => "recycling",
            Self::Lingering | Self::Draining => "draining",
            Self::Promoting => "promoting",
            Self::Dying | Self::Killed => "stopping",
        }
    }

    pub(crate) fn accepts(self) -> bool {
        matches!(self, Self::Serving | Self::Spent)
    }
}

/// How a process ended, if anyone saw.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Ending(pub(crate) Option<ExitStatus>);

impl Ending {
    pub(crate) fn code(self) -> Option<i32> {
        self.0?.code()
    }

    pub(crate) fn signal(self) -> Option<String> {
        let number = self.0?.signal()?;
        Some(Signal::try_from(number).map_or(number.to_string(), |signal| signal.to_string()))
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.code(), self.signal()) {
            (Some(code), _) => write!(f, "exited with code {code}"),
            (_, Some(signal)) => write!(f, "was killed by {signal}"),
            _ => write!(f, "ended"),
        }
    }
}
