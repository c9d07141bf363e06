//! Waiting for a descriptor that tokio has no type for.

use std::io;
use std::os::fd::OwnedFd;

use socket2::Socket;
use tokio::io::Interest;
use tokio::io::unix::{AsyncFd, AsyncFdReadyGuard};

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
