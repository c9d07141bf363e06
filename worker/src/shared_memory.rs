//! Atomic words that several processes map.

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{BorrowedFd, OwnedFd};

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use nix::sys::stat::fstat;
use nix::unistd::ftruncate;

use crate::slot::{SLOTS, Slot};

const SIZE: NonZeroUsize = NonZeroUsize::new(SLOTS * size_of::<Slot>()).unwrap();

/// A file of zeroed slots that can never shrink.
pub(crate) fn create() -> io::Result<OwnedFd> {
    let flags = MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING;
    let file = memfd_create("coldfork-scoreboard", flags)?;
    ftruncate(&file, SIZE.get() as _)?;
    fcntl(&file, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_SHRINK))?;
    Ok(file)
}

/// Maps a file from [`create`] for the rest of the process's life.
pub(crate) fn map(file: BorrowedFd<'_>) -> io::Result<&'static [Slot]> {
    let seals = SealFlag::from_bits_truncate(fcntl(file, FcntlArg::F_GET_SEALS)?);
    if !seals.contains(SealFlag::F_SEAL_SHRINK) || fstat(file)?.st_size as usize != SIZE.get() {
        return Err(io::Error::other("the file is not a scoreboard of this version"));
    }
    let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
    // SAFETY: the kernel picks the address, so no other mapping is replaced.
    let start = unsafe { mmap(None, SIZE, access, MapFlags::MAP_SHARED, file, 0) }?;
    // SAFETY: the mapping is page-aligned, is never unmapped, and has a file behind all of it for
    // good. A `Slot` is nothing but atomic integers, so any bytes are valid, and other processes
    // may change them behind a shared reference.
    Ok(unsafe { std::slice::from_raw_parts(start.as_ptr().cast(), SLOTS) })
}
