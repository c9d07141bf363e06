//! Warnings about what loading an app left behind, and a fork cannot carry over.

use std::collections::BTreeSet;
use std::os::fd::RawFd;
use std::path::PathBuf;

use nix::sys::socket::{SockaddrStorage, getpeername, getsockname};
use pyo3::prelude::*;

/// The sockets that this process has open, each as its descriptor and the kernel's name for it.
pub(crate) struct Sockets(BTreeSet<(RawFd, PathBuf)>);

impl Sockets {
    pub(crate) fn open_now() -> Self {
        let socket = |entry: std::fs::DirEntry| {
            let name = std::fs::read_link(entry.path()).ok()?;
            let descriptor = entry.file_name().to_str()?.parse().ok()?;
            name.to_str()?.starts_with("socket:").then_some((descriptor, name))
        };
        let entries = std::fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
        Self(entries.filter_map(socket).collect())
    }
}

/// Warns of each socket that was not open `before`, and of Python's other threads.
pub(crate) fn warn(py: Python<'_>, before: &Sockets) -> PyResult<()> {
    for &(descriptor, _) in Sockets::open_now().0.difference(&before.0) {
        let socket = match getpeername::<SockaddrStorage>(descriptor) {
            Ok(peer) => format!("connected to {peer}"),
            Err(_) => getsockname::<SockaddrStorage>(descriptor)
                .map_or_else(|_| "unbound".to_owned(), |own| format!("bound to {own}")),
        };
        tracing::warn!(
            descriptor,
            socket,
            "the app left a socket open, and all workers will share it: \
             close it once the app has loaded, or open it in a --post-fork hook"
        );
    }
    let threads: Vec<String> =
        py.import("coldfork._master")?.call_method0("other_threads")?.extract()?;
    if !threads.is_empty() {
        tracing::warn!(
            threads = threads.join(", "),
            "the app left threads running, and no worker will have them: \
             start them in a --post-fork hook"
        );
    }
    Ok(())
}
