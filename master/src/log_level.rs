//! The value of `--log-level`.

use serde::{Deserialize, Serialize};

/// The least severe lines that are logged.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "a line for each would only pad `--help`")]
pub enum LogLevel {
    #[value(alias = "trace")]
    Debug,
    #[default]
    Info,
    #[value(alias = "warning")]
    Warn,
    #[value(alias = "critical")]
    Error,
}
