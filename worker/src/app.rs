//! What a service must provide to be run by a master and its workers.

use std::net::SocketAddr;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use crate::{AppError, Body, RequestBody};

/// A request, whose body arrives as it is read.
pub type Request = http::Request<RequestBody>;

/// A response, whose body may be streamed.
pub type Response = http::Response<Body>;

/// A service that is loaded once, in the master, and inherited by every worker.
///
/// Only [`handle`](App::handle) is required. The other methods are listed in the order of a
/// worker's life. A worker serves on one thread, so nothing here needs to be `Send`.
pub trait App: 'static {
    /// The mappings that hold the app's objects. Asked once, in the master, so that copied heap
    /// pages can be told from other copied pages. Empty means unknown.
    fn heap_pages(&self) -> Vec<Range<usize>> {
        Vec::new()
    }

    /// Runs in the master before each fork. What it writes is no longer shared with the workers
    /// that already run.
    fn before_fork(&mut self) -> Result<(), AppError> {
        Ok(())
    }

    /// Runs in the master after each fork, even one that failed.
    fn after_fork_in_master(&mut self) {}

    /// Runs in a new worker, before its tokio runtime exists. Open connections and start threads
    /// here.
    fn after_fork(&mut self, _worker: &Identity) -> Result<(), AppError> {
        Ok(())
    }

    /// Answers one request. A panic becomes a 500.
    fn handle(&self, request: Request, peer: &Peer) -> impl Future<Output = Response>;

    /// Whether an HTTP/1 client that closes its side of the connection counts as gone, so that its
    /// [`handle`](App::handle) or its response's body is dropped at once. By default it is still
    /// answered, and only a write finds out that it has left.
    fn cancels_on_close(&self) -> bool {
        false
    }

    /// What this worker's collector has done since the fork. Asked after every request, so it
    /// must be cheap.
    fn collector_stats(&self) -> CollectorStats {
        CollectorStats::default()
    }

    /// For an app that works on threads of its own: how long the slowest of them has made no
    /// progress. The worker's heartbeat lags by this much, so a stuck app meets `--timeout`.
    fn stalled_for(&self) -> Duration {
        Duration::ZERO
    }

    /// For the same kind of app: whether a new request would wait noticeably for a thread. The
    /// worker then leaves new connections to its peers, unless they are all busy too.
    fn is_busy(&self) -> bool {
        false
    }

    /// Whether a worker whose app is both stalled and busy leaves all new connections in the
    /// listener's queue, and closes the ones that it has.
    #[doc(hidden)]
    fn sheds_when_stuck(&self) -> bool {
        false
    }

    /// Whether this app passes waiting requests to its siblings, and takes theirs.
    #[doc(hidden)]
    fn takes_relayed(&self) -> bool {
        false
    }

    /// For such an app: how many workers it would take to begin all that have waited this long.
    #[doc(hidden)]
    fn workers_short(&self, _wait: Duration) -> usize {
        0
    }

    /// Whether it may still be at work on a request, though the connection has closed. A worker that
    /// lingers waits for that too.
    #[doc(hidden)]
    fn has_unfinished_calls(&self) -> bool {
        false
    }

    /// Runs once, when the worker has stopped accepting and `--graceful-timeout` begins. It leaves
    /// when its last connection has closed, so this is the time to end the responses that would
    /// otherwise never end. A refork waits for them instead, and does not call this.
    fn drain_began(&self) {}

    /// Runs in a worker that has drained. Flush here: the worker then leaves by `_exit`, and
    /// drops the app only under `--exit teardown`.
    fn at_exit(&mut self) {}

    /// Whether `--refork-after` may make a worker of this app a master. Its workers inherit all
    /// that it has cached, and each runs [`after_fork`](App::after_fork) on that copy.
    fn can_refork(&self) -> bool {
        false
    }

    /// Runs in a worker that has drained and is to become a master. End the threads and close the
    /// connections that it has opened, and drop what belongs to a request. If any remain, or this
    /// fails, the worker runs [`at_exit`](App::at_exit) and leaves.
    fn before_refork(&mut self) -> Result<(), AppError> {
        Ok(())
    }

    /// Runs next, once nothing stands in the way. Freeze the heap here, as the loader did.
    fn freeze_again(&mut self) -> Result<(), AppError> {
        Ok(())
    }
}

/// Who a new worker is.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Identity {
    /// Its number, from zero. A replacement takes the number of the worker that it replaces.
    pub worker: u32,
    /// The generation of its master, from one.
    pub generation: u32,
    /// Zero if its master loaded the app, or else the number of the refork that promoted it.
    pub refork: u32,
    /// Fresh randomness from the kernel, to reseed the generators that it inherited.
    pub seed: u64,
}

impl Identity {
    #[doc(hidden)]
    pub fn new(worker: u32, generation: u32, seed: u64) -> Self {
        Self { worker, generation, refork: 0, seed }
    }
}

/// A request's connection. Both of its addresses are `None` on a unix socket.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Peer {
    /// The client's address, which under `--proxy-protocol` is the one that the proxy names.
    pub remote: Option<SocketAddr>,
    /// The address that the client connected to.
    pub local: Option<SocketAddr>,
    /// The unix socket that the client connected to, if that has a path.
    pub socket_path: Option<&'static Path>,
    /// Whether the connection itself is encrypted, whatever a proxy's headers say.
    pub scheme: Scheme,
    /// Set if a header of the PROXY protocol has named the client.
    pub proxied: Option<Proxied>,
}

impl Peer {
    /// The other end of the socket: the client, or the proxy that has named it.
    pub fn sender(&self) -> Option<SocketAddr> {
        self.proxied.map_or(self.remote, |proxied| proxied.proxy)
    }
}

/// The way that a client has come, according to a header of the PROXY protocol.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Proxied {
    /// Where the header came from. `None` on a unix socket.
    pub proxy: Option<SocketAddr>,
    /// The proxy's address that the client connected to.
    pub destination: SocketAddr,
}

/// How a client has connected.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scheme {
    /// In the clear.
    #[default]
    Http,
    /// Over TLS.
    Https,
}

impl Scheme {
    /// `http` or `https`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
        }
    }
}

/// A collector's work in one worker. Start from `default()`, and set what is known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct CollectorStats {
    /// Collections of any generation.
    pub collections: u64,
    /// Those of them that included the oldest generation.
    pub full_collections: u64,
    /// The time spent in all of them.
    pub pause_total: Duration,
    /// The longest pause.
    pub pause_max: Duration,
}
