//! The system calls that have no safe wrapper.

use std::io;
use std::ops::Range;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, Signal};
use nix::unistd::{ForkResult, Pid};

/// From `<asm-generic/fcntl.h>`, which `libc` has for few targets.
const F_SETSIG: libc::c_int = 10;

/// Forks, and returns the child's pid in the parent.
pub(crate) fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: the master starts no threads, so the child finds no state half changed. The app may
    // have started some, which the master warns of. They do not exist in the child, so a lock that
    // one of them held stays locked, and what it guards stays out of reach: a hang, which the
    // heartbeat catches. libc's own locks are reset by its fork handlers.
    Ok(match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    })
}

/// Ends this process without running destructors or `atexit` handlers.
pub(crate) fn exit_now(code: i32) -> ! {
    // SAFETY: it takes no pointer, and never returns.
    unsafe { libc::_exit(code) }
}

/// Empties the output buffers of Rust and C, which a fork would double and `_exit` would lose.
pub(crate) fn flush_streams() {
    let _ = io::Write::flush(&mut io::stdout());
    // SAFETY: a null stream means all of them.
    unsafe { libc::fflush(std::ptr::null_mut()) };
}

/// Reaps `child`, or any child, if it has ended.
///
/// `nix::sys::wait` reaps a child killed by a real-time signal and then returns only an error.
pub(crate) fn reap(child: Option<Pid>) -> io::Result<Option<(Pid, ExitStatus)>> {
    let mut status = 0;
    // SAFETY: `status` outlives the call.
    let pid = unsafe { libc::waitpid(child.map_or(-1, Pid::as_raw), &mut status, libc::WNOHANG) };
    Ok((Errno::result(pid)? != 0).then(|| (Pid::from_raw(pid), ExitStatus::from_raw(status))))
}

/// Has the kernel send SIGKILL to `group` when the pipe that `reader` reads loses its last writer.
pub(crate) fn kill_on_hangup(reader: BorrowedFd<'_>, group: Pid) -> io::Result<()> {
    let steps = [
        (libc::F_SETOWN, -group.as_raw()),
        (F_SETSIG, libc::SIGKILL),
        (libc::F_SETFL, libc::O_ASYNC),
    ];
    for (command, argument) in steps {
        // SAFETY: each of these commands takes an integer.
        Errno::result(unsafe { libc::fcntl(reader.as_raw_fd(), command, argument) })?;
    }
    Ok(())
}

/// A descriptor of our own for what was inherited as `fd`, which is left open.
pub(crate) fn duplicate(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the command takes an integer, and fails if `fd` is not open.
    let copy = Errno::result(unsafe { libc::fcntl(fd, libc::F_DUPFD_CLOEXEC, 3) })?;
    // SAFETY: the descriptor is new, so nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(copy) })
}

/// Takes over `fd`, which the kernel or the supervisor has just given to this process.
///
/// Private to the crate, whose two callers each pass a number once: one from `SCM_RIGHTS`, and
/// one that the supervisor opened for this very process.
pub(crate) fn adopt(fd: RawFd) -> io::Result<OwnedFd> {
    close_on_exec(fd)?;
    // SAFETY: it is open, as the call above showed, and nothing else owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Keeps `fd` from the programs that this process runs.
pub(crate) fn close_on_exec(fd: RawFd) -> io::Result<()> {
    // SAFETY: the command takes an integer, and fails if `fd` is not open.
    Errno::result(unsafe { libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC) })?;
    Ok(())
}

/// How many connections wait to be accepted. It fails unless `listener` is a TCP socket.
pub(crate) fn accept_queue(listener: BorrowedFd<'_>) -> io::Result<u32> {
    let mut info = std::mem::MaybeUninit::<libc::tcp_info>::zeroed();
    let mut size = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: the kernel writes `size` bytes at most, and all zeroes are valid for the rest.
    unsafe {
        let (fd, place) = (listener.as_raw_fd(), info.as_mut_ptr().cast());
        Errno::result(libc::getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, place, &mut size))?;
        // For a listener, Linux puts the length of the queue there.
        Ok(info.assume_init().tcpi_unacked)
    }
}

/// Ignores `signal`, here and in all children.
pub(crate) fn ignore(signal: Signal) -> io::Result<()> {
    // SAFETY: no handler is installed, so no code runs in a signal's context.
    unsafe { nix::sys::signal::signal(signal, SigHandler::SigIgn) }?;
    Ok(())
}

/// What some signals did at one moment.
pub(crate) struct Dispositions(Vec<(libc::c_int, libc::sigaction)>);

impl Dispositions {
    pub(crate) fn of(signals: &[libc::c_int]) -> io::Result<Self> {
        let read = |&signal| {
            let mut action = std::mem::MaybeUninit::zeroed();
            // SAFETY: with no new action it changes nothing, and fills in the old one. All zeroes
            // are valid for the part that it may leave alone.
            unsafe {
                Errno::result(libc::sigaction(signal, std::ptr::null(), action.as_mut_ptr()))?;
                Ok((signal, action.assume_init()))
            }
        };
        signals.iter().map(read).collect::<io::Result<_>>().map(Self)
    }

    pub(crate) fn restore(&self) -> io::Result<()> {
        for (signal, action) in &self.0 {
            // SAFETY: each was this signal's action in this program, whose code stays mapped.
            Errno::result(unsafe { libc::sigaction(*signal, action, std::ptr::null_mut()) })?;
        }
        Ok(())
    }
}

/// Reseeds C's `rand`, `random` and `drand48`.
pub(crate) fn reseed_libc(seed: u64) {
    // SAFETY: both only store their argument, and a new worker has one thread.
    unsafe {
        libc::srand(seed as _);
        libc::srand48((seed >> 32) as _);
    }
}

/// Gives back the pages that `malloc` holds free.
pub(crate) fn trim_malloc() {
    // SAFETY: it releases only memory that is not allocated.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Has the kernel take back the pages that only this process maps: those of libraries, and with swap
/// its own. Files of data are spared, as an app may have read them ahead for its workers.
pub(crate) fn page_out() {
    let mappings = coldfork_probe::own_mappings();
    let programs = Vec::from_iter(mappings.iter().filter(|it| it.executable).map(|it| &it.path));
    for mapping in mappings.iter().filter(|it| it.inode == 0 || programs.contains(&&it.path)) {
        let Range { start, end } = mapping.range;
        // SAFETY: this advice changes no contents.
        unsafe { libc::madvise(start as *mut _, (end - start) as usize, libc::MADV_PAGEOUT) };
    }
}

/// Where the kernel has this process's segments, as `/proc/self/stat` gives them.
pub(crate) struct Layout {
    pub(crate) code: [u64; 2],
    pub(crate) data: [u64; 2],
    pub(crate) heap_start: u64,
    pub(crate) stack_start: u64,
    pub(crate) environment: [u64; 2],
}

/// Makes `text` the content of `/proc/self/cmdline`. Without privileges, that can be done only by
/// stating the whole layout again. Call it on the main thread, while no other can move the break.
pub(crate) fn set_command_line(layout: &Layout, text: &'static str) -> io::Result<()> {
    /// `struct prctl_mm_map`, from `<linux/prctl.h>`.
    #[repr(C)]
    struct Map {
        code: [u64; 2],
        data: [u64; 2],
        heap: [u64; 2],
        stack_start: u64,
        arguments: [u64; 2],
        environment: [u64; 2],
        auxv: *const u64,
        auxv_size: u32,
        exe_fd: i32,
    }
    let start = text.as_ptr() as u64;
    let map = Map {
        code: layout.code,
        data: layout.data,
        // SAFETY: with no increment, it only reads the break.
        heap: [layout.heap_start, unsafe { libc::sbrk(0) } as u64],
        stack_start: layout.stack_start,
        arguments: [start, start + text.len() as u64],
        environment: layout.environment,
        auxv: std::ptr::null(),
        auxv_size: 0,
        exe_fd: -1,
    };
    let (option, none) = (libc::PR_SET_MM_MAP as libc::c_ulong, 0 as libc::c_ulong);
    // SAFETY: `map` outlives the call, and `text` the process. Its other addresses are the ones
    // that the kernel has already, and the last three fields ask for no change.
    Errno::result(unsafe { libc::prctl(libc::PR_SET_MM, option, &map, size_of::<Map>(), none) })?;
    Ok(())
}
