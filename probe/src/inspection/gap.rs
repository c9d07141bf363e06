//! What could not be measured, and what would allow it.

use crate::Runtime;
use crate::cpython::Refusal;

/// Why a figure is missing.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Gap {
    Closed,
    Borrowed,
    ParentGone,
    ParentClosed,
    ContentsClosed,
    HeapPartial,
    HeapRefused(Refusal, Runtime),
}

impl Gap {
    pub(super) fn note(self, pids: &[u32]) -> String {
        const LISTED: usize = 6;
        let mut who = pids.iter().take(LISTED).map(u32::to_string).collect::<Vec<_>>().join(", ");
        if pids.len() > LISTED {
            who += &format!(" and {} more", pids.len() - LISTED);
        }
        match self {
            Self::Closed => format!(
                "Only the RSS of {who} is open to this user. For the rest, run the command with `sudo`."
            ),
            Self::Borrowed => format!(
                "The memory of {who} is its parent's own, as after vfork, and is counted there."
            ),
            Self::ParentGone => format!(
                "The parent that forked {who} has gone, so there is nothing to compare with."
            ),
            Self::ParentClosed => format!(
                "The parent of {who} is closed to this user. To compare with it, run the command with `sudo`."
            ),
            Self::ContentsClosed => format!(
                "This user may not read the pages of {who}, so their contents are not explained. \
                 Run the command with `sudo`, or first `sudo sysctl kernel.yama.ptrace_scope=0`."
            ),
            Self::HeapPartial => format!(
                "The Python heap of {who} is damaged, or changed too fast to be read whole. What \
                 was not reached is unattributed."
            ),
            Self::HeapRefused(refusal, runtime) => {
                let why = match (refusal, runtime) {
                    (Refusal::NoModules, _) => {
                        return format!(
                            "The Python heap of {who} was not read: its interpreter is starting, \
                             ending or damaged."
                        );
                    }
                    (Refusal::FreeThreaded, _) => "a free-threaded build".to_owned(),
                    (Refusal::UnknownLayout(it), _) => format!("a CPython {it} of another layout"),
                    (Refusal::NoTable, Runtime::CPython) => "an earlier version".to_owned(),
                    (Refusal::NoTable, Runtime::Ruby) => "Ruby".to_owned(),
                    (Refusal::NoTable, Runtime::Php) => "PHP".to_owned(),
                    (Refusal::NoTable, Runtime::Other) => "not Python".to_owned(),
                };
                format!("Types and owners need CPython 3.13 to 3.15. What runs in {who} is {why}.")
            }
        }
    }
}
