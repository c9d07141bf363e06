//! The two system calls that `std` lacks.

#![allow(unsafe_code)]

use std::process;
use std::time::Duration;

/// This process's user and system time. Unlike the wall clock, it leaves out other processes.
pub(crate) fn cpu_time() -> Duration {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` outlives the call.
    assert_eq!(unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) }, 0);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// Returns in a forked child. The parent waits for it, and exits as it does.
pub(crate) fn become_a_worker() {
    let mut status = 0;
    // SAFETY: this process has one thread, and `status` outlives the call that writes it.
    unsafe {
        let child = libc::fork();
        if child != 0 {
            let waited = child > 0 && libc::waitpid(child, &mut status, 0) == child;
            process::exit(i32::from(!waited || status != 0));
        }
    }
}
