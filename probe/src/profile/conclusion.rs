//! The verdict of a profile.

use std::collections::BTreeMap;

use coldfork_format::units::{self, bytes};

use super::data::{Process, Profile};
use crate::verdict::{Cause, Runtime, Verdict};

/// A worker that gains less has only its stack, its buffers and its libraries' data.
const ORDINARY: u64 = 4 << 20;

/// What was profiled.
pub(super) struct Subject {
    /// The words of its command line.
    pub(super) command: Vec<String>,
    /// Its pid, if it was running before the sampling began.
    pub(super) attached_to: Option<u32>,
}

pub(super) fn of(profile: &Profile, subject: &Subject) -> Verdict {
    let gained = |process: &Process| process.copied_bytes + process.new_bytes;
    let most = profile.processes.iter().map(gained).max().unwrap_or(0);
    let (summary, cause) = match separately_loaded(profile).filter(|(_, each)| *each > most) {
        Some((count, each)) => (
            format!(
                "{count} processes were started afresh rather than forked, so they share nothing. \
                 Each touched {} of new memory.",
                bytes(each)
            ),
            Cause::NotPreloaded,
        ),
        None if most < ORDINARY => (little(profile, subject, most), Cause::None),
        None => {
            let growing = profile.processes.iter().filter(|it| gained(it) > most / 10);
            (how_much(profile, &Vec::from_iter(growing)), leading_cause(profile))
        }
    };
    let mut verdict = Verdict::new(summary, cause, profile.runtime);
    verdict.cure = subject.cure(cause, profile.runtime);
    verdict
}

fn how_much(profile: &Profile, growing: &[&Process]) -> String {
    let mean = |of: fn(&Process) -> u64| {
        growing.iter().map(|it| of(it)).sum::<u64>() / growing.len() as u64
    };
    let (copied, new) = (mean(|it| it.copied_bytes), mean(|it| it.new_bytes));
    let is_parent = |pid| profile.processes.iter().any(|it| it.parent == pid);
    let who = match growing {
        [one] if is_parent(one.pid) => format!("The parent, {} (pid {}),", one.name, one.pid),
        [one] => format!("One process, {} (pid {}),", one.name, one.pid),
        many => format!("On average, each of {} processes", units::count(many.len() as u64)),
    };
    format!(
        "{who} gained {} of its own: {} copied from shared pages, and {} new.",
        bytes(copied + new),
        bytes(copied),
        bytes(new),
    )
}

fn little(profile: &Profile, subject: &Subject, most: u64) -> String {
    match subject.attached_to {
        Some(_) => format!("No process gained more than {} while it was sampled.", bytes(most)),
        None if profile.processes.len() < 2 => "It never forked, so it shared nothing.".to_owned(),
        None => format!("No process gained more than {} after a fork.", bytes(most)),
    }
}

/// The cause of half of the growth. The three that one freeze cures may make up that half together.
fn leading_cause(profile: &Profile) -> Cause {
    let mut by_cause = BTreeMap::<Cause, u64>::new();
    profile.growth.iter().for_each(|it| *by_cause.entry(it.cause).or_default() += it.bytes);
    let all: u64 = by_cause.values().sum();
    let alone = by_cause.keys().map(std::slice::from_ref);
    let together = [Cause::ReferenceCounts, Cause::Collector, Cause::Allocator];
    let size = |cause: &Cause| by_cause.get(cause).copied().unwrap_or(0);
    let mut groups = alone.chain([&together[..]]);
    let leading = groups.find(|causes| causes.iter().map(size).sum::<u64>() * 2 >= all);
    leading.and_then(|causes| causes.iter().copied().max_by_key(size)).unwrap_or(Cause::Unclear)
}

/// The most interpreters that one parent started with an exec, and the mean that each touched.
fn separately_loaded(profile: &Profile) -> Option<(usize, u64)> {
    let mut siblings = BTreeMap::<(u32, &str), Vec<u64>>::new();
    for process in profile.processes.iter().filter(|it| it.new_bytes == 0) {
        let touched = process.faults.first_touch * profile.page_bytes;
        if touched > 4 * ORDINARY && Runtime::among([&*process.name]) != Runtime::Other {
            siblings.entry((process.parent, &process.name)).or_default().push(touched);
        }
    }
    let sizes = siblings.into_values().max_by_key(Vec::len).filter(|sizes| sizes.len() > 1)?;
    Some((sizes.len(), sizes.iter().sum::<u64>() / sizes.len() as u64))
}

impl Subject {
    fn cure(&self, cause: Cause, runtime: Runtime) -> String {
        let inspect = match self.attached_to {
            Some(pid) => format!("`coldfork inspect {pid}`"),
            None => "`coldfork inspect PID`".to_owned(),
        };
        let is_frozen_away =
            matches!(cause, Cause::ReferenceCounts | Cause::Collector | Cause::Allocator);
        match cause {
            Cause::None if self.attached_to.is_some() => format!(
                "A page is copied only once, so profile fresh workers under load. For what they \
                 hold already, run {inspect}."
            ),
            Cause::Unclear => format!(
                "To see how the copied pages differ from the parent's, run {inspect} while the \
                 workers are alive."
            ),
            _ if is_frozen_away && self.runs("serve") => {
                "Serve it with `--mode immortal`, and load all that the workers share before the fork."
                    .to_owned()
            }
            _ if is_frozen_away && self.runs("run") => format!(
                "It already runs under `coldfork run`, so these objects escaped the freeze. To see \
                 which they are, run {inspect}."
            ),
            _ => {
                let command = shlex::try_join(self.command.iter().map(String::as_str));
                cause.cure(runtime, command.as_deref().unwrap_or("COMMAND"))
            }
        }
    }

    fn runs(&self, subcommand: &str) -> bool {
        self.command.windows(2).any(|it| it[0].ends_with("coldfork") && it[1] == subcommand)
    }
}
