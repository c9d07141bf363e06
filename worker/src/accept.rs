//! Takes connections from one listening socket.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::rc::Rc;
use std::time::{Duration, Instant};

use nix::libc::{self, SOCK_CLOEXEC, SOCK_NONBLOCK};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::SockAddr;

use crate::connection::Connection;
use crate::demand::Pace;
use crate::scoreboard::Availability;
use crate::socket::Socket;
use crate::state::WorkerState;
use crate::sys::{Watched, above_select};
use crate::turn::Turn;
use crate::{Peer, Refusal, Scheme, session, spawn};

/// How soon a worker looks again at a connection that it left to a peer.
const RECHECK: Duration = Duration::from_millis(1);
/// How soon a stuck worker looks whether it has come free.
const RECHECK_STUCK: Duration = Duration::from_millis(5);
/// How long a worker with no descriptor left waits, unless a connection closes first.
const STARVED: Duration = Duration::from_millis(100);
/// How often that is worth a line in the log.
const WARN_EVERY: Duration = Duration::from_secs(10);
/// The most queued connections that a worker takes as it begins to drain.
const LAST_CALL: usize = 4096;

pub(crate) struct Listener {
    watched: Watched,
    /// The local address of every connection, unless the socket listens on many.
    local: Option<SockAddr>,
    /// Leaked, once for a worker, so that a [`Peer`] can be copied.
    socket_path: Option<&'static Path>,
    worker: Rc<WorkerState>,
}

impl Listener {
    pub(crate) fn new(socket: OwnedFd, worker: Rc<WorkerState>) -> io::Result<Self> {
        let watched = Watched::new(socket)?;
        let socket = watched.socket();
        socket.set_nonblocking(true)?;
        let local = Some(socket.local_addr()?)
            .filter(|local| local.as_socket().is_none_or(|ip| !ip.ip().is_unspecified()));
        let path = local.as_ref().and_then(SockAddr::as_pathname);
        let socket_path = path.map(|path| &*Box::leak(Box::from(path)));
        Ok(Self { watched, local, socket_path, worker })
    }

    pub(crate) async fn accept_until_drain(self) {
        tokio::select! {
            Err(error) = self.accept_in_turn() => tracing::error!(%error, "a listener failed"),
            () = self.worker.drain.began() => {}
        }
        // If the whole server stops, no one else will come for those that have connected.
        for _ in 0..LAST_CALL {
            if self.accept().is_err_and(|error| !concerns_one_connection(&error)) {
                break;
            }
        }
    }

    async fn accept_in_turn(&self) -> io::Result<()> {
        let (mut turn, mut pace) = (Turn::default(), Pace::new());
        let mut warned: Option<Instant> = None;
        loop {
            let mut ready = self.watched.readable().await?;
            self.worker.show_availability();
            if self.worker.is_stuck() {
                self.pause(RECHECK_STUCK).await;
                continue;
            }
            if !(pace.allows(&self.worker) && turn.is_ours(&self.worker)) {
                if self.has_backlog() {
                    self.pause(pace.put_off().max(RECHECK)).await;
                } else {
                    turn.pass();
                    pace.pass();
                    ready.clear_ready();
                }
                continue;
            }
            match self.accept() {
                Ok(()) => {
                    pace.count();
                    // An `accept` makes a socket even to find that no one waits.
                    if !self.has_backlog() {
                        ready.clear_ready();
                    }
                    // Those already open get their share of the thread.
                    tokio::task::coop::consume_budget().await;
                }
                Err(error) if error.kind() == ErrorKind::WouldBlock => ready.clear_ready(),
                Err(error) if concerns_one_connection(&error) => {}
                // `accept` wants a free descriptor even to find that no one waits.
                Err(_) if !self.has_backlog() => ready.clear_ready(),
                Err(error) => {
                    self.worker.slot.count_refusal(Refusal::Descriptors);
                    self.worker.slot.show(Availability::Absent);
                    if warned.is_none_or(|last| last.elapsed() > WARN_EVERY) {
                        warned = Some(Instant::now());
                        tracing::warn!(
                            %error,
                            help = "raise `ulimit -n` or lower --max-connections",
                            "cannot accept, so clients wait"
                        );
                    }
                    self.pause(STARVED).await;
                }
            }
        }
    }

    /// Waits for `time`, or less if one of this worker's connections closes.
    async fn pause(&self, time: Duration) {
        let _counted = self.worker.pauses.clone();
        let _ = tokio::time::timeout(time, self.worker.connection_closed.notified()).await;
    }

    fn has_backlog(&self) -> bool {
        poll(
            &mut [PollFd::new(self.watched.socket().as_fd(), PollFlags::POLLIN)],
            PollTimeout::ZERO,
        ) != Ok(0)
    }

    fn accept(&self) -> io::Result<()> {
        let (socket, remote) = self.watched.socket().accept4(SOCK_CLOEXEC | SOCK_NONBLOCK)?;
        let local = match &self.local {
            Some(local) => local.as_socket(),
            None => socket.local_addr()?.as_socket(),
        };
        let scheme = if self.worker.tls.is_some() { Scheme::Https } else { Scheme::Http };
        let (remote, local) = (remote.as_socket().map(unmapped), local.map(unmapped));
        let socket = Socket::new(above_select(socket));
        let peer = Peer { remote, local, socket_path: self.socket_path, scheme, proxied: None };
        let connection = Connection::open(self.worker.clone(), peer);
        spawn(session::serve(connection, socket));
        Ok(())
    }
}

/// Linux's `accept` passes on an error that is pending on the new connection. The listener is well.
fn concerns_one_connection(error: &io::Error) -> bool {
    use libc::{ECONNABORTED, EHOSTDOWN, EHOSTUNREACH, ENETDOWN, ENETUNREACH, ENONET, EPROTO};
    matches!(
        error.raw_os_error(),
        Some(ECONNABORTED | EHOSTDOWN | EHOSTUNREACH | ENETDOWN | ENETUNREACH | ENONET | EPROTO)
    )
}

/// An IPv4 client of a dual-stack socket arrives as `::ffff:a.b.c.d`.
pub(crate) fn unmapped(mut address: std::net::SocketAddr) -> std::net::SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
