//! What can go wrong, and what to do about it.

use std::io;

/// The result of a measurement.
pub type Result<T> = std::result::Result<T, Error>;

/// Why a measurement failed. Its text is one line, which ends with the fix where there is one.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The process has exited, or never was.
    #[error("there is no running process {0}")]
    Gone(u32),

    /// The id is that of a thread.
    #[error("{thread} is a thread: give the id of its process, {process}")]
    Thread {
        /// The id that was given.
        thread: u32,
        /// The process that has this thread.
        process: u32,
    },

    /// The kernel refuses perf events to this user.
    #[error("perf events are denied: {}", perf_remedy(*.paranoid))]
    PerfDenied {
        /// The value of `kernel.perf_event_paranoid`.
        paranoid: Option<i32>,
    },

    /// The kernel has no perf events, or cannot tell the size of a faulting page.
    #[error("this kernel cannot sample page faults: it takes Linux 5.11 with CONFIG_PERF_EVENTS")]
    PerfUnsupported,

    /// Not even the smallest sample buffers fit in the memory that this user may lock.
    #[error(
        "no lockable memory is left for perf buffers: raise `ulimit -l`, \
         or run `sudo sysctl kernel.perf_event_mlock_kb=8200`"
    )]
    NoLockableMemory,

    /// The process is another user's, or has made itself undumpable.
    #[error(
        "process {0} is closed to this user: run as root with `sudo`, \
         or with CAP_SYS_PTRACE and CAP_DAC_READ_SEARCH"
    )]
    ProcessDenied(u32),

    /// The command to profile could not be started.
    #[error("cannot run {program}: {cause}")]
    Launch {
        /// The program, as it was given.
        program: String,
        /// The system's answer.
        cause: io::Error,
    },

    /// Any other failure of the system.
    #[error("cannot {action}: {cause}")]
    System {
        /// What was being done.
        action: String,
        /// The system's answer.
        cause: io::Error,
    },
}

impl Error {
    /// Whether the process had exited, which is routine when measuring a tree.
    pub fn is_gone(&self) -> bool {
        matches!(self, Self::Gone(_))
    }

    /// The cause and the fix apart, for those who print the fix on a line of its own.
    pub fn cause_and_fix(&self) -> (String, Option<String>) {
        let text = self.to_string();
        let bare = matches!(self, Self::Launch { .. } | Self::System { .. });
        match text.split_once(": ").filter(|_| !bare) {
            Some((cause, fix)) => (cause.to_owned(), Some(fix.to_owned())),
            None => (text, None),
        }
    }

    pub(crate) fn system(action: impl Into<String>, cause: impl Into<io::Error>) -> Self {
        Self::System { action: action.into(), cause: cause.into() }
    }
}

fn perf_remedy(paranoid: Option<i32>) -> &'static str {
    match paranoid {
        // The sysctl allows them, so a seccomp filter or a security module is what refuses.
        Some(..=2) => {
            "allow perf_event_open in the sandbox (`docker run --cap-add PERFMON`, \
             or systemd's `SystemCallFilter=perf_event_open`)"
        }
        _ => "allow them with `sudo sysctl kernel.perf_event_paranoid=2`",
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_remedy_fits_what_refuses() {
        let text = |paranoid| Error::PerfDenied { paranoid: Some(paranoid) }.to_string();
        assert!(text(4).contains("sysctl kernel.perf_event_paranoid=2"));
        assert!(text(2).contains("--cap-add PERFMON"));
        assert!(!text(2).contains('\n'));
    }
}
