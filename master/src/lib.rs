//! The supervisor and the master: sockets, signals, forks and reloads.
//!
//! ```text
//! supervisor      holds the sockets and the stable pid, decides everything, never loads the app
//! └─ master       one per generation: loads the app, then only forks and reaps
//!    └─ worker    serves
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | `settings`, `bind`, `mode`, `log_level`, `refork_after` | What the user asked for |
//! | `supervision` | Every decision, as a pure state machine from events to actions |
//! | `supervisor` | The shell that gives it events and carries out its actions |
//! | `generation`, `program`, `protocol`, `shorten` | Starting a master, and talking to it |
//! | `master`, `child`, `resources`, `account`, `stop_signals` | The steps of a master and of a worker, for a host to take in its own order |
//! | `keeper` | A process that outlasts the generations, for a host that has code to run only once |
//! | `service` | That order, for a Rust `App` |
//! | `promotion`, `leftovers` | A drained worker becoming a master, and what rules that out |
//! | `sockets`, `pid_file`, `systemd`, `log` | What the supervisor holds for all generations |
//! | `daemon` | Going into the background |
//! | `roster`, `totals`, `memory_watch`, `admin`, [`stats`] | Who runs, and the pages that show it |
//! | `file_watch`, `title`, `context` | `--reload`, what `ps` shows, and what a host's hooks may ask |
//! | `cgroup` | How much memory the server may still use |
//! | `exhaustion` | What to say when descriptors or processes run out |
//! | `sys` | All `unsafe` |
//!
//! ```no_run
//! use coldfork_master::{Settings, serve};
//! use coldfork_worker::{App, Peer, Request, Response};
//!
//! struct Motto(String);
//!
//! impl App for Motto {
//!     async fn handle(&self, _: Request, _: &Peer) -> Response {
//!         Response::new(self.0.clone().into())
//!     }
//! }
//!
//! serve(Settings::default(), || Ok(Motto(std::fs::read_to_string("motto.txt")?)))?;
//! # Ok::<(), coldfork_master::Error>(())
//! ```

mod account;
mod admin;
mod bind;
mod cgroup;
mod child;
mod context;
mod daemon;
mod exhaustion;
mod file_watch;
mod generation;
mod keeper;
mod leftovers;
mod log;
mod log_level;
mod master;
mod memory_watch;
mod mode;
mod pid_file;
mod program;
mod promotion;
mod protocol;
mod refork_after;
mod resources;
mod roster;
mod service;
mod settings;
mod shorten;
mod sockets;
pub mod stats;
mod stop_signals;
mod supervision;
mod supervisor;
#[allow(unsafe_code)]
mod sys;
mod systemd;
mod title;
mod totals;

pub use bind::Bind;
pub use child::Child;
use coldfork_worker::{App, AppError};
#[doc(hidden)]
pub use context::MasterContext;
#[doc(hidden)]
pub use exhaustion::cannot_start;
#[doc(hidden)]
pub use generation::{assume_role, is_master, line_to_keeper};
pub use log_level::LogLevel;
pub use master::{Duty, Forked, Master, Vacancy};
pub use mode::Mode;
pub use program::own_command;
pub use promotion::{Promotion, no_refork, rule_out_reforks, ruled_out_by};
pub use protocol::Claim;
pub use refork_after::ReforkAfter;
pub use settings::{Derived, Exit, Settings};
#[doc(hidden)]
pub use stop_signals::stop_signals_received;

/// Why a server could not start. Its sources give the cause.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct Error(anyhow::Error);

/// Runs a prefork server, and returns when it has stopped.
///
/// The calling process becomes the supervisor, and never calls `load`. For each generation it runs
/// this program again, with the same arguments, and there `serve` calls `load` and forks the
/// workers. So whatever comes before `serve` runs once more for each reload: keep it short, and
/// start no threads in it.
pub fn serve<A: App>(
    settings: Settings,
    load: impl FnOnce() -> Result<A, AppError>,
) -> Result<(), Error> {
    match Master::begin(&settings) {
        Some(master) => service::run(master, load),
        None => supervise(settings),
    }
}

/// The supervisor's half of [`serve`]. A program with more to its life than an [`App`] has calls
/// this where [`Master::begin`] gives it no master.
pub fn supervise(settings: Settings) -> Result<(), Error> {
    supervisor::run(settings).map_err(|error| Error(protocol::Failure::of(&*error).into()))
}

/// In a master that cannot get as far as [`serve`], hands `error` to the supervisor's log and
/// never returns. In any other process, does nothing.
pub fn fail_if_master(error: &(dyn std::error::Error + 'static)) {
    if let Some(channel) = generation::supervisor_channel() {
        master::fail(&channel, error);
    }
}
