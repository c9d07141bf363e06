//! The calls on descriptors that neither tokio nor socket2 makes safe.

use std::io;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::{AsyncFd, AsyncFdReadyGuard};

/// So many low descriptors may go to clients. A small server then never pays to move one.
const LOW_DESCRIPTORS: RawFd = 128;

/// A socket that the runtime watches for something to read or accept.
pub(crate) struct Watched(AsyncFd<Socket>);

impl Watched {
    pub(crate) fn new(fd: OwnedFd) -> io::Result<Self> {
        // SAFETY: the socket owns its descriptor, and is only ever lent out as `&Socket`, through
        // which it cannot be closed or replaced.
        Ok(Self(unsafe { AsyncFd::register_with_interest(fd.into(), Interest::READABLE) }?))
    }

    pub(crate) fn socket(&self) -> &Socket {
        self.0.get_ref()
    }

    pub(crate) async fn readable(&self) -> io::Result<AsyncFdReadyGuard<'_, Socket>> {
        self.0.readable().await
    }
}

/// Moves a descriptor that is held for a client out of the app's way, if `ulimit -n` allows.
///
/// The kernel hands out the lowest free number, and `select` takes none from 1,024 up. Without
/// this, a thousand clients would break every library that calls it.
pub fn above_select<T: From<OwnedFd> + Into<OwnedFd>>(file: T) -> T {
    let low: OwnedFd = file.into();
    if (LOW_DESCRIPTORS..libc::FD_SETSIZE as RawFd).contains(&low.as_raw_fd())
        && let Ok(high) = fcntl(&low, FcntlArg::F_DUPFD_CLOEXEC(libc::FD_SETSIZE as RawFd))
    {
        // SAFETY: the call has just made this descriptor, and nothing else owns it.
        return unsafe { OwnedFd::from_raw_fd(high) }.into();
    }
    low.into()
}

/// How much the kernel holds that the other end of `socket` has yet to take.
pub(crate) fn send_queue(socket: RawFd) -> Option<usize> {
    let mut queued: libc::c_int = 0;
    // SAFETY: this request writes one `int`, and changes nothing, whatever the descriptor is.
    let outcome = unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &raw mut queued) };
    (outcome == 0).then_some(queued as usize)
}
