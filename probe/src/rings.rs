//! Page-fault sampling for a process tree: the perf events, and the rings that they write to.

use std::io;
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use linux_raw_sys::general::CAP_IPC_LOCK;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::resource::{Resource, getrlimit};
use perf_event::events::Software;
use perf_event::{Builder, Counter, ReadFormat, Record, SampleFlag, Sampler};

use crate::proc::{self, page_size};
use crate::{Error, Result, sys};

const PERF_RECORD_LOST: u32 = 2;
pub(crate) const PERF_RECORD_SAMPLE: u32 = 9;

/// An event that samples every page fault of a thread, and of all that it starts later.
///
/// The page's size is taken before the fault is handled. It is zero if the page was absent. If it
/// was present, the fault is a write to a protected page: a copy-on-write.
pub(crate) fn fault_event() -> Builder<'static> {
    let mut event = Builder::new(Software::PAGE_FAULTS);
    event.sample_period(1).sample(SampleFlag::TID | SampleFlag::DATA_PAGE_SIZE).inherit(true);
    event
}

/// The bytes of ring that an ordinary user's process may map, if it has the user's pool to itself.
pub(crate) fn lockable_bytes(cpus: usize) -> u64 {
    let pool = proc::sysctl::<u64>("kernel/perf_event_mlock_kb").unwrap_or(516) * 1024;
    let own = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(soft, _)| soft);
    (pool * cpus as u64).saturating_add(own)
}

pub(crate) fn may_lock_any_amount() -> bool {
    // The root of a user namespace has the capability, and is held to the limit all the same.
    let users = std::fs::read_to_string("/proc/self/uid_map");
    let is_confined = users.is_ok_and(|map| !map.split_whitespace().eq(["0", "0", "4294967295"]));
    proc::has_capability(CAP_IPC_LOCK) && !is_confined
}

/// One ring per CPU, because the kernel maps an inherited event only if it is bound to one.
pub(crate) struct Rings {
    rings: Vec<Sampler>,
    ring_bytes: u64,
    /// Further events, which write to the same rings.
    guests: Vec<Counter>,
    sees_kernel: bool,
    lost_in_records: u64,
}

impl Rings {
    /// Opens each of `events` on those of `threads` that still run. Inheritance reaches only the
    /// threads that start later. The rings have up to `ring_bytes`: fewer if those do not fit.
    pub(crate) fn open(
        events: &mut [Builder<'static>],
        threads: &[u32],
        ring_bytes: u64,
    ) -> Result<Self> {
        events.iter_mut().try_for_each(negotiate)?;
        let mut ring_bytes = 1 << ring_bytes.max(page_size()).ilog2();
        loop {
            match Self::open_exactly(events, threads, ring_bytes) {
                Err(Error::NoLockableMemory) if ring_bytes > page_size() => ring_bytes /= 2,
                outcome => return outcome,
            }
        }
    }

    fn open_exactly(
        events: &mut [Builder<'static>],
        threads: &[u32],
        ring_bytes: u64,
    ) -> Result<Self> {
        let cpus = proc::online_cpus()?;
        let sees_kernel = events.iter().all(|event| event.attrs().exclude_kernel() == 0);
        let (rings, guests) = Default::default();
        let mut opened = Self { rings, ring_bytes, guests, sees_kernel, lost_in_records: 0 };
        for event in events {
            // Waking the reader early leaves most of the ring for the time that it waits to run.
            event.wakeup_watermark((ring_bytes / 8) as usize);
            for &thread in threads {
                for (ring, &cpu) in cpus.iter().enumerate() {
                    let counter = event.observe_pid(thread as i32).one_cpu(cpu).build();
                    match counter.map_err(|cause| refusal(thread, cause)) {
                        Err(Error::Gone(_)) => break,
                        counter => opened.connect(counter?, ring)?,
                    }
                }
            }
        }
        if opened.rings.is_empty() {
            return Err(Error::Gone(threads.first().copied().unwrap_or_default()));
        }
        Ok(opened)
    }

    /// The first event on each CPU gets the ring, and the rest are its guests.
    fn connect(&mut self, event: Counter, ring: usize) -> Result<()> {
        if let Some(owner) = self.rings.get(ring) {
            sys::share_ring(&event, owner).map_err(|cause| Error::system("share a ring", cause))?;
            self.guests.push(event);
        } else {
            let mapped = event.sampled(self.ring_bytes as usize);
            self.rings.push(mapped.map_err(|cause| match cause.raw_os_error() {
                Some(libc::EPERM | libc::ENOMEM) => Error::NoLockableMemory,
                _ => Error::system("map a perf buffer", cause),
            })?);
        }
        Ok(())
    }

    /// The size that each ring came to have.
    pub(crate) fn ring_bytes(&self) -> u64 {
        self.ring_bytes
    }

    pub(crate) fn enable(&mut self) -> Result<()> {
        self.events()
            .try_for_each(Counter::enable)
            .map_err(|cause| Error::system("enable a perf event", cause))
    }

    pub(crate) fn disable(&mut self) {
        // An event that goes on is harmless: nobody reads it.
        self.events().for_each(|event| drop(event.disable()));
    }

    /// Whether faults that the kernel takes on user memory, as in `read`, are sampled too.
    pub(crate) fn sees_kernel(&self) -> bool {
        self.sees_kernel
    }

    /// Hands over the waiting records, ring by ring. Each ring's are in order.
    pub(crate) fn drain(&mut self, mut take: impl FnMut(&Record<'_>)) {
        for ring in &mut self.rings {
            // One lap at most, or a ring that fills as fast as it empties would starve the rest.
            let mut taken = 0;
            while taken < self.ring_bytes
                && let Some(record) = ring.next_record()
            {
                taken += record.len() as u64;
                if record.ty() == PERF_RECORD_LOST {
                    self.lost_in_records += word(&record.to_contiguous(), 1).unwrap_or(0);
                } else {
                    take(&record);
                }
            }
        }
    }

    /// How many records found their ring full.
    pub(crate) fn lost(&mut self) -> u64 {
        // A ring reports a loss only with its next record, which may never come.
        let counted = self.events().filter_map(|event| event.read_full().ok()?.lost()).sum();
        self.lost_in_records.max(counted)
    }

    fn events(&mut self) -> impl Iterator<Item = &mut Counter> {
        self.rings.iter_mut().map(Sampler::as_counter_mut).chain(&mut self.guests)
    }
}

/// Asks for the most that this kernel gives this user, and settles for less.
fn negotiate(event: &mut Builder<'static>) -> Result<()> {
    event.observe_self().exclude_kernel(false).read_format(ReadFormat::LOST);
    loop {
        let Err(cause) = event.build() else { return Ok(()) };
        let attributes = event.attrs_mut();
        match cause.raw_os_error() {
            Some(libc::EACCES | libc::EPERM) if attributes.exclude_kernel() == 0 => {
                attributes.set_exclude_kernel(1);
            }
            // PERF_FORMAT_LOST came with Linux 6.0.
            Some(libc::EINVAL) if attributes.read_format != 0 => attributes.read_format = 0,
            _ => return Err(refusal(std::process::id(), cause)),
        }
    }
}

/// The 64-bit word at `index` in the body of a record.
pub(crate) fn word(body: &[u8], index: usize) -> Option<u64> {
    body.as_chunks().0.get(index).copied().map(u64::from_ne_bytes)
}

/// Lets a thread sleep until some [`Rings`] need draining, without holding them.
pub(crate) struct Wakeup {
    epoll: Epoll,
    by_hand: EventFd,
    is_stopped: AtomicBool,
}

impl Wakeup {
    /// One that wakes its thread when any of `watched` has enough to drain.
    pub(crate) fn new<'r>(watched: impl IntoIterator<Item = &'r Rings>) -> Result<Self> {
        let build = || {
            let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
            let by_hand = EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?;
            // Edge-triggered, since an event whose threads have all exited stays ready for ever.
            let edge = EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0);
            epoll.add(by_hand.as_fd(), edge)?;
            for ring in watched.into_iter().flat_map(|watched| &watched.rings) {
                epoll.add(sys::descriptor(ring), edge)?;
            }
            nix::Result::Ok(Self { epoll, by_hand, is_stopped: false.into() })
        };
        build().map_err(|cause| Error::system("watch the perf buffers", cause))
    }

    /// Sleeps until it is woken, a signal arrives or `timeout` passes.
    pub(crate) fn wait(&self, timeout: Duration) {
        let timeout = EpollTimeout::try_from(timeout).unwrap_or(EpollTimeout::MAX);
        // The only possible failure is EINTR, and waking early is harmless.
        let _ = self.epoll.wait(&mut [EpollEvent::empty(); 64], timeout);
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.is_stopped.load(Ordering::Acquire)
    }

    /// Wakes the thread for the last time.
    pub(crate) fn stop(&self) {
        self.is_stopped.store(true, Ordering::Release);
        // The count cannot overflow in any lifetime.
        let _ = self.by_hand.write(1);
    }
}

/// Starts a thread that reads records.
pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<JoinHandle<T>> {
    let thread = thread::Builder::new().name(name.into());
    thread.spawn(work).map_err(|cause| Error::system("start a thread", cause))
}

/// Explains a failure of `perf_event_open` on `pid`.
fn refusal(pid: u32, cause: io::Error) -> Error {
    let can_count_own_faults = || Builder::new(Software::PAGE_FAULTS).build().is_ok();
    match cause.raw_os_error() {
        Some(libc::ESRCH) => Error::Gone(pid),
        // One errno stands for both refusals. Trying on ourselves tells them apart.
        Some(libc::EACCES | libc::EPERM) if can_count_own_faults() => Error::ProcessDenied(pid),
        Some(libc::EACCES | libc::EPERM) => {
            Error::PerfDenied { paranoid: proc::sysctl("kernel/perf_event_paranoid") }
        }
        Some(libc::ENOSYS | libc::ENOENT | libc::ENODEV | libc::EINVAL) => Error::PerfUnsupported,
        Some(libc::EMFILE) => {
            Error::system("open one perf event per thread and CPU (raise `ulimit -n`)", cause)
        }
        _ => Error::system(format!("open a perf event on process {pid}"), cause),
    }
}
