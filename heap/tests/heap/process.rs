//! Forking, and asking the kernel about pages.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::panic::{self, AssertUnwindSafe};

use crate::matrix::Outcome;

/// Runs `work` in a forked child, and fails if it does.
pub(crate) fn in_child(work: impl FnOnce() -> Outcome) {
    let (mut reader, mut writer) = io::pipe().unwrap();
    // SAFETY: the child runs only `work`, which shares no lock with other tests but the
    // allocator's, and libc takes care of that one.
    let child = unsafe { libc::fork() };
    assert!(child >= 0, "fork: {}", io::Error::last_os_error());
    if child == 0 {
        let result = panic::catch_unwind(AssertUnwindSafe(|| work().unwrap()));
        if let Err(panic) = &result {
            let text = panic.downcast_ref::<String>().map(String::as_str);
            let _ =
                write!(writer, "{:.4000}", text.or(panic.downcast_ref().copied()).unwrap_or(""));
        }
        // SAFETY: leaving at once is always allowed, and keeps the child out of the test harness.
        unsafe { libc::_exit(result.is_err().into()) };
    }
    drop(writer);
    let mut status = 0;
    // SAFETY: `status` outlives the call.
    assert_eq!(unsafe { libc::waitpid(child, &mut status, 0) }, child);
    if status != 0 {
        let mut complaint = String::new();
        reader.read_to_string(&mut complaint).unwrap();
        panic!("the child ended with status {status:#x}: {complaint}");
    }
}

pub(crate) fn page_size() -> usize {
    // SAFETY: `sysconf` takes no pointer.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

const PRESENT: u64 = 1 << 63;
const EXCLUSIVE: u64 = 1 << 56;

fn count_pages(ranges: &[Range<usize>], flags: u64) -> usize {
    let pagemap = File::open("/proc/self/pagemap").unwrap();
    let count = |range: &Range<usize>| {
        let mut bytes = vec![0; range.len() / page_size() * 8];
        pagemap.read_exact_at(&mut bytes, (range.start / page_size() * 8) as u64).unwrap();
        let entries = bytes.as_chunks().0.iter().map(|&entry| u64::from_ne_bytes(entry));
        entries.filter(|entry| entry & flags == flags).count()
    };
    ranges.iter().map(count).sum()
}

pub(crate) fn resident_pages(ranges: &[Range<usize>]) -> usize {
    count_pages(ranges, PRESENT)
}

/// The pages that this process shares with no other.
pub(crate) fn private_pages(ranges: &[Range<usize>]) -> usize {
    count_pages(ranges, PRESENT | EXCLUSIVE)
}

/// Runs `work`, during which to touch `ranges` at all is to die of SIGSEGV.
pub(crate) fn forbidding<R>(ranges: &[Range<usize>], work: impl FnOnce() -> R) -> R {
    let protect = |access| {
        for range in ranges {
            // SAFETY: the worst that this can do to the heap's pages is to end the process.
            assert_eq!(unsafe { libc::mprotect(range.start as *mut _, range.len(), access) }, 0);
        }
    };
    protect(libc::PROT_NONE);
    let result = work();
    protect(libc::PROT_READ | libc::PROT_WRITE);
    result
}

/// A figure from `/proc/self/status`, in bytes.
pub(crate) fn status_bytes(field: &str) -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() << 10
}

/// Lets this process map only `bytes` more.
pub(crate) fn limit_address_space(bytes: usize) {
    let limit = (status_bytes("VmSize") + bytes) as libc::rlim_t;
    let limits = libc::rlimit { rlim_cur: limit, rlim_max: limit };
    // SAFETY: `limits` outlives the call.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_AS, &limits) }, 0);
}
