//! What a drained worker still holds that a fork cannot carry.
//!
//! A thread does not exist in a child, and all children share an open descriptor: its offset, its
//! locks, and whatever comes back over it.

use std::collections::BTreeMap;
use std::os::fd::{OwnedFd, RawFd};
use std::os::unix::fs::FileTypeExt;
use std::time::{Duration, Instant};
use std::{fs, io};

use nix::fcntl::OFlag;
use socket2::{SockAddr, SockRef, Type};

use crate::sys;

/// How long a thread that has been told to end may take to do so.
const THREAD_EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// The names of this process's other threads.
pub(crate) fn other_threads() -> Vec<String> {
    let own = nix::unistd::gettid().to_string();
    let threads = fs::read_dir("/proc/self/task").into_iter().flatten().flatten();
    (threads.filter(|thread| thread.file_name() != *own))
        .filter_map(|thread| fs::read_to_string(thread.path().join("comm")).ok())
        .map(|name| name.trim_end().to_owned())
        .collect()
}

/// The other threads that do not end within a moment, each as a phrase.
pub(crate) fn lasting_threads() -> Vec<String> {
    let began = Instant::now();
    while !other_threads().is_empty() && began.elapsed() < THREAD_EXIT_TIMEOUT {
        std::thread::sleep(Duration::from_millis(5));
    }
    other_threads().iter().map(|name| format!("the thread {name:?}")).collect()
}

/// A process's open descriptors, with the kernel's name for what each refers to.
pub(crate) struct Descriptors(BTreeMap<RawFd, String>);

impl Descriptors {
    pub(crate) fn open_now() -> io::Result<Self> {
        // Listed first and read afterwards, so that the listing's own descriptor is left out.
        let entries: Vec<_> =
            fs::read_dir("/proc/self/fd")?.flatten().map(|it| it.path()).collect();
        let named = entries.iter().filter_map(|path| {
            let name = fs::read_link(path).ok()?.to_string_lossy().into_owned();
            Some((path.file_name()?.to_str()?.parse().ok()?, name))
        });
        Ok(Self(named.collect()))
    }

    /// What has been opened since, apart from the `harmless`, that workers cannot share. Each is a phrase.
    pub(crate) fn unshareable_since(&self, harmless: &[RawFd]) -> io::Result<Vec<String>> {
        let mut found = Vec::new();
        for (&fd, name) in Self::open_now()?.0.iter().filter(|(fd, _)| !harmless.contains(fd)) {
            let before = self.0.get(&fd);
            let description = if let Some(kind) = name.strip_prefix("anon_inode:") {
                // These all have one inode, so only the descriptor tells them apart.
                (before != Some(name))
                    .then(|| format!("an {} descriptor", kind.trim_matches(['[', ']'])))
            } else if self.0.values().any(|inherited| inherited == name) {
                None
            } else if name.starts_with("socket:") {
                describe_socket(&sys::duplicate(fd)?)?
            } else {
                describe_file(fd, name)?
            };
            found.extend(description.filter(|description| !found.contains(description)));
        }
        Ok(found)
    }
}

fn describe_socket(fd: &OwnedFd) -> io::Result<Option<String>> {
    let socket = SockRef::from(fd);
    if socket.r#type()? == Type::DGRAM {
        return Ok(None);
    }
    let show = |address: SockAddr| {
        let path = || address.as_pathname().map(|path| path.display().to_string());
        address.as_socket().map(|address| address.to_string()).or_else(path)
    };
    Ok(Some(match (socket.peer_addr().map(show), socket.local_addr().ok().and_then(show)) {
        (Ok(Some(peer)), _) => format!("a connection to {peer}"),
        (Ok(None), _) => "a connection over a local socket".into(),
        (Err(_), Some(own)) => format!("a socket at {own}"),
        (Err(_), None) => "a socket".into(),
    }))
}

fn describe_file(fd: RawFd, name: &str) -> io::Result<Option<String>> {
    let kind = fs::metadata(format!("/proc/self/fd/{fd}"))?.file_type();
    if !kind.is_file() {
        return Ok(kind.is_fifo().then(|| "a pipe".into()));
    }
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{fd}"))?;
    let field = |name| info.lines().find_map(|line| line.strip_prefix(name));
    let flags = field("flags:").and_then(|octal| i32::from_str_radix(octal.trim(), 8).ok());
    let flags = OFlag::from_bits_retain(flags.ok_or(io::ErrorKind::InvalidData)?);
    Ok(match field("lock:") {
        Some(_) => Some(format!("a lock on {name}")),
        None => (!flags.contains(OFlag::O_APPEND)).then(|| format!("the open file {name}")),
    })
}
