//! What a master knows of its server, for a host whose hooks ask.

use std::fs::File;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use coldfork_worker::AccessLog;
use socket2::SockRef;

use crate::log::Log;
use crate::{Bind, Settings};

/// A fork of the keeper replaces the one that it has inherited.
static CONTEXT: RwLock<Option<&MasterContext>> = RwLock::new(None);

/// A master's view of its server. Its workers inherit it.
pub struct MasterContext {
    /// From one.
    pub generation: u32,
    /// The process that takes the server's signals.
    pub supervisor_pid: u32,
    /// Where the server listens, with the ports that the kernel chose. Each descriptor is closed
    /// when its process stops listening.
    pub listeners: Vec<(Bind, RawFd)>,
    notes: Mutex<Option<File>>,
    log: Arc<Log>,
    host_logs_requests: AtomicBool,
}

impl MasterContext {
    /// `None` before the load begins, and in the supervisor.
    pub fn get() -> Option<&'static Self> {
        *CONTEXT.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(crate) fn set(generation: u32, listeners: &[OwnedFd], notes: OwnedFd, log: Arc<Log>) {
        let context = Box::new(Self {
            generation,
            supervisor_pid: std::os::unix::process::parent_id(),
            listeners: listeners
                .iter()
                .filter_map(|fd| Some((address(fd)?, fd.as_raw_fd())))
                .collect(),
            notes: Mutex::new(Some(notes.into())),
            log,
            host_logs_requests: AtomicBool::new(false),
        });
        *CONTEXT.write().unwrap_or_else(PoisonError::into_inner) = Some(Box::leak(context));
    }

    /// A file in memory that all masters of a server share, for whatever the host has to tell the
    /// next one. It is closed after the load, unless the load has taken it.
    pub fn take_notes(&self) -> Option<File> {
        self.notes.lock().ok()?.take()
    }

    /// From now on, workers log only refusals and upgrades, and leave the rest to
    /// [`log_request`](Self::log_request).
    pub fn take_over_access_log(&self) {
        self.host_logs_requests.store(true, Ordering::Relaxed);
    }

    /// Appends `line` to the access log, if there is one.
    pub fn log_request(&self, line: &str) {
        let line = crate::shorten::shorten(line, crate::protocol::MAX_PACKET / 2);
        self.log.send_access(format!("{line}\n").as_bytes());
    }

    /// The access log that a new worker writes itself, if any.
    pub(crate) fn access_log(settings: &Settings, log: Arc<Log>) -> Option<AccessLog> {
        settings.access_logfile.as_ref()?;
        // A host that loads its app in each worker takes over only after this.
        let host_logs =
            || Self::get().is_some_and(|it| it.host_logs_requests.load(Ordering::Relaxed));
        let access_log = AccessLog::new(settings.log_format, move |lines| log.send_access(lines));
        Some(access_log.with_template(settings.access_logformat.clone()).beside_app(host_logs))
    }
}

fn address(listener: &OwnedFd) -> Option<Bind> {
    let address = SockRef::from(listener).local_addr().ok()?;
    let tcp =
        address.as_socket().map(|at| Bind::Tcp { host: at.ip().to_string(), port: at.port() });
    tcp.or_else(|| Some(Bind::Unix(address.as_pathname()?.into())))
}
