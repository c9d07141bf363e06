//! Whether a thread is at rest: asleep in the kernel, until something happens.
//!
//! Such a thread is in the midst of no allocation, so the others can do without it for any time.

use std::sync::LazyLock;

use super::machine;
use super::threads::Id;

/// A system call that a thread is at rest in.
#[derive(Clone, Copy, Default)]
pub(super) struct Call {
    pub(super) number: i64,
    pub(super) arguments: [u64; 6],
    pub(super) stack_pointer: u64,
    /// The address after the instruction.
    pub(super) return_address: u64,
}

/// How a system call is told when to give up.
#[derive(Clone, Copy)]
pub(super) enum Timeout {
    Never,
    /// It is a sleep.
    Always,
    /// By this argument, unless that is null. The kernel leaves the time that remains in it.
    Pointer(usize),
    /// By this argument, unless that is negative.
    Milliseconds(usize),
    /// It waits on a futex.
    Futex,
}

impl Call {
    /// `None` unless the thread is at rest.
    pub(super) fn of(id: Id) -> Option<Self> {
        let line = std::fs::read_to_string(format!("/proc/self/task/{id}/syscall")).ok()?;
        let mut words = line.split_whitespace();
        let mut call = Self { number: words.next()?.parse().ok()?, ..Self::default() };
        let registers = [&mut call.stack_pointer, &mut call.return_address];
        for register in call.arguments.iter_mut().chain(registers) {
            *register = u64::from_str_radix(words.next()?.strip_prefix("0x")?, 16).ok()?;
        }
        call.is_rest().then_some(call)
    }

    /// A thread that waits for the GIL does not count. Its holder would wait for it in turn.
    fn is_rest(&self) -> bool {
        static GIL: LazyLock<std::ops::Range<u64>> = LazyLock::new(machine::python_runtime);
        match machine::timeout_of(self.number) {
            Some(Timeout::Futex) => {
                let operation = self.arguments[1] as i32 & libc::FUTEX_CMD_MASK;
                matches!(operation, libc::FUTEX_WAIT | libc::FUTEX_WAIT_BITSET)
                    && !GIL.contains(&self.arguments[0])
            }
            other => other.is_some(),
        }
    }

    pub(super) fn has_timeout(&self) -> bool {
        match machine::timeout_of(self.number) {
            Some(Timeout::Never) | None => false,
            Some(Timeout::Always) => true,
            Some(Timeout::Pointer(index)) => self.arguments[index] != 0,
            Some(Timeout::Milliseconds(index)) => self.arguments[index] as i32 >= 0,
            Some(Timeout::Futex) => self.arguments[3] != 0,
        }
    }

    /// Whether to make the call again, so that the thread never learns of the signal. Where that
    /// would put off a deadline it gets `EINTR`, as it does when another thread calls `setuid`.
    pub(super) fn is_repeated(&self) -> bool {
        let timeout = machine::timeout_of(self.number);
        !(matches!(timeout, Some(Timeout::Futex | Timeout::Milliseconds(_))) && self.has_timeout())
    }
}
