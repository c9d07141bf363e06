//! CPython's perf maps, which put the names of Python functions in the stacks.

use std::io::Read;
use std::process::Command;

use coldfork_probe::{Profile, is_running};

/// CPython has read it since 3.12. Other programs, and older versions, ignore it.
const SWITCH: &str = "PYTHONPERFSUPPORT";

/// Turns the maps on, unless the user has made a choice. Returns whether it did.
pub(super) fn turn_on(command: &mut Command) -> bool {
    let is_option = |word: &std::ffi::OsStr| word == "perf" || word == "-Xperf";
    let is_chosen = std::env::var_os(SWITCH).is_some() || command.get_args().any(is_option);
    if !is_chosen {
        command.env(SWITCH, "1");
    }
    !is_chosen
}

/// Removes the maps that CPython wrote for processes which have ended: nothing else would.
pub(super) fn remove(profile: &Profile) {
    for process in profile.processes.iter().filter(|process| !is_running(process.pid)) {
        let path = format!("/tmp/perf-{}.map", process.pid);
        let mut start = Vec::new();
        let is_pythons = std::fs::symlink_metadata(&path).is_ok_and(|found| found.is_file())
            && std::fs::File::open(&path)
                .and_then(|it| it.take(64).read_to_end(&mut start))
                .is_ok()
            // A child's is empty if it ran only the functions that its parent had run.
            && (start.is_empty() || String::from_utf8_lossy(&start).contains(" py::"));
        if is_pythons {
            // Another user's cannot be removed, and does no harm.
            let _ = std::fs::remove_file(path);
        }
    }
}
