//! Passing a request that the app has not begun to a worker that can begin it sooner.
//!
//! A kept-alive connection ties its requests to one worker, even while that worker's app is stuck.
//! If the app runs on threads of its own, the worker's thread still runs, and can act as a proxy.
//! Unlike passing the descriptor, that works under TLS and HTTP/2, and the client notices nothing.
//!
//! ```text
//! client ─▶ origin: limits, counts, logs ─ Siblings::relay ─▶ inbox ─▶ the sibling's App
//! ```
//!
//! The app decides which request goes, and when. Each worker that
//! [takes relayed requests](crate::App::takes_relayed) has an abstract unix socket, whose name is
//! on the scoreboard. Any process can reach such a socket, so each end asks the kernel who the
//! other is, and goes on only with a worker on the scoreboard.
//!
//! A request is never run twice. The sibling says that it has taken one before its app sees it, and
//! from then on the origin keeps away from it, unless the app answers with [`GivenBack`].

pub(crate) mod inbox;
mod origin;
mod packet;

pub use inbox::{GivenBack, Relayed};
pub use origin::{Outcome, RelayedBody, Sibling, Siblings};

pub use crate::scoreboard::since_boot as now;
