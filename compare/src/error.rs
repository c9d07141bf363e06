//! Why a comparison stopped.

use std::io;
use std::time::Duration;

/// Why a comparison could not start or go on. A last line that opens with `help:` is the fix.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// There is nothing to request.
    #[error("there is nothing to request: {0}")]
    NothingToRequest(&'static str),
    /// A path, or a record's id, cannot go in a request line.
    #[error("cannot request {0:?}\nhelp: a path starts with / and is shorter than 64 KiB")]
    BadPath(String),
    /// A system call failed.
    #[error("cannot {action}")]
    System {
        /// What was being done.
        action: &'static str,
        /// What the kernel said.
        source: io::Error,
    },
    /// There are more connections than this process may have descriptors.
    #[error(
        "this process may not open so many connections\n\
         help: lower --connections, or raise the limit with `ulimit -n`"
    )]
    TooManyConnections,
    /// The server ended by itself. This holds its last words.
    #[error("{0}")]
    ServerEnded(String),
    /// A worker ended under load, and took its counters with it.
    #[error("a worker ended during the run, so its figures are lost\n{0}")]
    WorkerEnded(String),
    /// The admin listener did not give the figures.
    #[error("cannot read the server's /stats: {0}")]
    Stats(String),
    /// The app refused a path at the first request.
    #[error(
        "GET {path} answered {status}\n\
         help: check --path, and give any Host or Cookie that the app needs with --header"
    )]
    Refused {
        /// The path and query.
        path: String,
        /// Its status.
        status: http::StatusCode,
    },
    /// The server kept the comparison waiting.
    #[error("{what} took more than {} s", limit.as_secs())]
    TimedOut {
        /// What was waited for.
        what: String,
        /// For how long.
        limit: Duration,
    },
    /// The comparison was told to stop, by the signal with this number.
    #[error("interrupted")]
    Interrupted(u8),
}

impl Error {
    /// For `map_err`: names the action that a system call was part of.
    pub(crate) fn system(action: &'static str) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::System { action, source }
    }
}
