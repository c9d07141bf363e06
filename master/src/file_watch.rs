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

use glob::{MatchOptions, Pattern};

use crate::Settings;

const INTERVAL: Duration = Duration::from_millis(250);
/// The most entries that one scan looks at, in case the server was started in `/` or a home.
const MAX_ENTRIES: usize = 100_000;

/// Each file's inode, size and time of modification.
type Snapshot = BTreeMap<PathBuf, (u64, u64, i64, i64)>;

/// What to watch.
#[derive(Clone, PartialEq)]
struct Scope {
    /// Each is a pattern for files, or for folders whose Python files count.
    paths: Vec<PathBuf>,
    ignored: Vec<Pattern>,
}

impl Scope {
    /// Whether a pattern matches the end of `path`, or of a folder that leads to it from here.
    fn ignores(&self, path: &Path, here: &Path) -> bool {
        if self.ignored.is_empty() {
            return false;
        }
        let whole = here.join(path);
        let mut ends = whole.ancestors().take_while(|it| !here.starts_with(it)).flat_map(|place| {
            place.ancestors().filter_map(move |start| place.strip_prefix(start).ok()).chain([place])
        });
        let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
        ends.any(|end| self.ignored.iter().any(|it| it.matches_path_with(end, options)))
    }
}

/// To drop it ends the thread.
pub(crate) struct FileWatch {
    scope: Scope,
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
        let ignored = settings.reload_ignore.iter();
        let ignored =
            ignored.map(|it| Pattern::new(it.trim_start_matches("./").trim_end_matches('/')));
        let scope =
            Scope { paths, ignored: ignored.collect::<Result<_, _>>().map_err(io::Error::other)? };
        if !settings.reload {
            *watch = None;
        } else if watch.as_ref().is_none_or(|watch| watch.scope != scope) {
            *watch = Some(Self::start(scope, changed)?);
        }
        Ok(())
    }

    fn start(scope: Scope, changed: impl Fn(&Path) + Send + 'static) -> io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let (mut known, is_whole) = scan(&scope);
        if !is_whole {
            let help = "start the server in the app's own folder, or give it with --chdir";
            tracing::warn!(help, "--reload watches only the first {MAX_ENTRIES} files");
        }
        let watch = Self { scope: scope.clone(), _stop: stop };
        crate::exhaustion::spawn("file watch", move || {
            let mut wait = INTERVAL;
            while stopped.recv_timeout(wait) == Err(RecvTimeoutError::Timeout) {
                let began = Instant::now();
                let (found, _) = scan(&scope);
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

/// Also returns whether all were seen.
fn scan(scope: &Scope) -> (Snapshot, bool) {
    let here = std::env::current_dir().unwrap_or_default();
    let (mut snapshot, mut folders) = (Snapshot::new(), Vec::new());
    let mut note = |path: PathBuf| {
        if !scope.ignores(&path, &here)
            && let Ok(file) = path.metadata()
        {
            snapshot.insert(path, (file.ino(), file.size(), file.mtime(), file.mtime_nsec()));
        }
    };
    for path in scope.paths.iter().flat_map(|pattern| expand(pattern)) {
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
                let is_wanted = holds_own_code(&path) && !scope.ignores(&path, &here);
                folders.extend(is_wanted.then_some(path));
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
        let ignored = ["made/f.py", "pkg/made/g.html", "pkg/test_h.py"];
        for file in watched.iter().chain(&others).chain(&ignored).map(|name| root.path().join(name))
        {
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, "").unwrap();
        }
        let (found, _) = scan(&Scope {
            paths: vec![root.path().into(), root.path().join("**/*.html")],
            ignored: ["made", "pkg/test_*"].map(|it| it.parse().unwrap()).into(),
        });
        assert_eq!(Vec::from_iter(found.into_keys()), watched.map(|name| root.path().join(name)));
    }
}
