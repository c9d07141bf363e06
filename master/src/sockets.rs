//! The listening sockets, which outlive workers and masters.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt, chown};
use std::path::Path;
use std::sync::Arc;
use std::{fmt, fs};

use anyhow::{Context, anyhow, bail, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::account::Account;
use crate::protocol::MAX_LISTENERS;
use crate::{Bind, Settings, sys, systemd};

/// Open for as long as a generation that is not retired wants it.
#[derive(Debug)]
pub(crate) struct Listener {
    pub(crate) socket: Socket,
    bind: Bind,
    /// The inode of a unix socket's file, which a later server may have replaced.
    inode: Option<u64>,
}

/// The listeners that `settings` ask for. Those already `open` are used again, backlog and all.
pub(crate) fn listeners(
    settings: &Settings,
    mut open: Vec<Arc<Listener>>,
) -> anyhow::Result<Vec<Arc<Listener>>> {
    let mut binds = systemd::sockets();
    binds.retain(|bind| Some(bind) != settings.admin.as_ref());
    if binds.is_empty() {
        binds = settings.binds();
    }
    ensure!(binds.len() <= MAX_LISTENERS, "there are more than {MAX_LISTENERS} addresses to bind");
    let listen = |bind: &Bind| match open.iter().position(|listener| listener.bind == *bind) {
        Some(index) => Ok(open.remove(index)),
        None => {
            let listener = Listener::open(bind, settings).map_err(|error| {
                let kind = error.downcast_ref().map(|refused: &Refused| refused.0.kind());
                let mut old = open.iter().filter(|_| kind == Some(ErrorKind::AddrInUse));
                match old.find(|old| old.shares_a_port_with(bind)) {
                    Some(old) => anyhow!(
                        "cannot listen on {bind} while this server listens on {old}\n\
                         help: restart it to change the host and keep the port"
                    ),
                    None => error,
                }
            })?;
            tracing::info!(address = %listener, "listening");
            Ok(Arc::new(listener))
        }
    };
    binds.iter().map(listen).collect()
}

impl Listener {
    /// How many connections wait to be accepted. Of a unix socket it is known only whether any does.
    pub(crate) fn queued(&self) -> u64 {
        let socket = self.socket.as_fd();
        let is_readable = || poll(&mut [PollFd::new(socket, PollFlags::POLLIN)], 0u8) == Ok(1);
        sys::accept_queue(socket).map_or_else(|_| is_readable().into(), u64::from)
    }

    pub(crate) fn open(bind: &Bind, settings: &Settings) -> anyhow::Result<Self> {
        let open = || {
            let (socket, inode) = match bind {
                Bind::Tcp { host, port } => (tcp(host, *port, settings)?, None),
                Bind::Unix(path) => (unix(path, settings)?, Some(fs::metadata(path)?.ino())),
                Bind::Fd(fd) => (inherited(*fd, settings)?, None),
            };
            // Connections inherit it, which saves a system call for each.
            if socket.local_addr()?.as_socket().is_some() {
                socket.set_tcp_nodelay(true)?;
            }
            anyhow::Ok(Self { socket, bind: bind.clone(), inode })
        };
        open().with_context(|| format!("cannot listen on {bind}"))
    }

    fn shares_a_port_with(&self, bind: &Bind) -> bool {
        let own = self.socket.local_addr().ok().and_then(|local| local.as_socket());
        matches!((bind, own), (Bind::Tcp { port, .. }, Some(own)) if *port == own.port())
    }
}

fn tcp(host: &str, port: u16, settings: &Settings) -> anyhow::Result<Socket> {
    let addresses = (host, port).to_socket_addrs()?;
    let address = addresses.min_by_key(SocketAddr::is_ipv6).context("the name has no address")?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        // `[::]` takes IPv4 too, unless IPv4 has a bind of its own on this port.
        let is_ipv4_twin = |bind: &Bind| matches!(bind, Bind::Tcp { host, port: other } if *other == port && !host.contains(':'));
        socket.set_only_v6(settings.bind.iter().any(is_ipv4_twin))?;
    }
    let listening = socket.bind(&address.into()).and_then(|()| socket.listen(backlog(settings)));
    listening.map_err(Refused)?;
    Ok(socket)
}

/// Why the kernel would not give a TCP port.
#[derive(Debug, thiserror::Error)]
#[error("{0}\nhelp: {help}", help = self.help())]
struct Refused(io::Error);

impl Refused {
    fn help(&self) -> &'static str {
        match self.0.kind() {
            ErrorKind::AddrInUse => "stop what listens there, or choose another port",
            ErrorKind::PermissionDenied => "choose a port above 1023, or start as root with --user",
            _ => "choose an address that this machine has",
        }
    }
}

fn unix(path: &Path, settings: &Settings) -> anyhow::Result<Socket> {
    let address = SockAddr::unix(path)
        .map_err(|_| anyhow!("the path is longer than 107 bytes\nhelp: choose a shorter one"))?;
    if let Ok(file) = fs::symlink_metadata(path) {
        ensure!(
            file.file_type().is_socket(),
            "a file that is no socket is there\nhelp: move it away"
        );
        let client = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
        match client.connect(&address) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
            _ => bail!("another server listens there\nhelp: stop it, or choose another path"),
        }
    }
    let account = Account::look_up(settings)?;
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    (socket.bind(&address))
        .map_err(|error| anyhow!("{error}\nhelp: its folder must exist and be writable"))?;
    // No one can connect before `listen`, so the permissions come in time.
    fs::set_permissions(path, fs::Permissions::from_mode(settings.socket_mode))?;
    chown(path, account.user.map(u32::from), account.group.map(u32::from))?;
    socket.listen(backlog(settings))?;
    Ok(socket)
}

/// The kernel lowers it to `net.core.somaxconn`.
fn backlog(settings: &Settings) -> i32 {
    settings.backlog.try_into().unwrap_or(i32::MAX)
}

/// A socket that is only bound will do, as it does for gunicorn and uvicorn.
fn inherited(fd: i32, settings: &Settings) -> anyhow::Result<Socket> {
    let listens = |socket: &Socket| {
        let local = socket.local_addr()?;
        let is_bound = local.as_socket().map_or(!local.is_unnamed(), |local| local.port() != 0);
        if is_bound && !socket.is_listener()? {
            socket.listen(backlog(settings))?;
        }
        io::Result::Ok(socket.is_listener()? && socket.r#type()? == Type::STREAM)
    };
    let socket = sys::duplicate(fd).map(Socket::from);
    socket.ok().filter(|socket| listens(socket).unwrap_or(false)).context(
        "the descriptor is not a listening stream socket\n\
         help: the parent must bind it, and leave it open across exec",
    )
}

/// Where it really listens, with the port that the kernel chose.
impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let local = self.socket.local_addr().ok();
        if let Some(address) = local.as_ref().and_then(SockAddr::as_socket) {
            address.fmt(f)
        } else if let Some(path) = local.as_ref().and_then(SockAddr::as_pathname) {
            Bind::Unix(path.into()).fmt(f)
        } else {
            self.bind.fmt(f)
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Bind::Unix(path) = &self.bind
            && fs::symlink_metadata(path).is_ok_and(|file| Some(file.ino()) == self.inode)
        {
            let _ = fs::remove_file(path);
        }
    }
}
