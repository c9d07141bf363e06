//! The log. Every process formats its own lines, and sends each as one packet to the supervisor,
//! which alone writes the files.
//!
//! So lines never interleave, however long they are, and files can be reopened by the one process
//! that still has the right to.

mod files;
mod line;
mod outbox;

use std::io::IoSlice;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use coldfork_worker::{Identity, LogFormat};
use tracing::subscriber::Interest;
use tracing::{Event, Level, Metadata, Subscriber, span};

pub(crate) use self::files::Files;
use self::line::Line;
use self::outbox::Outbox;
use crate::protocol::Channel;
use crate::{LogLevel, Settings};

/// A packet's first byte says which file it is for.
const MAIN: u8 = b'm';
const ACCESS: u8 = b'a';

/// One process's end of the log.
pub(crate) struct Log {
    channel: Channel,
    /// Only the supervisor has one. Any other process waits while the log is blocked.
    outbox: Option<Outbox>,
    lost_lines: AtomicU64,
    style: RwLock<(LogFormat, Level)>,
    worker: RwLock<Option<Identity>>,
}

/// Sends this process's `tracing` events and panics to `channel`. A program that has set a
/// subscriber of its own keeps it.
pub(crate) fn install(channel: Channel, settings: &Settings) -> Arc<Log> {
    // A fork of the keeper has one already, which leads to the same supervisor.
    static LOG: OnceLock<Arc<Log>> = OnceLock::new();
    let log = LOG.get_or_init(|| Log::install(channel, settings, None));
    log.restyle(settings);
    log.clone()
}

fn style(settings: &Settings) -> (LogFormat, Level) {
    let level = match settings.log_level {
        LogLevel::Debug => Level::DEBUG,
        LogLevel::Info => Level::INFO,
        LogLevel::Warn => Level::WARN,
        LogLevel::Error => Level::ERROR,
    };
    (settings.log_format, level)
}

impl Log {
    fn install(channel: Channel, settings: &Settings, outbox: Option<Outbox>) -> Arc<Self> {
        let (style, worker, lost_lines) = (style(settings).into(), None.into(), 0.into());
        let log = Arc::new(Self { channel, outbox, lost_lines, style, worker });
        if tracing::subscriber::set_global_default(log.clone()).is_ok() {
            std::panic::set_hook(Box::new(|panic| {
                let backtrace = std::backtrace::Backtrace::capture();
                match backtrace.status() {
                    std::backtrace::BacktraceStatus::Captured => {
                        tracing::error!(%backtrace, "{panic}")
                    }
                    _ => tracing::error!("{panic}"),
                }
            }));
        }
        log
    }

    pub(crate) fn restyle(&self, settings: &Settings) {
        *self.style.write().unwrap_or_else(PoisonError::into_inner) = style(settings);
    }

    /// From now on, each line names this worker, or none.
    pub(crate) fn speak_as(&self, worker: Option<Identity>) {
        *self.worker.write().unwrap_or_else(PoisonError::into_inner) = worker;
    }

    pub(crate) fn send_access(&self, lines: &[u8]) {
        self.send(ACCESS, lines);
    }

    /// In the supervisor: how many lines of any process could not be written.
    pub(crate) fn lost_lines(&self) -> u64 {
        self.lost_lines.load(Ordering::Relaxed)
    }

    fn count_lost(&self, lines: u64) {
        self.lost_lines.fetch_add(lines, Ordering::Relaxed);
    }

    fn send(&self, file: u8, lines: &[u8]) {
        let Some(outbox) = &self.outbox else {
            // Once the supervisor has closed the log, there is nowhere to say so.
            let _ = self.channel.send_packet(&[IoSlice::new(&[file]), IoSlice::new(lines)], &[]);
            return;
        };
        if !outbox.push([&[file], lines].concat()) {
            self.count_lost(1);
        }
        self.flush();
    }

    /// Returns whether no line is left waiting.
    fn flush(&self) -> bool {
        self.outbox.as_ref().is_none_or(|outbox| outbox.flush(&self.channel))
    }

    fn style(&self) -> (LogFormat, Level) {
        *self.style.read().unwrap_or_else(PoisonError::into_inner)
    }
}

impl AsFd for Log {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.channel.as_fd()
    }
}

/// Events only: spans are turned off.
impl Subscriber for Log {
    fn register_callsite(&self, metadata: &'static Metadata<'static>) -> Interest {
        // A reload can change the level, so no answer but this one may be cached.
        let possible = metadata.is_event() && *metadata.level() <= Level::DEBUG;
        if possible { Interest::sometimes() } else { Interest::never() }
    }

    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        // The app's own loggers have levels of their own, and have applied them.
        metadata.is_event() && (*metadata.level() <= self.style().1 || metadata.target() == "app")
    }

    fn event(&self, event: &Event<'_>) {
        let worker = *self.worker.read().unwrap_or_else(PoisonError::into_inner);
        let line = Line::of(event, worker.as_ref());
        let text = if self.style().0 == LogFormat::Json { line.json() } else { line.text() };
        self.send(MAIN, text.as_bytes());
    }

    fn new_span(&self, _: &span::Attributes<'_>) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record<'_>) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}
