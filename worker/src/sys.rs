//! The calls on descriptors that neither tokio nor socket2 makes safe.

use std::cell::OnceCell;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::fcntl::{FcntlArg, fcntl};
use nix::libc;
use socket2::{Domain, Socket, Type};
use tokio::io::unix::{AsyncFd, AsyncFdReadyGuard};
use tokio::io::{Interest, ReadBuf};

/// So many low descriptors may go to clients. A small server then never pays to move one.
const LOW_DESCRIPTORS: RawFd = 128;
/// Linux's default for `fs.nr_open`.
const MOST_DESCRIPTORS: RawFd = 1 << 20;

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

/// A socket that the runtime watches both ways, from when it is first asked to.
pub(crate) struct WatchedOnDemand {
    watch: OnceCell<AsyncFd<RawFd>>,
    socket: Socket,
}

impl WatchedOnDemand {
    pub(crate) fn new(socket: Socket) -> Self {
        Self { watch: OnceCell::new(), socket }
    }

    pub(crate) fn get(&self) -> &Socket {
        &self.socket
    }

    pub(crate) fn is_watched(&self) -> bool {
        self.watch.get().is_some()
    }

    pub(crate) fn watch(&self) -> io::Result<&AsyncFd<RawFd>> {
        if let Some(watch) = self.watch.get() {
            return Ok(watch);
        }
        // SAFETY: the socket is never replaced, and is dropped after the field before it.
        let watch = unsafe { AsyncFd::register(self.socket.as_raw_fd()) }?;
        Ok(self.watch.get_or_init(|| watch))
    }
}

/// Receives into what is left of `buffer`, which need not be initialized.
pub(crate) fn receive(socket: &Socket, buffer: &mut ReadBuf<'_>, flags: i32) -> io::Result<usize> {
    // SAFETY: `recv` only initializes bytes, and returns how many.
    let received = unsafe {
        let received = socket.recv_with_flags(buffer.unfilled_mut(), flags)?;
        buffer.assume_init(received);
        received
    };
    buffer.advance(received);
    Ok(received)
}

/// A duplicate of the current runtime's epoll descriptor, which tokio does not show. It is the only
/// one from which a socket that the runtime has just been given can be taken out.
pub(crate) fn poller() -> io::Result<OwnedFd> {
    let marker = Watched::new(Socket::new(Domain::UNIX, Type::DGRAM, None)?.into())?;
    let marker = marker.socket().as_raw_fd();
    // SAFETY: this request reads no event, and fails on any descriptor but an epoll with the marker.
    let has_marker = |&fd: &RawFd| unsafe {
        libc::epoll_ctl(fd, libc::EPOLL_CTL_DEL, marker, std::ptr::null_mut()) == 0
    };
    let poller = (0..MOST_DESCRIPTORS).find(has_marker).ok_or(io::ErrorKind::NotFound)?;
    // SAFETY: the current runtime keeps it open.
    unsafe { BorrowedFd::borrow_raw(poller) }.try_clone_to_owned()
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
