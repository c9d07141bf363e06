//! `--reload`: a thread of the supervisor that looks for changed files.
//!
//! It polls, because inotify sees no change that is made outside a container or over a network,
//! which is where code is often mounted from in development.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::{Duration, Instant};
use std::{fs, io};

use crate::Settings;

const INTERVAL: Duration = Duration::from_millis(250);
/// The most entries that one scan looks at, in case the server was started in `/` or a home.
const MAX_ENTRIES: usize = 100_000;

/// Each file's inode, size and time of modification.
type Snapshot = BTreeMap<PathBuf, (u64, u64, i64, i64)>;

/// To drop it ends the thread.
pub(crate) struct FileWatch {
    paths: Vec<PathBuf>,
    _stop: Sender<()>,
}

impl FileWatch {
    /// Makes `watch` what `settings` ask for. It calls `changed` with a file that differs from when
    /// it began, or from the last call.
    pub(crate) fn update(
        watch: &mut Option<Self>,
        settings: &Settings,
        changed: impl Fn(&Path) + Send + 'static,
    ) -> io::Result<()> {
        let mut paths = [&settings.reload_extra_file[..], &settings.derived.sources].concat();
        if settings.derived.sources.is_empty() {
            paths.extend(std::env::current_exe());
        }
        if !settings.reload {
            *watch = None;
        } else if watch.as_ref().is_none_or(|watch| watch.paths != paths) {
            *watch = Some(Self::start(paths, changed)?);
        }
        Ok(())
    }

    fn start(paths: Vec<PathBuf>, changed: impl Fn(&Path) + Send + 'static) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let (mut known, is_whole) = scan(&paths);
        if !is_whole {
            let help = "start the server in the app's own folder, or give it with --chdir";
            tracing::warn!(help, "--reload watches only the first {MAX_ENTRIES} files");
        }
        let watch = Self { paths: paths.clone(), _stop: stop };
        std::thread::Builder::new().name("file watch".into()).spawn(move || {
            let mut wait = INTERVAL;
            while stopped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                let began = Instant::now();
                let (found, _) = scan(&paths);
                // A large tree gets a tenth of a CPU at most.
                wait = INTERVAL.max(10 * began.elapsed());
                let mut all = found.keys().chain(known.keys());
                if let Some(path) = all.find(|path| found.get(*path) != known.get(*path)) {
                    changed(path);
                }
                known = found;
            }
        })?;
        Ok(watch)
    }
}

/// Each of `paths` is a pattern for files, or for folders whose Python files count. Also returns
/// whether all were seen.
fn scan(paths: &[PathBuf]) -> (Snapshot, bool) {
    let (mut snapshot, mut folders) = (Snapshot::new(), Vec::new());
    let mut note = |path: PathBuf| {
        if let Ok(file) = path.metadata() {
            snapshot.insert(path, (file.ino(), file.size(), file.mtime(), file.mtime_nsec()));
        }
    };
    for path in paths.iter().flat_map(|pattern| expand(pattern)) {
        if path.is_dir() { folders.push(path) } else { note(path) }
    }
    let mut seen = 0;
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            seen += 1;
            if seen > MAX_ENTRIES {
                return (snapshot, false);
            }
            let path = entry.path();
            if entry.file_name().as_encoded_bytes().starts_with(b".") {
                continue;
            } else if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                folders.extend(holds_own_code(&path).then_some(path));
            } else if path.extension().is_some_and(|extension| extension == "py") {
                note(path);
            }
        }
    }
    (snapshot, true)
}

fn expand(pattern: &Path) -> Vec<PathBuf> {
    match pattern.to_str().filter(|_| !pattern.exists()).map(glob::glob) {
        Some(Ok(matches)) => matches.flatten().take(MAX_ENTRIES).collect(),
        _ => vec![pattern.to_owned()],
    }
}

fn holds_own_code(folder: &Path) -> bool {
    let others = ["__pycache__", "node_modules", "site-packages", "dist-packages"];
    !others.iter().any(|name| folder.ends_with(name))
        && !["pyvenv.cfg", "CACHEDIR.TAG"].iter().any(|mark| folder.join(mark).exists())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_gives_its_own_python_files_and_a_pattern_its_matches() {
        let root = tempfile::tempdir().unwrap();
        let watched = ["a.py", "pages/a.html", "pkg/b.py"];
        let others = ["a.log", ".git/c.py", "env/pyvenv.cfg", "env/d.py", "node_modules/e.py"];
        for file in watched.iter().chain(&others).map(|name| root.path().join(name)) {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, "").unwrap();
        }
        let (found, _) = scan(&[root.path().into(), root.path().join("**/*.html")]);
        assert_eq!(Vec::from_iter(found.into_keys()), watched.map(|name| root.path().join(name)));
    }
}
