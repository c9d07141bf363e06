//! The supervisor's end of the log: a thread that writes each packet to its file.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Context;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{Shutdown, shutdown};

use super::{ACCESS, Log, MAIN};
use crate::protocol::{Channel, MAX_PACKET};
use crate::{Settings, exhaustion};

/// A write that has lasted this long is blocked.
const BLOCKED: Duration = Duration::from_secs(1);

/// To drop it writes all that has been sent, unless the log is blocked.
pub(crate) struct Files {
    shared: Arc<Shared>,
    writer: JoinHandle<()>,
}

struct Shared {
    channel: Channel,
    log: Arc<Log>,
    /// Never held during a write.
    state: Mutex<State>,
}

struct State {
    open: Arc<Open>,
    writing_since: Option<Instant>,
}

struct Open {
    main: File,
    access: Option<File>,
}

impl Files {
    /// Also installs the supervisor's log, whose descriptor is the end that all processes send to.
    pub(crate) fn open(settings: &Settings) -> anyhow::Result<(Self, Arc<Log>)> {
        let (channel, theirs) = Channel::pair()?;
        let state = State { open: Open::new(settings, 0)?, writing_since: None }.into();
        let log = Log::install(theirs, settings, Some(Default::default()));
        let shared = Arc::new(Shared { channel, log: log.clone(), state });
        let writing = shared.clone();
        let writer = exhaustion::spawn("log", move || writing.write_packets())?;
        Ok((Self { shared, writer }, log))
    }

    /// Whether the files could be opened.
    pub(crate) fn check(settings: &Settings) -> anyhow::Result<()> {
        Open::new(settings, libc::O_NONBLOCK).map(drop)
    }

    /// On an error, the old files stay in use. It does not wait for a named pipe to have a reader.
    pub(crate) fn reopen(&self, settings: &Settings) -> anyhow::Result<()> {
        let open = Open::new(settings, libc::O_NONBLOCK)?;
        self.shared.state().open = open;
        Ok(())
    }

    pub(crate) fn is_blocked(&self) -> bool {
        self.shared.state().writing_since.is_some_and(|since| since.elapsed() > BLOCKED)
    }

    /// Takes no more lines, which releases every process that waits to send one.
    pub(crate) fn close(&self) {
        let _ = shutdown(self.shared.channel.0.as_raw_fd(), Shutdown::Read);
    }

    /// Closes the log once the supervisor's own lines are on their way. Returns whether all is written.
    pub(crate) fn finish(&self) -> bool {
        if self.shared.log.flush() {
            self.close();
        }
        self.writer.is_finished()
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        while !self.finish() && !self.is_blocked() {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

impl Open {
    fn new(settings: &Settings, flags: i32) -> anyhow::Result<Arc<Self>> {
        let append_to = |path: &Path, standard: BorrowedFd<'_>| {
            if path == Path::new("-") {
                return Ok(standard.try_clone_to_owned()?.into());
            }
            let help = "its folder must exist and be writable, and a named pipe must have a reader";
            (File::options().append(true).create(true).custom_flags(flags).open(path))
                .with_context(|| format!("cannot open the log {}\nhelp: {help}", path.display()))
        };
        let main = settings.log_file.as_deref().unwrap_or(Path::new("-"));
        let main = append_to(main, io::stderr().as_fd())?;
        let access = settings.access_logfile.as_deref();
        let access = access.map(|path| append_to(path, io::stdout().as_fd())).transpose()?;
        Ok(Arc::new(Self { main, access }))
    }
}

/// What one file has failed to take since its last whole write.
#[derive(Default)]
struct Gap {
    lost_lines: u64,
    /// Whether the file ends in part of a line.
    is_cut: bool,
}

impl Shared {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn write_packets(&self) {
        let mut buffer = vec![0; MAX_PACKET];
        let (mut main_gap, mut access_gap) = Default::default();
        while let Ok(([kind, lines @ ..], _)) = self.channel.receive_packet(&mut buffer) {
            self.log.flush();
            self.state().writing_since = Some(Instant::now());
            let open = self.state().open.clone();
            match (*kind, &open.access) {
                (ACCESS, Some(file)) => self.write(ACCESS, file, &mut access_gap, lines),
                (ACCESS, None) => {}
                _ => self.write(MAIN, &open.main, &mut main_gap, lines),
            }
            self.state().writing_since = None;
        }
    }

    /// A full disk or a closed pipe must not stop the server, so it costs lines, which are counted.
    fn write(&self, kind: u8, file: &File, gap: &mut Gap, lines: &[u8]) {
        let name = if kind == ACCESS { "access log" } else { "log" };
        // If the file is empty, it has been rotated since.
        let must_end_line = gap.is_cut && file.metadata().is_ok_and(|it| it.len() > 0);
        let mut rest = lines;
        let outcome =
            write_whole(file, &mut if must_end_line { b"\n" } else { b"" }).and_then(|()| {
                gap.is_cut = false;
                write_whole(file, &mut rest)
            });
        let Err(error) = outcome else {
            if gap.lost_lines > 0 {
                let lost_lines = std::mem::take(&mut gap.lost_lines);
                tracing::error!(lost_lines, "the {name} has a gap, and can be written again");
            }
            return;
        };
        gap.is_cut |= lines[..lines.len() - rest.len()].last().is_some_and(|&last| last != b'\n');
        let lost = rest.iter().filter(|&&byte| byte == b'\n').count().max(1) as u64;
        self.log.count_lost(lost);
        gap.lost_lines += lost;
        if gap.lost_lines > lost {
            return;
        }
        let message = format!("cannot write the {name}, so its lines are lost");
        let help = "make room, or send USR1 to reopen it";
        if kind == ACCESS {
            tracing::error!(%error, help, "{message}");
        } else {
            let _ = writeln!(io::stderr(), "error: {message}\n  {error}\n  help: {help}");
        }
    }
}

/// Leaves in `lines` what was not written. It waits even for a file that is non-blocking.
fn write_whole(mut file: &File, lines: &mut &[u8]) -> io::Result<()> {
    while !lines.is_empty() {
        match file.write(lines) {
            Ok(written) => *lines = &lines[written..],
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                match poll(&mut [PollFd::new(file.as_fd(), PollFlags::POLLOUT)], PollTimeout::NONE)
                {
                    Ok(_) | Err(Errno::EINTR) => {}
                    Err(error) => return Err(error.into()),
                }
            }
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
