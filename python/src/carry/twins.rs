//! Descriptors that lie wholly within the process, and a child's own twin of each.
//!
//! After a plain fork, two event loops would share one poller and take each other's wake-ups.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, OFlag, fcntl};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::stat::fstat;
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use pyo3::prelude::*;

use super::pairs::Pair;
use super::ring::Ring;

/// A description of some, as they were at one moment.
#[pyclass(frozen, module = "coldfork._native")]
pub(crate) struct Twins {
    singles: Vec<(End, Single)>,
    pairs: Vec<([End; 2], Pair)>,
}

/// An open file, with each of its descriptors.
pub(super) struct End {
    numbers: Vec<(RawFd, FdFlag)>,
    pub(super) flags: OFlag,
    pub(super) inode: u64,
    /// As `/proc` has them.
    pub(super) name: String,
    info: String,
}

enum Single {
    Counter { count: u64, is_semaphore: bool },
    Timer(ClockId, Option<Expiration>),
    Poller(Vec<(RawFd, EpollEvent)>),
    Ring(Ring),
}

#[pymethods]
impl Twins {
    /// Of those of these descriptors that can have one.
    #[new]
    fn describe(numbers: Vec<RawFd>) -> Self {
        let mut ends: Vec<End> = Vec::new();
        for end in numbers.into_iter().filter_map(End::describe) {
            match ends.iter_mut().find(|other| other.is_same_file(&end)) {
                Some(other) => other.numbers.extend(end.numbers),
                None => ends.push(end),
            }
        }
        let mut twins = Self { singles: Vec::new(), pairs: Vec::new() };
        let mut halves = BTreeMap::new();
        // The kernel signals the owner of one that is asynchronous, and a packet pipe has boundaries.
        for end in
            ends.into_iter().filter(|it| !it.flags.intersects(OFlag::O_ASYNC | OFlag::O_DIRECT))
        {
            if let Some(single) = Single::describe(&end) {
                twins.singles.push((end, single));
            } else if let Some(key) = Pair::key(&end) {
                halves.entry(key).or_insert_with(Vec::new).push(end);
            }
        }
        let whole = halves.into_values().filter_map(|ends| ends.try_into().ok());
        twins.pairs.extend(whole.filter_map(Pair::describe));
        twins
    }

    #[getter]
    fn numbers(&self) -> Vec<RawFd> {
        self.ends().flat_map(|end| &end.numbers).map(|it| it.0).collect()
    }

    /// Those of the pollers among them, of what these watch, and of the other ends of that.
    #[getter]
    fn of_pollers(&self) -> Vec<RawFd> {
        let watched: Vec<_> = self.pollers().flat_map(|it| it.1).map(|it| it.0).collect();
        let is_watched = |end: &End| end.numbers.iter().any(|it| watched.contains(&it.0));
        let pairs = self.pairs.iter().map(|it| &it.0).filter(|ends| ends.iter().any(is_watched));
        let singles = self.singles.iter().filter(|(end, single)| {
            is_watched(end) || matches!(single, Single::Poller(_) | Single::Ring(_))
        });
        singles
            .map(|it| &it.0)
            .chain(pairs.flatten())
            .flat_map(|it| &it.numbers)
            .map(|it| it.0)
            .collect()
    }

    /// Call in a child whose threads do not run. It may have been [`vacate`](Self::vacate)d.
    fn make(&self) -> io::Result<()> {
        let vacant = fstat(File::open("/dev/null")?)?.st_ino;
        // A library's own fork handler may have replaced one, as libuv's does.
        let is_due =
            |end: &End| fstat(end).is_ok_and(|it| [end.inode, vacant].contains(&it.st_ino));
        for (ends, pair) in self.pairs.iter().filter(|(ends, _)| ends.iter().all(is_due)) {
            ends.iter().zip(pair.make()?).try_for_each(|(end, twin)| end.replace(twin))?;
        }
        for (end, single) in self.singles.iter().filter(|(end, _)| is_due(end)) {
            end.replace(single.make()?)?;
        }
        // Only now does each number mean what it is going to.
        for (end, watches) in self.pollers() {
            let poller = Epoll(end.as_fd().try_clone_to_owned()?);
            watches.iter().try_for_each(|&(number, event)| poller.add(borrow(number), event))?;
        }
        Ok(())
    }
}

impl Twins {
    /// Lets go of the originals, and keeps their numbers. A pipe's reader would otherwise never
    /// come to its end, while a sleeping child had the writer.
    pub(crate) fn vacate(&self) -> io::Result<()> {
        self.ends().try_for_each(|end| end.replace(File::open("/dev/null")?))
    }

    fn ends(&self) -> impl Iterator<Item = &End> {
        self.singles.iter().map(|it| &it.0).chain(self.pairs.iter().flat_map(|it| &it.0))
    }

    fn pollers(&self) -> impl Iterator<Item = (&End, &Vec<(RawFd, EpollEvent)>)> {
        self.singles.iter().filter_map(|(end, single)| match single {
            Single::Poller(watches) => Some((end, watches)),
            _ => None,
        })
    }
}

fn borrow(number: RawFd) -> BorrowedFd<'static> {
    assert!(number >= 0);
    // SAFETY: it is the app's, and is only passed to system calls, which fail if it has been closed.
    unsafe { BorrowedFd::borrow_raw(number) }
}

impl AsFd for End {
    fn as_fd(&self) -> BorrowedFd<'_> {
        borrow(self.numbers[0].0)
    }
}

impl End {
    fn describe(number: RawFd) -> Option<Self> {
        let name = std::fs::read_link(format!("/proc/self/fd/{number}")).ok()?;
        let own = borrow(number);
        Some(Self {
            numbers: vec![(number, FdFlag::from_bits_retain(fcntl(own, FcntlArg::F_GETFD).ok()?))],
            flags: OFlag::from_bits_retain(fcntl(own, FcntlArg::F_GETFL).ok()?),
            inode: fstat(own).ok()?.st_ino,
            name: name.into_os_string().into_string().ok()?,
            info: std::fs::read_to_string(format!("/proc/self/fdinfo/{number}")).ok()?,
        })
    }

    /// The value of a line of its `fdinfo`.
    pub(super) fn field(&self, name: &str) -> Option<&str> {
        self.info.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim()))
    }

    /// Pollers and counters all have one inode, and containers refuse `kcmp`. But two descriptors
    /// of one open file share its flags, among them one that means nothing to these.
    fn is_same_file(&self, other: &Self) -> bool {
        let shares_flags = || {
            let mark = |flags| fcntl(self, FcntlArg::F_SETFL(flags));
            let seen =
                mark(self.flags ^ OFlag::O_APPEND).and_then(|_| fcntl(other, FcntlArg::F_GETFL));
            mark(self.flags).is_ok() && seen.is_ok_and(|flags| flags != other.flags.bits())
        };
        (&self.name, self.flags) == (&other.name, other.flags)
            && (!self.name.starts_with("anon_inode:") || shares_flags())
    }

    fn replace(&self, twin: impl AsFd) -> io::Result<()> {
        fcntl(&twin, FcntlArg::F_SETFL(self.flags))?;
        for &(number, flags) in &self.numbers {
            let flags = if flags.contains(FdFlag::FD_CLOEXEC) { libc::O_CLOEXEC } else { 0 };
            // SAFETY: the number stays open, for the same owner.
            Errno::result(unsafe { libc::dup3(twin.as_fd().as_raw_fd(), number, flags) })?;
        }
        Ok(())
    }
}

impl Single {
    fn describe(end: &End) -> Option<Self> {
        Some(match end.name.strip_prefix("anon_inode:")? {
            "[eventfd]" => Self::Counter {
                count: u64::from_str_radix(end.field("eventfd-count")?, 16).ok()?,
                // Before Linux 6.5 it does not say. Event loops use none.
                is_semaphore: end.field("eventfd-semaphore") == Some("1"),
            },
            "[timerfd]" => Self::timer(end)?,
            "[eventpoll]" => {
                let rows = end.info.lines().filter(|line| line.starts_with("tfd:"));
                Self::Poller(rows.map(watch_in).collect::<Option<_>>()?)
            }
            "[io_uring]" => Self::Ring(Ring::describe(end)?),
            _ => return None,
        })
    }

    fn timer(end: &End) -> Option<Self> {
        let time = |name| {
            let (seconds, nanoseconds) =
                end.field(name)?.trim_matches(['(', ')']).split_once(", ")?;
            Some(Duration::new(seconds.parse().ok()?, nanoseconds.parse().ok()?))
        };
        let clocks = [ClockId::CLOCK_REALTIME, ClockId::CLOCK_MONOTONIC, ClockId::CLOCK_BOOTTIME];
        let clock: i32 = end.field("clockid")?.parse().ok()?;
        let has_expired = end.field("ticks")? != "0";
        let first = if has_expired { Duration::from_nanos(1) } else { time("it_value")? };
        let expiration = Expiration::IntervalDelayed(first.into(), time("it_interval")?.into());
        let clock = clocks.into_iter().find(|&it| it as i32 == clock)?;
        Some(Self::Timer(clock, (!first.is_zero()).then_some(expiration)))
    }

    fn make(&self) -> io::Result<OwnedFd> {
        Ok(match self {
            &Self::Counter { count, is_semaphore } => {
                let flags = if is_semaphore { EfdFlags::EFD_SEMAPHORE } else { EfdFlags::empty() };
                let counter = EventFd::from_flags(flags)?;
                counter.write(count)?;
                counter.into()
            }
            &Self::Timer(clock, expiration) => {
                let timer = TimerFd::new(clock, TimerFlags::empty())?;
                expiration.map_or(Ok(()), |it| timer.set(it, TimerSetTimeFlags::empty()))?;
                timer.as_fd().try_clone_to_owned()?
            }
            Self::Poller(_) => Epoll::new(EpollCreateFlags::empty())?.0,
            Self::Ring(ring) => ring.make()?,
        })
    }
}

/// From `tfd: 5 events: 19 data: 5 pos:0 ino:61af sdev:7`. The number may by now mean another file.
fn watch_in(row: &str) -> Option<(RawFd, EpollEvent)> {
    let words: Vec<_> = row.split([' ', ':']).filter(|word| !word.is_empty()).collect();
    let hex = |index: usize| u64::from_str_radix(words.get(index)?, 16).ok();
    let number = words.get(1)?.parse().ok()?;
    let event = EpollEvent::new(EpollFlags::from_bits_retain(hex(3)? as i32), hex(5)?);
    (fstat(borrow(number)).ok()?.st_ino == hex(9)?).then_some((number, event))
}
