//! The verdict of a profile.

use std::collections::{BTreeMap, BTreeSet};

use coldfork_format::units::{self, bytes};

use super::data::{Process, Profile};
use super::imports;
use super::subject::Subject;
use crate::launch::{Launch, Worker};
use crate::verdict::{CURE_FOR_A_PARENT, Cause, Runtime, Verdict};
use crate::web_server::Imported;
use crate::{Serves, run_flags};

/// A worker that gains less has only its stack, its buffers and its libraries' data.
const ORDINARY: u64 = 4 << 20;

pub(super) fn of(profile: &Profile, subject: &Subject, serves: Serves) -> Verdict {
    let gained = |process: &Process| process.copied_bytes + process.new_bytes;
    let most = profile.processes.iter().map(gained).max().unwrap_or(0);
    // A master grows a little too, and would pull down the mean of its workers.
    let parents = BTreeSet::from_iter(profile.processes.iter().map(|it| it.parent));
    let counts = |it: &&Process| gained(it) > most / if parents.contains(&it.pid) { 2 } else { 10 };
    let growing = Vec::from_iter(profile.processes.iter().filter(counts));
    let name = if subject.is_served { "coldfork" } else { "" };
    let arguments = start_method(profile);
    let worker = Worker { name, arguments: &arguments, ..Worker::default() };
    let launch = Launch::of(&subject.command, worker, &subject.surroundings, serves);
    let mut diagnosis = Diagnosis { profile, subject, launch, growing };
    let (summary, cause) = match separately_loaded(profile).filter(|(_, each)| *each > most) {
        Some((count, each)) => {
            diagnosis.growing.clear();
            let summary = format!(
                "{count} processes were started afresh rather than forked, so they share nothing. \
                 Each touched {} of new memory.",
                bytes(each)
            );
            (summary, Cause::NotPreloaded)
        }
        None if most < ORDINARY => (little(profile, subject, most), Cause::None),
        None => (diagnosis.how_much(), diagnosis.cause()),
    };
    let cure = run_flags::keep(subject.run_flags.as_ref(), diagnosis.cure(cause));
    Verdict { summary, cure, cause }
}

struct Diagnosis<'a> {
    profile: &'a Profile,
    subject: &'a Subject,
    launch: Launch<'a>,
    /// The processes that the verdict is about.
    growing: Vec<&'a Process>,
}

impl Diagnosis<'_> {
    fn how_much(&self) -> String {
        let (copied, new) = (self.mean(|it| it.copied_bytes), self.mean(|it| it.new_bytes));
        let who = match self.growing[..] {
            [one] if self.is_parents() => format!("The parent, {} (pid {}),", one.name, one.pid),
            [one] => format!("One process, {} (pid {}),", one.name, one.pid),
            ref many => {
                format!("On average, each of {} processes", units::count(many.len() as u64))
            }
        };
        format!(
            "{who} gained {} of its own: {} copied from shared pages, and {} new.",
            bytes(copied + new),
            bytes(copied),
            bytes(new),
        )
    }

    fn mean(&self, of: fn(&Process) -> u64) -> u64 {
        self.growing.iter().map(|it| of(it)).sum::<u64>() / self.growing.len().max(1) as u64
    }

    /// Whether it is a parent alone that grew.
    fn is_parents(&self) -> bool {
        matches!(self.growing[..], [one] if self.profile.processes.iter().any(|it| it.parent == one.pid))
    }

    /// Whether the workers touched more new memory than their parent did while it loaded.
    fn outgrew_parent(&self) -> bool {
        let is_parent = |it: &&Process| self.growing.iter().any(|child| child.parent == it.pid);
        let parents = self.profile.processes.iter().filter(is_parent);
        let loaded = parents.map(|it| it.faults.first_touch * self.profile.page_bytes).max();
        loaded.is_none_or(|loaded| loaded < self.mean(|it| it.new_bytes))
    }

    fn cause(&self) -> Cause {
        // Ruby's servers load an app by `eval`, which leaves no name in a stack.
        let loads_late = ["puma", "unicorn"].iter().any(|server| self.launch.runs(server))
            && !self.launch.has("--preload")
            && self.subject.attached_to.is_none()
            && self.outgrew_parent();
        match leading_cause(self.profile) {
            Cause::NewMemory if loads_late => Cause::NotPreloaded,
            cause => cause,
        }
    }

    fn cure(&self, cause: Cause) -> String {
        let Self { profile, subject, launch, .. } = self;
        let pid = subject.attached_to.map_or("PID".to_owned(), |pid| pid.to_string());
        let inspect = format!("`coldfork inspect {pid}`");
        let is_python = profile.runtime == Runtime::CPython;
        let is_hidden_write = cause.has_cure_of(Cause::Collector);
        let usual = match is_python {
            true => launch.cure(cause),
            false => cause.cure(profile.runtime),
        };
        match cause {
            Cause::None if subject.attached_to.is_some() => format!(
                "A page is copied only once, so profile fresh workers under load. For what they \
                 hold already, run {inspect}."
            ),
            Cause::Unclear => format!(
                "To see how the copied pages differ from the parent's, run {inspect} while the \
                 workers are alive."
            ),
            Cause::Rewritten if self.is_parents() => CURE_FOR_A_PARENT.to_owned(),
            _ if is_hidden_write && subject.run_flags.is_some() => format!(
                "It already runs under `coldfork run`, so these objects are newer than the freeze, \
                 or are not plain data. To see which they are, run {inspect}."
            ),
            _ if is_hidden_write && subject.is_served => launch.cure(cause),
            Cause::ReferenceCounts => format!(
                "{usual} If that code also changes what it reads, {inspect} shows how much."
            ),
            Cause::NewMemory => {
                format!("{usual} A profile does not see what is freed again, and {inspect} does.")
            }
            Cause::NotPreloaded if is_python && self.imports_late() => {
                format!("{} {inspect} lists all the late imports.", self.preloading())
            }
            Cause::NotPreloaded if profile.runtime == Runtime::Ruby => {
                format!("{usual} If it is loaded by then, this is a cache or a leak.")
            }
            _ => usual,
        }
    }

    fn preloading(&self) -> String {
        let Self { profile, subject, launch, .. } = self;
        let modules = imports::largest(profile, &subject.command);
        if modules.is_empty() && !launch.is_web_server() {
            return format!(
                "Import those modules before the fork, and start it as `coldfork run -- {}`.",
                launch.command(&[])
            );
        }
        let has_django = profile.frames.iter().any(|it| it.contains("/django/"));
        let worker = Worker {
            late_imports: Some(&modules),
            large_imports: modules.iter().map(String::as_str).collect(),
            imported: Imported { has_django, ..Imported::default() },
            ..Worker::default()
        };
        launch.with(worker).cure(Cause::NotPreloaded)
    }

    /// Whether the parent has loaded the app, and the workers import more.
    fn imports_late(&self) -> bool {
        let is_unloaded = self.launch.is_gunicorn_without_preload() && self.outgrew_parent();
        !self.growing.is_empty() && !is_unloaded && !self.subject.is_served
    }
}

/// What a worker's arguments would show, if `multiprocessing` started it afresh.
fn start_method(profile: &Profile) -> Vec<String> {
    let is_spawned = profile.frames.iter().any(|it| it.starts_with("py::spawn_main:"));
    Vec::from_iter(is_spawned.then(|| "multiprocessing.spawn".to_owned()))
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
