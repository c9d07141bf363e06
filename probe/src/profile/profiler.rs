//! Starts and stops the sampling.

use std::process::{Child, Command};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread::JoinHandle;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::time::{ClockId, clock_gettime};

use super::conclusion;
use super::data::Profile;
use super::reader::Reader;
use super::record;
use super::replay::Replay;
use super::subject::Subject;
use super::tree::Tree;
use crate::proc::{self, Stat, page_size};
use crate::rings::{self, Rings, Wakeup};
use crate::verdict::Runtime;
use crate::{Error, Result, sys};

/// The rings of one CPU, for a user who may lock any amount: 8 MiB hold 116,000 faults.
const LARGEST_FAULT_RING: u64 = 8 << 20;
const LARGEST_STACK_RING: u64 = 16 << 20;
const LARGEST_RINGS_IN_ALL: u64 = 512 << 20;

/// If the replay falls this far behind, the rings are left to overflow, where losses are counted.
const WAITING_BATCHES: usize = 4096;

const TURN_ON_PERF_MAP: &str = "To see Python functions in the stacks, restart the program with \
    `PYTHONPERFSUPPORT=1` in its environment, or start it with `coldfork profile -- COMMAND`, \
    which sets that. It takes CPython 3.12 or later.";
const NO_PERF_MAP: &str = "No Python function is named. That takes CPython 3.12 or later with \
    `PYTHONPERFSUPPORT=1`, or with `-X perf` where `-E` or `-I` hides the environment, and a \
    `--stack-size` above zero.";

/// Samples every page fault of a process tree, through its threads, forks and execs.
///
/// ```no_run
/// use coldfork_probe::Profiler;
///
/// let mut command = std::process::Command::new("make");
/// let (profiler, mut child) = Profiler::launch(&mut command, 16 << 10)?;
/// child.wait()?;
/// for function in profiler.finish(|_| true).functions.iter().take(3) {
///     println!("{} copied {} pages", function.name, function.faults.cow);
/// }
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Profiler {
    target: String,
    subject: Subject,
    began: Duration,
    stopped: Arc<OnceLock<Duration>>,
    notes: Vec<String>,
    /// Whether a user who may lock more memory would have had larger rings.
    is_cramped: bool,
    stop: StopOnDrop,
    reader: JoinHandle<u64>,
    replay: JoinHandle<Replay>,
}

struct StopOnDrop(Arc<Wakeup>);

impl Profiler {
    /// Starts `command`, and samples it from its first instruction. Each fault copies `stack_bytes`
    /// of the stack: 16 KiB suit most programs, and with none only the innermost function is known.
    ///
    /// Other commands that this thread starts before the profiler finishes are sampled too.
    pub fn launch(command: &mut Command, stack_bytes: u32) -> Result<(Self, Child)> {
        // The events stay off in this thread. The child inherits them, and its exec turns them on.
        let this_thread = nix::unistd::gettid().as_raw() as u32;
        let rings = open(&[this_thread], stack_bytes, true)?;
        let program = command.get_program().to_string_lossy().into_owned();
        let arguments = command.get_args().map(|word| word.to_string_lossy().into_owned());
        let words = Vec::from_iter([program.clone()].into_iter().chain(arguments));
        let (target, subject) = (words.join(" "), Subject::launched(words));
        let began = now();
        let profiler = Self::start(target, subject, began, rings, stack_bytes, Replay::new(began))?;
        sys::unblock_signals_in(command);
        let child = command.spawn().map_err(|cause| Error::Launch { program, cause })?;
        allow_many_files();
        Ok((profiler, child))
    }

    /// Starts to sample `pids` and every process under them, and raises this process's limit on
    /// open files as far as it may: each thread takes three for each CPU.
    pub fn attach(pids: &[u32], stack_bytes: u32) -> Result<Self> {
        allow_many_files();
        let subject = pids.first().map_or_else(Subject::default, |&pid| Subject::attached(pid));
        let (tree, (mut faults, mut stacks)) =
            Tree::open_on(pids, |threads| open(threads, stack_bytes, false))?;
        let began = now();
        stacks.iter_mut().chain([&mut faults]).try_for_each(Rings::enable)?;
        // After the events are on, so that no mapping falls between the two.
        let mut replay = Replay::new(began);
        tree.processes.iter().for_each(|&pid| replay.adopt(pid));

        let name = |&pid| Some(format!("{} (pid {pid})", Stat::of(pid).ok()?.name));
        let target = pids.iter().filter_map(name).collect::<Vec<_>>().join(", ");
        let mut profiler =
            Self::start(target, subject, began, (faults, stacks), stack_bytes, replay)?;
        profiler.notes.extend(tree.notes);
        Ok(profiler)
    }

    fn start(
        target: String,
        subject: Subject,
        began: Duration,
        (faults, stacks): (Rings, Option<Rings>),
        stack_bytes: u32,
        mut replay: Replay,
    ) -> Result<Self> {
        let notes = blind_spots(&faults);
        let is_cramped = !rings::may_lock_any_amount()
            && (faults.ring_bytes() < LARGEST_FAULT_RING
                || stacks.as_ref().is_some_and(|it| it.ring_bytes() < LARGEST_STACK_RING));
        let stop = StopOnDrop(Arc::new(Wakeup::new(stacks.iter().chain([&faults]))?));
        let (batches, incoming) = mpsc::sync_channel(WAITING_BATCHES);
        let (returned, spare) = mpsc::channel();
        replay.expect_stacks(stacks.is_some());
        let reader = Reader { faults, stacks, stack_bytes, spare, batches };
        let (wakeup, stopped) = (Arc::clone(&stop.0), Arc::clone(&replay.stopped));
        let reader = rings::spawn("fault-reader", move || reader.run(&wakeup))?;
        let replay = rings::spawn("fault-replay", move || {
            let buffers = incoming.into_iter().flatten().filter_map(|record| replay.take(record));
            buffers.for_each(|buffer| drop(returned.send(buffer)));
            replay
        })?;
        Ok(Self { target, subject, began, stopped, notes, is_cramped, stop, reader, replay })
    }

    /// Says that the program is being told to stop. The faults of its exit are still counted, but
    /// the verdict leaves them out.
    pub fn expect_exit(&self) {
        self.stopped.get_or_init(now);
    }

    /// Stops sampling, and names the code. The cure is a `coldfork serve` only if that `serves` the
    /// program's arguments.
    pub fn finish(self, serves: crate::Serves) -> Profile {
        let seconds = (now() - self.began).as_secs_f64();
        drop(self.stop);
        let mut profile = join(self.replay).into_profile();
        profile.lost = join(self.reader);
        if self.is_cramped && (profile.lost > 0 || profile.lacks_stacks()) {
            let advice = "For larger buffers, which lose less, raise `ulimit -l` or use `sudo`.";
            profile.notes.insert(0, advice.to_owned());
        }
        profile.notes.extend(self.notes);
        if profile.runtime == Runtime::CPython && profile.script_functions.is_empty() {
            profile.notes.push(match self.subject.attached_to {
                Some(_) => TURN_ON_PERF_MAP.to_owned(),
                None => NO_PERF_MAP.to_owned(),
            });
        }
        let verdict = Some(conclusion::of(&profile, &self.subject, serves));
        Profile { verdict, target: self.target, seconds, ..profile }
    }
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// The rings for faults and for stacks. Faults come first, and get half of what may be locked.
fn open(threads: &[u32], stack_bytes: u32, at_exec: bool) -> Result<(Rings, Option<Rings>)> {
    let cpus = proc::online_cpus()?.len().max(1);
    let lockable =
        if rings::may_lock_any_amount() { u64::MAX } else { rings::lockable_bytes(cpus) };
    // Each ring has a page of header.
    let share = (lockable.min(LARGEST_RINGS_IN_ALL) / cpus as u64).saturating_sub(2 * page_size());
    let open = |events: &mut [perf_event::Builder<'static>], ring_bytes| {
        for event in &mut *events {
            event.enable_on_exec(at_exec);
        }
        Rings::open(events, threads, ring_bytes)
    };
    let for_faults = if stack_bytes == 0 { share } else { share / 2 };
    let faults = open(&mut [record::fault_event()], for_faults.min(LARGEST_FAULT_RING))?;
    let for_stacks = share.saturating_sub(faults.ring_bytes()).min(LARGEST_STACK_RING);
    // The kernel takes whole words, and no more than a record can hold.
    let mut events = record::stack_events(stack_bytes.min(u16::MAX.into()) & !7);
    let stacks = (stack_bytes > 0).then(|| open(&mut events, for_stacks)).transpose()?;
    Ok((faults, stacks))
}

fn blind_spots(faults: &Rings) -> Vec<String> {
    let mut notes = Vec::new();
    if !faults.sees_kernel() {
        notes.push(
            "Faults inside system calls, as when read fills a buffer, are hidden from this user. \
             To count them, use `sudo`, or `sudo sysctl kernel.perf_event_paranoid=1`."
                .to_owned(),
        );
    }
    if proc::sysctl::<u32>("kernel/numa_balancing").is_some_and(|mode| mode != 0) {
        notes.push(
            "NUMA balancing is on, and its faults look like copies. Check the total with \
             `coldfork inspect`, or use `sudo sysctl kernel.numa_balancing=0`."
                .to_owned(),
        );
    }
    notes
}

fn allow_many_files() {
    // If this fails, the open that needed it says so.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));
}

/// The time on the clock that records carry.
fn now() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux has a monotonic clock").into()
}

fn join<T>(thread: JoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
