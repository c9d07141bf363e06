//! What to say when the system has no descriptor, process or thread left to give.

use std::error::Error;
use std::io;
use std::thread::JoinHandle;

use nix::errno::Errno;

/// The error of an attempt to start a process or a thread. Linux counts the two as one.
pub fn cannot_start(what: &str, error: io::Error) -> io::Error {
    let help = match error.raw_os_error() {
        Some(libc::EAGAIN) => {
            "\nhelp: raise `ulimit -u` or the cgroup's pids.max (systemd's TasksMax), or run fewer workers"
        }
        _ => advice(&error).unwrap_or_default(),
    };
    io::Error::new(error.kind(), format!("cannot start {what}: {error}{help}"))
}

pub(crate) fn spawn<T: Send + 'static>(
    name: &str,
    body: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let spawned = std::thread::Builder::new().name(name.into()).spawn(body);
    spawned.map_err(|error| cannot_start(&format!("the {name} thread"), error))
}

/// The line to add to `error`, if it is for want of a descriptor. Nearly any call can fail so.
pub(crate) fn advice(error: &dyn Error) -> Option<&'static str> {
    // By its text, since it may have come through Python or through a type that hides it.
    let text = error.to_string();
    let is_unexplained = text.contains(Errno::EMFILE.desc()) && !text.contains("help: ");
    let help = "\nhelp: raise `ulimit -Hn` (systemd's LimitNOFILE), or the sysctl fs.file-max";
    is_unexplained.then_some(help)
}
