//! The two uses of a descriptor that its type does not vouch for.

use std::fs::File;
use std::io;
use std::os::fd::{BorrowedFd, FromRawFd, RawFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Has the runtime say when `descriptor` is readable.
pub(super) fn watch(descriptor: BorrowedFd<'_>) -> io::Result<AsyncFd<BorrowedFd<'_>>> {
    // SAFETY: the borrow keeps the descriptor open, on the same file, while it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(descriptor, Interest::READABLE) }?)
}

/// A file of our own, on what Python has open as `descriptor`.
pub(super) fn duplicate(descriptor: RawFd) -> io::Result<File> {
    // SAFETY: the call fails on a number that is not open, and otherwise returns a new descriptor
    // that nothing else owns.
    unsafe {
        match libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, 0) {
            -1 => Err(io::Error::last_os_error()),
            duplicate => Ok(File::from_raw_fd(duplicate)),
        }
    }
}
