//! `--pid`: a file that holds the supervisor's pid for as long as it runs.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail};
use nix::fcntl::{Flock, FlockArg};

/// The lock tells a live server's file from one that a killed server left.
pub(crate) struct PidFile {
    path: PathBuf,
    _lock: Flock<File>,
}

impl PidFile {
    pub(crate) fn create(path: &Path) -> anyhow::Result<Self> {
        let create = || {
            let file =
                File::options().write(true).create(true).truncate(false).open(path).map_err(
                    |error| anyhow!("{error}\nhelp: its folder must exist and be writable"),
                )?;
            let held = fs::read_to_string(path).unwrap_or_else(|_| "not text".into());
            if !held.trim().bytes().all(|byte| byte.is_ascii_digit()) {
                bail!("it holds something other than a pid\nhelp: give --pid another file");
            }
            let Ok(mut lock) = Flock::lock(file, FlockArg::LockExclusiveNonblock) else {
                bail!("the server with pid {} holds it\nhelp: stop that one first", held.trim());
            };
            lock.set_len(0)?;
            lock.write_all(format!("{}\n", std::process::id()).as_bytes())?;
            Ok(Self { path: path.to_owned(), _lock: lock })
        };
        create().with_context(|| format!("cannot write the pid file {}", path.display()))
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // It may be a device, such as /dev/null.
        if self.path.is_file() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
