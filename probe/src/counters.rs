//! Event counts for one process.

use std::cell::LazyCell;
use std::time::Duration;

use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use perf_event::events::{Event, Hardware, Software};
use perf_event::{Builder, Counter};

use crate::proc::{self, Stat};

/// What a process has used, over all its threads. `None` is a figure that this machine lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counts {
    /// Minor and major page faults since it started.
    pub page_faults: Option<u64>,
    /// Context switches since it started, voluntary or not.
    pub context_switches: Option<u64>,
    /// CPU time since it started, in user and kernel mode.
    pub cpu_time: Option<Duration>,
    /// CPU cycles since the counters were attached. Kernel mode is included where that is allowed.
    pub cycles: Option<u64>,
    /// Instructions retired, over the same span and modes as `cycles`.
    pub instructions: Option<u64>,
    /// Last-level cache misses, over the same span and modes as `cycles`.
    pub cache_misses: Option<u64>,
}

/// Perf counters on one process, with `/proc` standing in for those that are denied.
pub struct Counters {
    pid: u32,
    started: Option<u64>,
    /// Page faults, context switches, and nanoseconds of CPU time.
    software: [Count; 3],
    /// Cycles, instructions and cache misses.
    hardware: [Count; 3],
}

impl Counters {
    /// Attaches to every thread of `pid`, present and future, and not to its children.
    pub fn attach(pid: u32) -> Self {
        Self::on_threads(pid, proc::threads(pid).unwrap_or_default())
    }

    /// Holds no descriptor, and so has only the counts that `/proc` gives.
    pub fn without_perf(pid: u32) -> Self {
        Self::on_threads(pid, Vec::new())
    }

    fn on_threads(pid: u32, threads: Vec<u32>) -> Self {
        let started = Stat::of(pid).ok().map(|stat| stat.started);
        let count = |before, event, modes| Count {
            before,
            latest: before,
            perf: PerThread::open(event, &threads, modes),
        };
        let [faults, switches, time] = from_proc(pid, started);
        // Without kernel mode, switches would read zero and faults too few, so /proc does better.
        let software = [
            count(faults, Software::PAGE_FAULTS, Modes::All),
            count(switches, Software::CONTEXT_SWITCHES, Modes::All),
            count(time, Software::TASK_CLOCK, Modes::User),
        ];
        let hardware = [Hardware::CPU_CYCLES, Hardware::INSTRUCTIONS, Hardware::CACHE_MISSES];
        let hardware = hardware.map(|event| {
            let open = |modes| PerThread::open(event, &threads, modes);
            Count {
                before: Some(0),
                latest: None,
                perf: open(Modes::All).or_else(|| open(Modes::User)),
            }
        });
        Self { pid, started, software, hardware }
    }

    /// The counts so far. They never fall, and keep their last values once the process is gone.
    pub fn read(&mut self) -> Counts {
        let proc = LazyCell::new(|| from_proc(self.pid, self.started));
        let [page_faults, context_switches, nanoseconds] =
            [0, 1, 2].map(|it| self.software[it].read(|| proc[it]));
        let [cycles, instructions, cache_misses] =
            self.hardware.each_mut().map(|it| it.read(|| None));
        let cpu_time = nanoseconds.map(Duration::from_nanos);
        Counts { page_faults, context_switches, cpu_time, cycles, instructions, cache_misses }
    }
}

struct Count {
    /// What it had come to when `perf` was attached.
    before: Option<u64>,
    latest: Option<u64>,
    perf: Option<PerThread>,
}

impl Count {
    fn read(&mut self, stand_in: impl FnOnce() -> Option<u64>) -> Option<u64> {
        let counted = self.perf.as_mut().and_then(|perf| Some(self.before? + perf.read()?));
        self.latest = counted.or_else(stand_in).max(self.latest);
        self.latest
    }
}

/// The software counts, which the kernel keeps for everyone. The switches of threads that have
/// exited are missing.
fn from_proc(pid: u32, started: Option<u64>) -> [Option<u64>; 3] {
    let Some(stat) = Stat::of(pid).ok().filter(|stat| Some(stat.started) == started) else {
        return [None; 3];
    };
    let switches = |thread| {
        let status = proc::read(pid, &format!("task/{thread}/status")).ok()?;
        let voluntary = proc::field(&status, "voluntary_ctxt_switches")?;
        Some(voluntary + proc::field(&status, "nonvoluntary_ctxt_switches")?)
    };
    let threads = proc::threads(pid).unwrap_or_default();
    let clock = clock_getcpuclockid(Pid::from_raw(pid as i32)).and_then(clock_gettime);
    let switches = threads.into_iter().filter_map(switches).reduce(|sum, n| sum + n);
    [Some(stat.page_faults), switches, clock.ok().map(|it| Duration::from(it).as_nanos() as u64)]
}

#[derive(Clone, Copy, PartialEq)]
enum Modes {
    User,
    All,
}

/// One event, opened on each thread that a process had.
struct PerThread(Vec<Counter>);

impl PerThread {
    fn open(event: impl Event, threads: &[u32], modes: Modes) -> Option<Self> {
        let mut event = Builder::new(event);
        event.enabled(true).inherit(true).inherit_thread(true).exclude_kernel(modes == Modes::User);
        let mut counters = Vec::new();
        for &thread in threads {
            match event.observe_pid(thread as i32).build() {
                Ok(counter) => counters.push(counter),
                Err(cause) if cause.raw_os_error() == Some(libc::ESRCH) => {}
                Err(_) => return None,
            }
        }
        (!counters.is_empty()).then_some(Self(counters))
    }

    /// The sum over threads. Where events outnumber the hardware's counters they take turns, and
    /// the count is scaled to the whole time, as `perf stat` does.
    fn read(&mut self) -> Option<u64> {
        let (mut count, mut enabled, mut running) = (0u128, 0u128, 0u128);
        for counter in &mut self.0 {
            let reading = counter.read_count_and_time().ok()?;
            count += u128::from(reading.count);
            enabled += u128::from(reading.time_enabled);
            running += u128::from(reading.time_running);
        }
        if running == enabled { Some(count) } else { (count * enabled).checked_div(running) }
            .and_then(|count| count.try_into().ok())
    }
}
