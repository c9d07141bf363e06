//! Event counts for one process.

use std::time::Duration;

use nix::time::{clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;
use perf_event::events::{Event, Hardware, Software};
use perf_event::{Builder, Counter};

use crate::proc::{self, Stat};

/// What a process has used, over all its threads. `None` is a figure that this machine lacks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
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
    /// What `/proc` had counted when the counters were attached.
    before: Counts,
    latest: Counts,
    page_faults: Option<PerThread>,
    context_switches: Option<PerThread>,
    task_clock: Option<PerThread>,
    cycles: Option<PerThread>,
    instructions: Option<PerThread>,
    cache_misses: Option<PerThread>,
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
        // Without kernel mode, switches would read zero and faults too few, so /proc does better.
        let software = |event| PerThread::open(event, &threads, Modes::All);
        let hardware = |event| {
            PerThread::open(event, &threads, Modes::All)
                .or_else(|| PerThread::open(event, &threads, Modes::User))
        };
        let before = from_proc(pid, started);
        Self {
            pid,
            started,
            before,
            latest: before,
            page_faults: software(Software::PAGE_FAULTS),
            context_switches: software(Software::CONTEXT_SWITCHES),
            task_clock: PerThread::open(Software::TASK_CLOCK, &threads, Modes::User),
            cycles: hardware(Hardware::CPU_CYCLES),
            instructions: hardware(Hardware::INSTRUCTIONS),
            cache_misses: hardware(Hardware::CACHE_MISSES),
        }
    }

    /// The counts so far. They never fall, and keep their last values once the process is gone.
    pub fn read(&mut self) -> Counts {
        let read = |counter: &mut Option<PerThread>| counter.as_mut()?.read();
        let since_start = |before: Option<u64>, counter| Some(before? + read(counter)?);
        let cpu_time = self.before.cpu_time.zip(read(&mut self.task_clock));
        let perf = Counts {
            page_faults: since_start(self.before.page_faults, &mut self.page_faults),
            context_switches: since_start(self.before.context_switches, &mut self.context_switches),
            cpu_time: cpu_time
                .map(|(before, nanoseconds)| before + Duration::from_nanos(nanoseconds)),
            cycles: read(&mut self.cycles),
            instructions: read(&mut self.instructions),
            cache_misses: read(&mut self.cache_misses),
        };
        let proc = match (perf.page_faults, perf.context_switches, perf.cpu_time) {
            (Some(_), Some(_), Some(_)) => Counts::default(),
            _ => from_proc(self.pid, self.started),
        };
        let last = self.latest;
        self.latest = Counts {
            page_faults: perf.page_faults.or(proc.page_faults).max(last.page_faults),
            context_switches: (perf.context_switches.or(proc.context_switches))
                .max(last.context_switches),
            cpu_time: perf.cpu_time.or(proc.cpu_time).max(last.cpu_time),
            cycles: perf.cycles.max(last.cycles),
            instructions: perf.instructions.max(last.instructions),
            cache_misses: perf.cache_misses.max(last.cache_misses),
        };
        self.latest
    }
}

/// What the kernel counts for everyone. The switches of threads that have exited are missing.
fn from_proc(pid: u32, started: Option<u64>) -> Counts {
    let Some(stat) = Stat::of(pid).ok().filter(|stat| Some(stat.started) == started) else {
        return Counts::default();
    };
    let switches = |thread| {
        let status = proc::read(pid, &format!("task/{thread}/status")).ok()?;
        let voluntary = proc::field(&status, "voluntary_ctxt_switches")?;
        Some(voluntary + proc::field(&status, "nonvoluntary_ctxt_switches")?)
    };
    let threads = proc::threads(pid).unwrap_or_default();
    let clock = clock_getcpuclockid(Pid::from_raw(pid as i32)).and_then(clock_gettime);
    Counts {
        page_faults: Some(stat.page_faults),
        context_switches: threads.into_iter().filter_map(switches).reduce(|sum, n| sum + n),
        cpu_time: clock.ok().map(Duration::from),
        ..Counts::default()
    }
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
