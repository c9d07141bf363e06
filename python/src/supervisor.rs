//! Runs a Python app's supervisor without Python.
//!
//! The `coldfork` command starts in an interpreter, which the supervisor never uses and cannot
//! give back: most of its memory outlives `Py_Finalize`. So the process executes its own command
//! line again, with this library preloaded. The library's constructor then runs the supervisor,
//! and exits before the interpreter's `main` begins. The pid, the descriptors and the signals stay.
//!
//! Where that cannot be done, the supervisor runs beside the idle interpreter, and only costs more.

use std::convert::Infallible;
use std::env;
use std::ffi::{CStr, CString, OsStr, OsString};
use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;

use anyhow::ensure;
use coldfork::Settings;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::prctl;
use pyo3::prelude::*;
use serde::{Deserialize, Serialize};

/// Holds a [`Handover`], as JSON.
const HANDOVER: &str = "_COLDFORK_SUPERVISOR";
const PRELOAD: &str = "LD_PRELOAD";

/// What the process tells itself across the `exec`.
#[derive(Serialize, Deserialize)]
struct Handover {
    settings: Settings,
    /// What `pgrep` knows the process by. An `exec` would make that the interpreter's name.
    name: CString,
    /// The user's own `LD_PRELOAD`, which the masters must get as it was.
    preload: Option<OsString>,
    /// This library. `LD_PRELOAD` cannot hold a path with a space or a colon, so it names this.
    library: RawFd,
}

/// Becomes the supervisor, and returns only if it cannot leave the interpreter to do so.
pub(crate) fn leave_interpreter(settings: &Settings) {
    // If there is a handover, this is the second start, and the loader ignored `LD_PRELOAD`.
    if env::var_os(HANDOVER).is_some() {
        Handover::take();
    } else if is_own_command().unwrap_or(false) {
        let _ = start_again(settings);
    }
}

/// Another program that calls our `main` expects it to return.
fn is_own_command() -> PyResult<bool> {
    let script: PathBuf =
        Python::attach(|py| py.import("sys")?.getattr("argv")?.get_item(0)?.extract())?;
    Ok(script.ends_with("coldfork") || script.ends_with("coldfork/__main__.py"))
}

fn start_again(settings: &Settings) -> anyhow::Result<Infallible> {
    let library = open_this_library()?;
    fcntl(&library, FcntlArg::F_SETFD(FdFlag::empty()))?;
    let handover = Handover {
        settings: settings.clone(),
        // Not `prctl::get_name`, which writes through a shared reference, and fails once optimised.
        name: CString::new(fs::read("/proc/self/comm")?.trim_ascii_end())?,
        preload: env::var_os(PRELOAD),
        library: library.as_raw_fd(),
    };
    // First in the list, because the loader starts the libraries from the last.
    let mut preload = OsString::from(format!("/proc/self/fd/{} ", handover.library));
    preload.extend(handover.preload.as_deref());
    let mut command = coldfork_master::own_command(0)?;
    command.env(HANDOVER, serde_json::to_string(&handover)?).env(PRELOAD, preload);
    let error = command.exec();
    ignore_broken_pipes();
    Err(error.into())
}

impl Handover {
    /// Takes it out of the environment, and leaves the process as it was before the `exec`.
    fn take() -> Option<Self> {
        let handover: Self = serde_json::from_str(&env::var(HANDOVER).ok()?).ok()?;
        // SAFETY: the process has only just started, so no other thread reads the environment.
        unsafe {
            env::remove_var(HANDOVER);
            match &handover.preload {
                Some(theirs) => env::set_var(PRELOAD, theirs),
                None => env::remove_var(PRELOAD),
            }
        }
        let _ = nix::unistd::close(handover.library);
        let _ = prctl::set_name(&handover.name);
        ignore_broken_pipes();
        Some(handover)
    }
}

#[used]
#[unsafe(link_section = ".init_array")]
static AT_LOAD: extern "C" fn() = supervise_if_preloaded;

extern "C" fn supervise_if_preloaded() {
    // An `import` runs this too, under a lock of the loader's that other threads would wait for.
    // SAFETY: it reads a flag, and may be called before the interpreter starts.
    if unsafe { pyo3::ffi::Py_IsInitialized() } != 0 {
        return;
    }
    if let Some(Handover { settings, .. }) = Handover::take() {
        let outcome = coldfork_master::supervise(settings).map(|()| 0);
        std::process::exit(coldfork::cli::exit_status(outcome.map_err(Into::into)).into());
    }
}

fn open_this_library() -> anyhow::Result<File> {
    let mut found = MaybeUninit::<libc::Dl_info>::zeroed();
    // SAFETY: `dladdr` only writes to `found`, for which all zeroes is a value too.
    let found = unsafe {
        libc::dladdr((&raw const AT_LOAD).cast(), found.as_mut_ptr());
        found.assume_init()
    };
    ensure!(!found.dli_fname.is_null(), "the loader does not know this library");
    // SAFETY: it is the loader's own string, which lasts as long as the library is loaded.
    let path = OsStr::from_bytes(unsafe { CStr::from_ptr(found.dli_fname) }.to_bytes());
    Ok(File::open(path)?)
}

/// As Python and a Rust `main` both do at their start, and as `Command::exec` undoes.
fn ignore_broken_pipes() {
    // SAFETY: no handler is installed.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_IGN) };
}
