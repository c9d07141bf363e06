//! A fork-aware prefork server runtime.
//!
//! Implement [`App`] and hand its loader to [`run`]. The app is loaded once, in a master, and every
//! worker inherits it. Your program gets the flags, signals, reloads, limits and metrics of
//! `coldfork serve`.
//!
//! ```no_run
//! use coldfork::{App, Peer, Request, Response};
//!
//! struct Motto(String);
//!
//! impl App for Motto {
//!     async fn handle(&self, _: Request, _: &Peer) -> Response {
//!         Response::new(self.0.clone().into())
//!     }
//! }
//!
//! fn main() -> std::process::ExitCode {
//!     coldfork::run(|| Ok(Motto(std::fs::read_to_string("motto.txt")?)))
//! }
//! ```
//!
//! An app whose objects form a graph can keep them in the managed [`heap`], and freeze it before
//! the fork. `examples/` has one.
//!
//! # Flags of your own
//!
//! Flatten [`Settings`] into a `clap` parser, and call [`serve`]. Only [`run`] reads `COLDFORK_*`
//! variables and `--config`.
//!
//! ```no_run
//! # use coldfork::{App, Peer, Request, Response};
//! # struct Motto(String);
//! # impl App for Motto {
//! #     async fn handle(&self, _: Request, _: &Peer) -> Response {
//! #         Response::new(self.0.clone().into())
//! #     }
//! # }
//! use clap::Parser;
//!
//! #[derive(Parser)]
//! struct Flags {
//!     /// The file that holds the motto
//!     #[arg(long)]
//!     motto: std::path::PathBuf,
//!     #[command(flatten)]
//!     settings: coldfork::Settings,
//! }
//!
//! fn main() -> Result<(), coldfork::Error> {
//!     let Flags { motto, settings } = Flags::parse();
//!     coldfork::serve(settings, || Ok(Motto(std::fs::read_to_string(motto)?)))
//! }
//! ```

#[cfg(doctest)]
#[doc = include_str!("../docs/rust.md")]
struct Manual;

#[doc(hidden)]
pub mod cli;

use std::process::ExitCode;

pub use coldfork_heap as heap;
pub use coldfork_master::{Bind, Error, Exit, LogLevel, ReforkAfter, Settings, no_refork, serve};
pub use coldfork_worker::{
    AccessTemplate, App, AppError, Body, BodyError, CertReqs, CollectorStats, HttpOptions,
    Identity, Limits, LogFormat, Peer, Proxied, Proxies, ProxyProtocol, RawTarget, Request,
    RequestBody, Response, ResponseHeader, Scheme, TlsFiles, Upgraded, http,
};
// Like `cli`, it is for the Python package: no documented item takes one.
#[doc(hidden)]
pub use coldfork_master::Mode;

/// A whole `main` for a service: reads [`Settings`] from flags, `COLDFORK_*` variables and
/// `--config`, calls [`serve`], and prints any error.
///
/// Call it from a plain `fn main`, not under `#[tokio::main]`: a runtime does not survive a fork,
/// so each worker builds its own.
pub fn run<A: App>(load: impl FnOnce() -> Result<A, AppError>) -> ExitCode {
    cli::main_of_service(|settings| Ok(serve(settings, load)?)).into()
}
