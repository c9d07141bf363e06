//! Taking a file from Python.

use std::fs::File;
use std::io;
use std::os::fd::{FromRawFd, RawFd};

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
