//! The supervisor's end of the log: a thread that writes each packet to its file.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::JoinHandle;

use anyhow::Context;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{Shutdown, shutdown};

use super::ACCESS;
use crate::Settings;
use crate::protocol::{Channel, MAX_PACKET};

/// To drop it writes all that has been sent.
pub(crate) struct Files {
    channel: Arc<Channel>,
    /// Swapped whole, so that to reopen never waits for a write that is blocked.
    open: Arc<Mutex<Arc<Open>>>,
    writer: Option<JoinHandle<()>>,
}

struct Open {
    main: File,
    access: Option<File>,
}

impl Files {
    /// Also returns the end that processes send to.
    pub(crate) fn open(settings: &Settings) -> anyhow::Result<(Self, Channel)> {
        let (ours, theirs) = Channel::pair()?;
        let (channel, open) = (Arc::new(ours), Arc::new(Mutex::new(Open::new(settings)?)));
        let writer = std::thread::Builder::new().name("log".into()).spawn({
            let (channel, open) = (channel.clone(), open.clone());
            move || write_packets(&channel, &open)
        })?;
        Ok((Self { channel, open, writer: Some(writer) }, theirs))
    }

    /// Whether the files could be opened.
    pub(crate) fn check(settings: &Settings) -> anyhow::Result<()> {
        Open::new(settings).map(drop)
    }

    /// On an error, the old files stay in use.
    pub(crate) fn reopen(&self, settings: &Settings) -> anyhow::Result<()> {
        let open = Open::new(settings)?;
        *self.open.lock().unwrap_or_else(PoisonError::into_inner) = open;
        Ok(())
    }
}

impl Drop for Files {
    fn drop(&mut self) {
        let _ = shutdown(self.channel.0.as_raw_fd(), Shutdown::Read);
        self.writer.take().map(JoinHandle::join);
    }
}

impl Open {
    fn new(settings: &Settings) -> anyhow::Result<Arc<Self>> {
        let main = settings.log_file.as_deref().unwrap_or(Path::new("-"));
        let main = append_to(main, io::stderr().as_fd())?;
        let access = settings.access_logfile.as_deref();
        let access = access.map(|path| append_to(path, io::stdout().as_fd())).transpose()?;
        Ok(Arc::new(Self { main, access }))
    }
}

fn append_to(path: &Path, standard: BorrowedFd<'_>) -> anyhow::Result<File> {
    if path == Path::new("-") {
        return Ok(standard.try_clone_to_owned()?.into());
    }
    (File::options().append(true).create(true).open(path)).with_context(|| {
        format!(
            "cannot open the log {}\nhelp: its folder must exist and be writable",
            path.display()
        )
    })
}

fn write_packets(channel: &Channel, open: &Mutex<Arc<Open>>) {
    let mut buffer = vec![0; MAX_PACKET];
    while let Ok(([kind, lines @ ..], _)) = channel.receive_packet(&mut buffer) {
        let open = open.lock().unwrap_or_else(PoisonError::into_inner).clone();
        let file = if *kind == ACCESS { open.access.as_ref() } else { Some(&open.main) };
        // A full disk or a closed pipe must not stop the server.
        let _ = file.map(|file| write_whole(file, lines));
    }
}

/// Another process may have made a standard stream non-blocking, and half a line must not stay.
fn write_whole(mut file: &File, mut lines: &[u8]) -> io::Result<()> {
    while !lines.is_empty() {
        match file.write(lines) {
            Ok(written) => lines = &lines[written..],
            Err(error)
                if [Some(libc::EAGAIN), Some(libc::EINTR)].contains(&error.raw_os_error()) =>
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
