//! Which thread does a worker's I/O: the one that holds the baton.
//!
//! To wake a thread costs more than a small request does. So the app's own thread takes the baton
//! whenever it has nothing else to do, and puts it down before it runs any Python. If the baton
//! then lies for [`UNATTENDED`], an alarm has the I/O thread pick it up, so that timeouts, relaying
//! and slow clients go on whatever the app does. The app takes it back when it is next free.
//!
//! No thread waits for the GIL while it holds the baton.

use std::io;
use std::ops::{Deref, DerefMut};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, TryLockError, Weak};
use std::task::Waker;
use std::time::Duration;

use coldfork_worker::Engine;
use coldfork_worker::relay::now;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use crate::forked;
use crate::mutex::lock;
use crate::vigil::Vigil;

/// The longest that the baton lies before the I/O thread picks it up.
const UNATTENDED: Duration = Duration::from_millis(3);
/// To set the alarm costs a part of a small request, so it is put off only once it is this near.
const NEAR: Duration = Duration::from_millis(1);
/// How often a thread that is busy with requests still looks at sockets and timers.
const LOOK_EVERY: Duration = Duration::from_millis(1);
/// An idle event loop watches the sockets but not the timers. They are looked at this often, in ms.
const TIMER_CHECK: u16 = 100;

/// An event loop that watches the engine's descriptor, and takes the baton when that is readable.
pub(crate) trait EventLoop: Send + Sync {
    /// Asks it to come round.
    fn nudge(&self);
    /// Whether it has been asked a while ago, or is in a long step.
    fn is_away(&self) -> bool;
}

#[derive(Default)]
pub(crate) struct Baton {
    /// `None` before the start and after the end.
    engine: Mutex<Option<Movable>>,
    /// The app's thread is waiting for the lock.
    is_wanted: AtomicBool,
    /// Set at the start.
    lines: OnceLock<Lines>,
    alarm_due: Mutex<Duration>,
    /// When the app's thread last looked at the sockets, in nanoseconds.
    last_look: AtomicU64,
    pub(crate) vigil: Vigil,
}

/// The two ways to reach the I/O thread.
struct Lines {
    while_it_holds: Waker,
    /// It closes when the thread ends, whatever the app keeps alive.
    alarm: Weak<TimerFd>,
}

struct Movable(Engine);

// SAFETY: every `Rc` and `Cell` of an engine is within it, and the lock moves all of them together.
// Its app is one of this crate's fronts. They are `Send`, their futures hold nothing that is bound
// to a thread, and they give no task to tokio's `spawn_local`.
#[allow(unsafe_code)]
unsafe impl Send for Movable {}

/// The app's side.
impl Baton {
    /// Has the I/O thread give it up, if need be. `None` once the worker has ended.
    pub(crate) fn take(&self) -> Option<Held<'_>> {
        self.hold(|| {
            self.try_lock().or_else(|| {
                self.is_wanted.store(true, SeqCst);
                self.lines.get()?.while_it_holds.wake_by_ref();
                let engine = lock(&self.engine);
                self.is_wanted.store(false, SeqCst);
                Some(engine)
            })
        })
    }

    /// For a thread that may not be the app's only one, and so must not wait for another.
    pub(crate) fn take_if_free(&self) -> Option<Held<'_>> {
        self.hold(|| self.try_lock())
    }

    fn hold<'a>(&'a self, lock: impl FnOnce() -> Option<Guard<'a>>) -> Option<Held<'a>> {
        // A child that the app has forked has a copy of every connection, and must leave them be.
        let engine = (!forked::is_child()).then(lock)??;
        let has_ended = engine.as_ref()?.0.has_ended();
        let held = Held { baton: self, engine: Some(engine) };
        (!has_ended).then_some(held)
    }

    /// Until it is, answers may be held back while more are being made. To write them together saves
    /// their clients a wake-up each, and the alarm bounds the delay if the next one is slow. It may
    /// also crash, so only the answer to a safe method is held, which its client can ask for again.
    pub(crate) fn is_look_due(&self) -> bool {
        Duration::from_nanos(self.last_look.load(SeqCst)) + LOOK_EVERY < now()
    }

    /// Makes sure that the I/O thread looks for the baton within [`UNATTENDED`].
    pub(crate) fn keep_alarm_set(&self) {
        self.set_alarm_if(UNATTENDED, |left| left < NEAR);
    }

    /// Has it look at once.
    pub(crate) fn hand_over(&self) {
        self.set_alarm_if(Duration::from_nanos(1), |_| true);
    }

    fn set_alarm_if(&self, delay: Duration, must_set: impl FnOnce(Duration) -> bool) {
        let Some(lines) = self.lines.get().filter(|_| !forked::is_child()) else { return };
        let (mut due, now) = (lock(&self.alarm_due), now());
        if must_set(due.saturating_sub(now))
            && let Some(alarm) = lines.alarm.upgrade()
        {
            *due = now + delay;
            let delay = Expiration::OneShot(delay.into());
            alarm.set(delay, TimerSetTimeFlags::empty()).expect("the timer and the time are valid");
        }
    }

    fn try_lock(&self) -> Option<Guard<'_>> {
        match self.engine.try_lock() {
            Ok(engine) => Some(engine),
            Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
            Err(TryLockError::WouldBlock) => None,
        }
    }
}

/// The I/O thread's side.
impl Baton {
    /// Returns the alarm, for [`stand_by`](Self::stand_by).
    pub(crate) fn install(&self, engine: Engine) -> io::Result<Arc<TimerFd>> {
        let flags = TimerFlags::TFD_CLOEXEC | TimerFlags::TFD_NONBLOCK;
        let alarm = Arc::new(TimerFd::new(ClockId::CLOCK_MONOTONIC, flags)?);
        let lines = Lines { while_it_holds: engine.waker(), alarm: Arc::downgrade(&alarm) };
        assert!(self.lines.set(lines).is_ok(), "a baton serves one worker");
        *lock(&self.engine) = Some(Movable(engine));
        Ok(alarm)
    }

    /// Does the I/O that the app's thread leaves undone, until the worker ends.
    pub(crate) fn stand_by(
        &self,
        alarm: &TimerFd,
        event_loop: Option<&dyn EventLoop>,
    ) -> io::Result<()> {
        let patience = event_loop.map_or(PollTimeout::NONE, |_| TIMER_CHECK.into());
        loop {
            if let Some(mut guard) = self.try_lock() {
                self.attend(&mut guard.as_mut().expect("it is installed").0, event_loop);
                if let Some(Movable(engine)) = guard.take_if(|engine| engine.0.has_ended()) {
                    drop(guard);
                    return engine.finish();
                }
            }
            // Whoever holds it sets the alarm as it puts it down.
            let _ = poll(&mut [PollFd::new(alarm.as_fd(), PollFlags::POLLIN)], patience);
            let _ = nix::unistd::read(alarm, &mut [0; 8]);
        }
    }

    /// An event loop that is idle keeps the sockets, or a lone request would wake two threads. If
    /// there was work, the alarm tells in a moment whether the loop is idle or blocked.
    fn attend(&self, engine: &mut Engine, event_loop: Option<&dyn EventLoop>) {
        let mut had_work = engine.poll();
        while !engine.has_ended()
            && !self.is_wanted.load(SeqCst)
            && (event_loop.is_none_or(EventLoop::is_away) || engine.has_short_timer())
        {
            engine.wait();
            had_work = true;
        }
        if let Some(event_loop) = event_loop.filter(|_| had_work) {
            event_loop.nudge();
            self.keep_alarm_set();
        }
    }
}

type Guard<'a> = MutexGuard<'a, Option<Movable>>;

/// The baton in the app's thread, which must run no Python until it has dropped this.
pub(crate) struct Held<'a> {
    baton: &'a Baton,
    engine: Option<Guard<'a>>,
}

impl Held<'_> {
    /// Sends what the app has just given, and looks for other work if that is due.
    pub(crate) fn catch_up(&mut self) {
        self.run();
        if self.baton.is_look_due() {
            self.poll();
            self.note_look();
        }
    }

    /// Waits for something to do, and does it. Returns the time.
    pub(crate) fn wait_for_work(&mut self) -> Duration {
        let vigil = &self.baton.vigil;
        if !(vigil.begin() && vigil.keep(|| self.poll())) {
            self.wait();
        }
        let now = self.note_look();
        vigil.end(now);
        now
    }

    /// Returns the time.
    pub(crate) fn note_look(&self) -> Duration {
        let now = now();
        self.baton.last_look.store(now.as_nanos() as u64, SeqCst);
        now
    }
}

impl Deref for Held<'_> {
    type Target = Engine;

    fn deref(&self) -> &Engine {
        &self.engine.as_deref().and_then(Option::as_ref).expect("it is held").0
    }
}

impl DerefMut for Held<'_> {
    fn deref_mut(&mut self) -> &mut Engine {
        &mut self.engine.as_deref_mut().and_then(Option::as_mut).expect("it is held").0
    }
}

impl Drop for Held<'_> {
    /// The lock goes first. An alarm that has not rung by then will find it free.
    fn drop(&mut self) {
        let has_ended = self.has_ended();
        self.engine = None;
        if has_ended { self.baton.hand_over() } else { self.baton.keep_alarm_set() }
    }
}
