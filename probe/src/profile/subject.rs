//! What was profiled, as far as a cure needs to know.

use crate::launch::is_title;
use crate::run_flags::RunFlags;
use crate::web_server::Surroundings;
use crate::{cpython, proc};

#[derive(Default)]
pub(super) struct Subject {
    /// The words of its command, without a `coldfork run` that a cure would repeat. There are none
    /// if it has written a title over them, unless its interpreter remembers them.
    pub(super) command: Vec<String>,
    /// Its pid, if it was running before the sampling began.
    pub(super) attached_to: Option<u32>,
    pub(super) is_served: bool,
    /// `None` unless it is under `coldfork run`.
    pub(super) run_flags: Option<RunFlags>,
    pub(super) surroundings: Surroundings,
}

impl Subject {
    pub(super) fn launched(mut words: Vec<String>) -> Self {
        let runs = |name| words.windows(2).any(|it| it[0].ends_with("coldfork") && it[1] == name);
        let (is_served, is_under_run) = (runs("serve"), runs("run"));
        let dashes = words.iter().position(|word| word == "--").filter(|_| is_under_run);
        let command = words.split_off(dashes.map_or(0, |at| at + 1));
        let run_flags = is_under_run.then(|| RunFlags::among(&words));
        let surroundings = Surroundings::of(std::process::id());
        Self { command, attached_to: None, is_served, run_flags, surroundings }
    }

    pub(super) fn attached(pid: u32) -> Self {
        let words = proc::arguments(pid);
        let subject = match is_title(&words) {
            true => Self::behind_title(pid, &words[0]),
            false => Self::launched(words),
        };
        let (run_flags, surroundings) = (RunFlags::of(pid), Surroundings::of(pid));
        Self { attached_to: Some(pid), run_flags, surroundings, ..subject }
    }

    fn behind_title(pid: u32, title: &str) -> Self {
        let is_served = title.starts_with("coldfork: ");
        let command = match is_served {
            // coldfork's supervisor has no interpreter, but its master has the same command.
            true => proc::descendants(pid).into_iter().flatten().find_map(cpython::command),
            false => cpython::command(pid),
        };
        Self { command: command.unwrap_or_default(), is_served, ..Self::default() }
    }
}
