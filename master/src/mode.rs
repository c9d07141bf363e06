//! What the master does with its heap before it forks.

use serde::{Deserialize, Serialize};

/// How the collector runs in the master and in the workers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Mode {
    /// No collector anywhere: cyclic garbage grows without bound
    Disabled,
    /// The collector runs everywhere: a full collection copies the heap into each worker
    Enabled,
    /// The loaded heap is never collected, but its reference counts are still written
    Frozen,
    /// The loaded heap is never collected or counted: reading it copies nothing
    #[default]
    Immortal,
}

impl Mode {
    /// The mode's name, as `--mode` takes it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Disabled => "disabled",
            Self::Enabled => "enabled",
            Self::Frozen => "frozen",
            Self::Immortal => "immortal",
        }
    }
}
