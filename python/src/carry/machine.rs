//! What depends on the processor and the C library. Threads are carried only where it has been tested.

pub(super) use target::*;

/// Where glibc has things, from a thread's pointer.
pub(super) struct Layout {
    /// Its id. It says so from 2.34.
    pub(super) id: Option<usize>,
    /// Its area for restartable sequences, with the size. It has one from 2.35.
    pub(super) rseq: Option<(isize, u32)>,
}

#[cfg(all(target_arch = "x86_64", target_env = "gnu"))]
mod target {
    use std::arch::asm;
    use std::ffi::{CStr, c_void};
    use std::ops::Range;
    use std::ptr::null_mut;

    use libc::{REG_RAX, REG_RDI, REG_RIP, REG_RSP, ucontext_t};

    use super::Layout;
    use crate::carry::rest::{Call, Timeout};

    pub(crate) const IS_KNOWN: bool = true;
    pub(crate) const RSEQ_SIGNATURE: u32 = 0x5305_3053;
    const SYSCALL_LENGTH: i64 = 2;
    const RTLD_DL_SYMENT: i32 = 1;

    /// `None` for a call that is no rest. A write is none, as a signal may cut it short.
    pub(crate) fn timeout_of(call: i64) -> Option<Timeout> {
        use libc::*;
        #[allow(non_upper_case_globals)]
        Some(match call {
            SYS_read | SYS_readv | SYS_recvfrom | SYS_recvmsg | SYS_accept | SYS_accept4
            | SYS_connect | SYS_wait4 | SYS_waitid | SYS_pause | SYS_rt_sigsuspend => {
                Timeout::Never
            }
            SYS_nanosleep | SYS_clock_nanosleep => Timeout::Always,
            SYS_ppoll | SYS_rt_sigtimedwait => Timeout::Pointer(2),
            SYS_select | SYS_pselect6 => Timeout::Pointer(4),
            SYS_poll => Timeout::Milliseconds(2),
            SYS_epoll_wait | SYS_epoll_pwait => Timeout::Milliseconds(3),
            SYS_futex => Timeout::Futex,
            _ => return None,
        })
    }

    /// Whether the signal found the thread still in `call`. If so, it is readied to go on.
    pub(crate) fn interrupts(context: &mut ucontext_t, call: &Call) -> bool {
        let registers = &mut context.uc_mcontext.gregs;
        let [result, first, place, stack] =
            [REG_RAX, REG_RDI, REG_RIP, REG_RSP].map(|it| registers[it as usize]);
        let again = (call.number, call.return_address as i64 - SYSCALL_LENGTH);
        let has_failed = (result, place) == (-i64::from(libc::EINTR), call.return_address as i64);
        let is_same = (stack as u64, first as u64) == (call.stack_pointer, call.arguments[0]);
        if is_same && has_failed && call.is_repeated() {
            (registers[REG_RAX as usize], registers[REG_RIP as usize]) = again;
        }
        is_same && (has_failed || (result, place) == again)
    }

    pub(crate) fn thread_pointer() -> usize {
        let pointer;
        // SAFETY: the ABI keeps the thread's own address in the first word of its block.
        unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly)) };
        pointer
    }

    /// # Safety
    ///
    /// `context` is in a signal frame that the kernel wrote, and that no other thread will return to.
    pub(crate) unsafe fn return_from_signal(context: usize) -> ! {
        // SAFETY: this is what a handler's return does, with the stack pointer where that leaves it.
        unsafe {
            asm!("mov rsp, {}", "syscall", in(reg) context, in("rax") libc::SYS_rt_sigreturn, options(noreturn))
        }
    }

    fn symbol(name: &CStr) -> *mut c_void {
        // SAFETY: the name ends in a null byte.
        unsafe { libc::dlsym(libc::RTLD_DEFAULT, name.as_ptr()) }
    }

    pub(in crate::carry) fn layout() -> Layout {
        let names = [c"_thread_db_pthread_tid", c"__rseq_offset", c"__rseq_size"];
        let [id, offset, size] = names.map(symbol);
        // SAFETY: each is null or a constant. Debuggers read the first, as a size, a count and an
        // offset. `<sys/rseq.h>` declares the others.
        let (id, offset, size) = unsafe {
            (
                id.cast::<[u32; 3]>().as_ref(),
                offset.cast::<isize>().as_ref(),
                size.cast::<u32>().as_ref(),
            )
        };
        let rseq =
            offset.zip(size).filter(|it| *it.1 > 0).map(|(&offset, &size)| (offset, size.max(32)));
        Layout { id: id.map(|it| it[2] as usize), rseq }
    }

    /// The addresses of the structure that has the GIL in it.
    pub(crate) fn python_runtime() -> Range<u64> {
        let (start, mut entry) = (symbol(c"_PyRuntime"), null_mut());
        // SAFETY: both results outlive the call, and the entry is in a library that stays loaded.
        let size = unsafe {
            let mut library = std::mem::zeroed();
            libc::dladdr1(start, &mut library, &mut entry, RTLD_DL_SYMENT);
            entry.cast::<libc::Elf64_Sym>().as_ref().map(|it| it.st_size)
        };
        // If it cannot be found, every futex may be the GIL's, and the trial at the start fails.
        size.map_or(0..u64::MAX, |size| start as u64..start as u64 + size)
    }
}

/// No call counts as a rest, so no thread is ever held.
#[cfg(not(all(target_arch = "x86_64", target_env = "gnu")))]
mod target {
    use crate::carry::rest::{Call, Timeout};

    pub(crate) const IS_KNOWN: bool = false;
    pub(crate) const RSEQ_SIGNATURE: u32 = 0;

    pub(crate) fn timeout_of(_: i64) -> Option<Timeout> {
        None
    }
    pub(crate) fn interrupts(_: &mut libc::ucontext_t, _: &Call) -> bool {
        false
    }
    pub(crate) fn thread_pointer() -> usize {
        0
    }
    pub(crate) unsafe fn return_from_signal(_: usize) -> ! {
        std::process::abort()
    }
    pub(in crate::carry) fn layout() -> super::Layout {
        super::Layout { id: None, rseq: None }
    }
    pub(crate) fn python_runtime() -> std::ops::Range<u64> {
        0..0
    }
}
