//! The system calls that no safe wrapper offers.
#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::process::CommandExt;
use std::process::Command;

use linux_raw_sys::general::{
    PAGE_IS_PFNZERO, PAGE_IS_PRESENT, PAGE_IS_SWAPPED, page_region, pm_scan_arg,
};
use nix::errno::Errno;
use nix::sys::signal::SigSet;
use perf_event::Counter;

/// Borrows the descriptor of `event`, which predates `AsFd`.
pub(crate) fn descriptor(event: &Counter) -> BorrowedFd<'_> {
    // SAFETY: a counter owns its descriptor until it is dropped, and the result borrows it.
    unsafe { BorrowedFd::borrow_raw(event.as_raw_fd()) }
}

/// Sends the records of `event` to the ring of `owner`, which must be on the same CPU.
pub(crate) fn share_ring(event: &Counter, owner: &Counter) -> io::Result<()> {
    const SET_OUTPUT: nix::sys::ioctl::ioctl_num_type = nix::request_code_none!(b'$', 5);
    // SAFETY: this request takes a descriptor by value, and touches none of our memory.
    Errno::result(unsafe { libc::ioctl(event.as_raw_fd(), SET_OUTPUT, owner.as_raw_fd()) })?;
    Ok(())
}

/// Has `command` start with no signal blocked, whatever the thread that spawns it blocks.
pub(crate) fn unblock_signals_in(command: &mut Command) {
    // SAFETY: between fork and exec the closure calls `sigemptyset` and `pthread_sigmask`, which
    // are async-signal-safe. It allocates nothing: an error made from an errno is a plain number.
    unsafe { command.pre_exec(|| Ok(SigSet::empty().thread_set_mask()?)) };
}

/// Whether two processes are known to have one address space, as a `vfork` leaves them.
pub(crate) fn have_one_address_space(one: u32, other: u32) -> bool {
    const KCMP_VM: libc::c_long = 1;
    let [one, other, unused] = [one, other, 0].map(libc::c_long::from);
    // SAFETY: this comparison takes only numbers, and touches none of our memory.
    unsafe { libc::syscall(libc::SYS_kcmp, one, other, KCMP_VM, unused, unused) == 0 }
}

/// Asks that the calling thread run as soon as it wakes. Anyone may ask for a short time slice,
/// which has that effect since Linux 6.12. A higher priority takes a privilege.
pub(crate) fn wake_promptly() {
    let _granted = [-20, -10, 0].into_iter().any(|sched_nice| {
        let request = libc::sched_attr {
            size: size_of::<libc::sched_attr>() as u32,
            sched_policy: 0,
            sched_flags: 0,
            sched_nice,
            sched_priority: 0,
            sched_runtime: 100_000,
            sched_deadline: 0,
            sched_period: 0,
        };
        // SAFETY: the kernel reads `size` bytes of `request`, which outlives the call. It writes
        // there only if it rejects the size, and every kernel accepts this one.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const request, 0) == 0 }
    });
}

/// Lists the parts of `range` that are swapped, or resident and not the zero page, in time that
/// does not depend on the size of the holes between them. Fails with `ENOTTY` before Linux 6.7.
pub(crate) fn scan_pagemap(pagemap: &File, range: Range<u64>) -> io::Result<Vec<Range<u64>>> {
    const PAGEMAP_SCAN: nix::sys::ioctl::ioctl_num_type =
        nix::request_code_readwrite!(b'f', 16, size_of::<pm_scan_arg>());
    const PRESENT_OR_SWAPPED: u64 = (PAGE_IS_PRESENT | PAGE_IS_SWAPPED) as u64;

    let mut found = Vec::new();
    let mut regions = [page_region { start: 0, end: 0, categories: 0 }; 256];
    let mut start = range.start;
    while start < range.end {
        let mut request = pm_scan_arg {
            size: size_of::<pm_scan_arg>() as u64,
            start,
            end: range.end,
            vec: regions.as_mut_ptr() as u64,
            vec_len: regions.len() as u64,
            category_inverted: PAGE_IS_PFNZERO.into(),
            category_mask: PAGE_IS_PFNZERO.into(),
            category_anyof_mask: PRESENT_OR_SWAPPED,
            return_mask: PRESENT_OR_SWAPPED,
            flags: 0,
            walk_end: 0,
            max_pages: 0,
        };
        // SAFETY: the kernel writes `request.walk_end` and at most `vec_len` regions at `vec`.
        // Both outlive the call, and any bits are valid in them. With no flags, the target's page
        // tables are only read.
        let count = unsafe { libc::ioctl(pagemap.as_raw_fd(), PAGEMAP_SCAN, &raw mut request) };
        let count = Errno::result(count)? as usize;
        found.extend(regions[..count].iter().map(|region| region.start..region.end));
        if count < regions.len() {
            break;
        }
        start = regions[count - 1].end;
    }
    Ok(found)
}
