//! systemd's two protocols: `sd_listen_fds(3)` and `sd_notify(3)`.

use std::env;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};

use nix::time::{ClockId, clock_gettime};

use crate::Bind;

/// They are addressed to the supervisor, and are kept from the app.
pub(crate) const VARIABLES: [&str; 6] = [
    "LISTEN_PID",
    "LISTEN_FDS",
    "LISTEN_FDNAMES",
    "NOTIFY_SOCKET",
    "WATCHDOG_PID",
    "WATCHDOG_USEC",
];

const FIRST_FD: i32 = 3;

/// The sockets that this process was activated with.
pub(crate) fn sockets() -> Vec<Bind> {
    let count = number("LISTEN_FDS").filter(|_| number("LISTEN_PID") == Some(own_pid()));
    (FIRST_FD..).take(count.unwrap_or(0).min(1024) as usize).map(Bind::Fd).collect()
}

/// The service manager, if one listens.
pub(crate) struct Notifier {
    socket: Option<(UnixDatagram, SocketAddr)>,
    watchdog: Option<Duration>,
    last_ping: Option<Instant>,
}

impl Notifier {
    pub(crate) fn from_environment() -> Self {
        let socket = env::var_os("NOTIFY_SOCKET").and_then(|name| {
            let address = match name.as_bytes().strip_prefix(b"@") {
                Some(name) => SocketAddr::from_abstract_name(name),
                None => SocketAddr::from_pathname(&name),
            };
            let socket = UnixDatagram::unbound().ok()?;
            socket.set_write_timeout(Some(Duration::from_secs(1))).ok()?;
            Some((socket, address.ok()?))
        });
        let is_ours = number("WATCHDOG_PID").is_none_or(|pid| pid == own_pid());
        let watchdog = number("WATCHDOG_USEC").filter(|_| is_ours).map(Duration::from_micros);
        Self { socket, watchdog, last_ping: None }
    }

    /// Also ends a reload, even one that failed.
    pub(crate) fn ready(&self, status: &str) {
        self.send(&format!("READY=1\nSTATUS={}", status.replace('\n', " ")));
    }

    pub(crate) fn reloading(&self) {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
        self.send(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros()));
    }

    pub(crate) fn stopping(&self) {
        self.send("STOPPING=1");
    }

    /// Call it often. It pings three times in each of the watchdog's periods.
    pub(crate) fn keep_alive(&mut self) {
        let Some(period) = self.watchdog else { return };
        if self.last_ping.is_none_or(|last| last.elapsed() >= period / 3) {
            self.last_ping = Some(Instant::now());
            self.send("WATCHDOG=1");
        }
    }

    fn send(&self, message: &str) {
        if let Some((socket, address)) = &self.socket
            && let Err(error) = socket.send_to_addr(message.as_bytes(), address)
        {
            tracing::debug!(%error, "cannot notify systemd");
        }
    }
}

fn number(variable: &str) -> Option<u64> {
    env::var(variable).ok()?.parse().ok()
}

fn own_pid() -> u64 {
    std::process::id().into()
}
