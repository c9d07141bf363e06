//! From the figures to a verdict, which claims no more than they show.

use coldfork_format::units::bytes;

use super::process::{Process, sum};
use super::server::Server;
use super::workers::Workers;
use crate::cpython::{Python, Share};
use crate::launch::{Launch, Worker, is_title};
use crate::verdict::CURE_FOR_A_PARENT;
use crate::{Cause, Runtime, Serves, Verdict, run_flags};

const MIB: u64 = 1 << 20;

pub(super) fn verdict(processes: &[Process], server: &Server, serves: Serves) -> Verdict {
    let mut verdict = of_workers(processes, server, serves);
    server.explain(processes, &mut verdict);
    verdict
}

fn of_workers(processes: &[Process], server: &Server, serves: Serves) -> Verdict {
    let Some(workers) = Workers::of(processes) else { return without_workers(processes) };
    let (worker, root) = (workers.largest(), processes[0].pid);
    let ancestors = std::iter::successors(Some(worker), |it| workers.parent_of(it)).take(64);
    let ancestors = ancestors.take_while(|it| it.runtime == worker.runtime);
    // coldfork's supervisor has a title and no heap, but its master has the same command.
    let starter = ancestors.filter(|it| !is_title(&it.arguments)).last().unwrap_or(worker);
    let known = Worker {
        name: &worker.name,
        arguments: &worker.arguments,
        late_imports: worker.python.as_ref().map(|it| &*it.late_imports),
        large_imports: worker.python.iter().flat_map(Python::large_imports).collect(),
        imported: worker.python.as_ref().map(|it| it.imported).unwrap_or_default(),
        has_parents_socket: worker.has_parents_socket,
        cannot_refork: server.last_refork.is_some()
            || worker.mappings.iter().any(|it| it.name.starts_with("_gevent_")),
        has_fork_point: server.fork_point.is_some(),
    };
    let launch = Launch::of(&starter.arguments, known, &starter.surroundings, serves);
    let verdict = Diagnosis { launch, runtime: worker.runtime, root, workers }.verdict();
    Verdict { cure: run_flags::keep(starter.run_flags.as_ref(), verdict.cure), ..verdict }
}

fn without_workers(processes: &[Process]) -> Verdict {
    let is_known = processes.iter().all(|it| it.pages.copied_bytes.is_some());
    let held = sum(processes.iter().map(|it| it.pages.private_bytes))
        .map(|it| format!("The tree holds {} of its own. ", bytes(it)));
    let (cause, summary, cure) = match is_known {
        true => (
            Cause::None,
            "Nothing is copied: no process here was forked without an exec.",
            "There is no sharing to save. To see whether it grows, add `--watch`.",
        ),
        false => (
            Cause::Unclear,
            "No process here could be compared with its parent.",
            "The notes below say why, and what would allow it.",
        ),
    };
    Verdict { summary: held.unwrap_or_default() + summary, cure: cure.to_owned(), cause }
}

fn is_mostly_bytecode(heap: &Python) -> bool {
    heap.types.iter().max_by_key(|it| it.copied_bytes).is_some_and(|it| it.name == "code")
}

struct Diagnosis<'a> {
    workers: Workers<'a>,
    launch: Launch<'a>,
    runtime: Runtime,
    root: u32,
}

impl Diagnosis<'_> {
    fn verdict(&self) -> Verdict {
        if let Some(verdict) = self.parents_own_writes() {
            return verdict;
        }
        let mut verdict = if self.is_ordinary() {
            self.of(Cause::None, String::new())
        } else if self.workers.heaps().next().is_some() {
            self.by_objects()
        } else if self.workers.are_forked {
            self.by_pages()
        } else {
            self.of(Cause::NotPreloaded, String::new())
        };
        if verdict.cause == Cause::NotPreloaded && !self.launch.is_served() {
            verdict.cure += " What `--watch` shows to be growing is a cache or a leak instead.";
        }
        verdict.summary =
            format!("{} {}", self.amounts(), verdict.summary.trim_start()).trim_end().to_owned();
        verdict
    }

    fn of(&self, cause: Cause, summary: String) -> Verdict {
        let cure = match (cause, self.runtime) {
            (Cause::Unclear, _) => self.profiling(),
            (_, Runtime::CPython) => self.launch.cure(cause),
            _ => cause.cure(self.runtime),
        };
        Verdict { summary, cure, cause }
    }

    /// A page is copied only once, so workers that have copied theirs show nothing.
    fn profiling(&self) -> String {
        let root = self.root;
        format!(
            "To see which code writes, run `coldfork profile --pid {root}` while fresh workers take load."
        )
    }

    fn copied_and_new(&self) -> (u64, u64) {
        (self.workers.mean(|it| it.copied_bytes), self.workers.mean(|it| it.new_bytes))
    }

    /// What any worker needs: a stack, the data of its libraries, and room to serve.
    fn floor(&self) -> u64 {
        if matches!(self.runtime, Runtime::CPython | Runtime::Ruby) { 8 * MIB } else { 2 * MIB }
    }

    fn is_ordinary(&self) -> bool {
        let (copied, new) = self.copied_and_new();
        let beside_shared = (self.workers.mean(|it| it.shared_bytes) / 16).min(16 * MIB);
        copied.saturating_add(new) <= self.floor().max(beside_shared)
    }

    fn amounts(&self) -> String {
        let who = match (self.workers.heavy.len(), self.workers.all.len()) {
            (_, 1) => "The worker holds".to_owned(),
            (1, all) => format!("The largest of {all} workers holds"),
            (heavy, all) if heavy < all => {
                format!("Each of the {heavy} largest of {all} workers holds")
            }
            _ => "Each worker holds".to_owned(),
        };
        let (copied, new) = self.copied_and_new();
        let own = bytes(copied.saturating_add(new));
        match (self.is_ordinary(), self.workers.are_forked) {
            (true, _) => {
                let shared = bytes(self.workers.mean(|it| it.shared_bytes));
                format!("{who} {own} of its own, and shares {shared}.")
            }
            (_, false) => format!(
                "{who} {own} of its own. It was started anew, not forked, so it shares nothing \
                 that its parent loaded."
            ),
            _ if new > copied => {
                format!("{who} {own} of its own, and {} of that is new since the fork.", bytes(new))
            }
            _ => format!(
                "{who} {own} of its own, and {} of that is copied from the master.",
                bytes(copied)
            ),
        }
    }

    /// When a parent writes, it takes the copy and leaves the original to its children.
    fn parents_own_writes(&self) -> Option<Verdict> {
        let left = |it: &Process| it.left_by_parent_bytes.unwrap_or(0);
        let by_parent =
            |it: &Process| left(it).saturating_add(it.pages.parent_copied_bytes.unwrap_or(0));
        let child = *self.workers.all.iter().max_by_key(|it| by_parent(it))?;
        let by_workers =
            self.workers.all.iter().map(|it| Some(it.own_bytes().saturating_sub(left(it))));
        if by_parent(child) <= self.floor().max(sum(by_workers)?) {
            return None;
        }
        let (parent, amount) = (child.parent, bytes(by_parent(child)));
        let summary = format!(
            "The parent, {parent}, has itself written to {amount} since it forked, so that memory \
             is now held twice. Its children have copied little."
        );
        let has_collected = child.python.as_ref().is_some_and(|it| it.full_collections < Some(0));
        let read = self.leading(|_| true).filter(|_| left(child) > by_parent(child) / 2);
        let cause = match (self.runtime, read) {
            (_, Some((cause, _))) => cause,
            _ if has_collected => Cause::Collector,
            (Runtime::Other, _) => Cause::Rewritten,
            _ => Cause::Unclear,
        };
        let mut verdict = self.of(cause, summary);
        if cause == Cause::Rewritten {
            verdict.cure = CURE_FOR_A_PARENT.to_owned();
        }
        Some(verdict)
    }

    /// The cure that would save most among the `wanted` causes: its main cause, and its bytes.
    fn leading(&self, wanted: impl Fn(Cause) -> bool) -> Option<(Cause, u64)> {
        let causes = self.workers.causes();
        let cured_with = |cause: Cause| {
            let alike = causes.iter().filter(|(it, _)| it.has_cure_of(cause));
            alike.fold(0, |total: u64, (_, &bytes)| total.saturating_add(bytes))
        };
        let ranked = causes.iter().map(|(&cause, &bytes)| (cured_with(cause), bytes, cause));
        ranked.filter(|it| wanted(it.2)).max().map(|(bytes, _, cause)| (cause, bytes))
    }

    fn by_objects(&self) -> Verdict {
        let Some((cause, most)) = self.leading(|_| true) else { return self.by_pages() };
        if cause == Cause::Unclear {
            let mut verdict = self.by_pages();
            verdict.summary =
                format!("Most of it is outside Python's objects. {}", verdict.summary);
            return verdict;
        }
        let second = self.leading(|it| it != Cause::Unclear && !it.has_cure_of(cause));
        let second = second.filter(|&(_, bytes)| bytes > self.floor().max(most / 3));
        let aside = second
            .map(|(it, size)| format!("A second cause, {}, takes {}.", it.title(), bytes(size)));
        let mut verdict = self.of(cause, aside.unwrap_or_default());
        let collected = self.workers.causes().get(&Cause::Collector).copied().unwrap_or(0);
        let is_counts_or_holes = matches!(cause, Cause::ReferenceCounts | Cause::Allocator);
        if is_counts_or_holes && collected > most / 4 && self.launch.needs_run() {
            verdict.cure = format!(
                "Start it as `{}`. `gc.freeze()` would save at most {}.",
                self.launch.freezing(),
                bytes(collected)
            );
        }
        if cause == Cause::Rewritten && self.workers.heaps().all(is_mostly_bytecode) {
            verdict.summary +=
                " The largest part is bytecode, which Python specialises as it runs.";
            if !self.launch.is_served() {
                verdict.cure += " To warm an app up, have it serve a few requests as it loads.";
            }
        }
        let leader = self.workers.leaders(cause).into_iter().next();
        let is_warm =
            self.launch.is_served() && matches!(cause, Cause::NewMemory | Cause::Rewritten);
        let what = match leader.as_ref().map(|it| (&*it.name, it.bytes)) {
            Some((Share::UNATTRIBUTED, _)) if cause == Cause::NewMemory => {
                "garbage or an extension's own"
            }
            Some((Share::FREED, _)) if cause == Cause::NewMemory => {
                "freed space, which an allocator keeps for its next use"
            }
            Some((Share::NATIVE, _)) if cause == Cause::NewMemory => {
                "a C library's own, or large garbage"
            }
            _ if !is_warm => return verdict,
            // A leak gathers under one global. What a worker warms up is spread over many.
            Some((name, bytes)) if bytes > most / 2 && !name.ends_with(['*', ')']) => {
                verdict.cure += " If so, bound it, or build it before the fork.";
                return verdict;
            }
            _ => {
                verdict.summary +=
                    " No one global holds most of it, as is usual for a warm worker.";
                return verdict;
            }
        };
        // What no global holds cannot be traced to an import, though an import may have made it.
        if !self.workers.are_forked || self.launch.is_gunicorn_without_preload() {
            verdict = self.of(Cause::NotPreloaded, String::new());
        }
        verdict.cure += &format!(
            " No global holds most of it, so it is {what}. \
             `coldfork profile --pid {}` shows which code allocates.",
            self.root
        );
        verdict
    }

    /// With no heap to read, there is only how each copy differs from its original.
    fn by_pages(&self) -> Verdict {
        let (copied, new) = self.copied_and_new();
        if new > copied {
            return self.of_new_memory(new);
        }
        if self.workers.largest().pages.unchanged_bytes.is_none() {
            let cure = "The copies could not be read. Run the command with `sudo`.".to_owned();
            return Verdict { summary: String::new(), cure, cause: Cause::Unclear };
        }
        let identical = self.workers.mean(|it| it.unchanged_bytes);
        let few_words = self.workers.mean(|it| it.few_words_bytes);
        let rewritten = self.workers.mean(|it| it.rewritten_bytes);
        let (part, evidence, cause) = if rewritten > identical.saturating_add(few_words) {
            let cause = match self.runtime {
                Runtime::Other => Cause::Rewritten,
                Runtime::Ruby | Runtime::Php => Cause::Allocator,
                Runtime::CPython => Cause::Unclear,
            };
            (
                rewritten,
                "are rewritten, as by changes to the data or by new objects in the holes of shared pages",
                cause,
            )
        } else {
            // Ruby counts no references, and PHP's collector examines little.
            let cause = match self.runtime {
                Runtime::Ruby => Cause::Collector,
                Runtime::Php => Cause::ReferenceCounts,
                Runtime::CPython | Runtime::Other => Cause::Unclear,
            };
            match identical >= few_words {
                true => (
                    identical,
                    "are byte-identical to the master's, as when a reference count or a collector's mark is written and put back",
                    cause,
                ),
                false => (
                    few_words,
                    "differ in only a few words, as with reference counts, a collector's marks or small updates",
                    cause,
                ),
            }
        };
        let percent = 100.0 * part as f64 / copied.max(1) as f64;
        let mut verdict = self.of(cause, format!("{percent:.0}% of the copied pages {evidence}."));
        match (cause, self.runtime) {
            (Cause::Unclear, Runtime::CPython) if self.launch.is_served() => {
                verdict.cure = format!("{} {}", self.launch.warming_up(), verdict.cure);
            }
            (Cause::Unclear, Runtime::CPython) if self.workers.largest().python.is_none() => {
                verdict.cure = format!(
                    "From CPython 3.12, `{}` cures reference counts, the collector and holes \
                     alike. {}",
                    self.launch.freezing(),
                    verdict.cure
                );
            }
            (Cause::Unclear, _) => {}
            _ => verdict.cure = format!("{} {}", verdict.cure, self.profiling()),
        }
        verdict
    }

    /// A master that has loaded the app is large, and has the libraries that its workers have.
    fn of_new_memory(&self, new: u64) -> Verdict {
        let worker = self.workers.largest();
        let small_parent = self.workers.parent_of(worker).filter(|it| it.rss_bytes < Some(new));
        let Some(parent) = small_parent else { return self.of(Cause::NewMemory, String::new()) };
        let libraries = worker.mappings.iter().filter(|it| it.name.ends_with(".so data"));
        let is_late = |name: &String| parent.mappings.iter().all(|it| it.name != *name);
        let has_loaded = { libraries }.any(|it| is_late(&it.name));
        let is_loaded_late = has_loaded || self.launch.is_gunicorn_without_preload();
        let cause = if is_loaded_late { Cause::NotPreloaded } else { Cause::NewMemory };
        let mut verdict = self.of(cause, "That is more than the whole master holds.".to_owned());
        if !is_loaded_late && !self.launch.is_served() {
            verdict.cure +=
                " `--watch` tells a leak, which grows, from data that each worker loads once.";
        }
        verdict
    }
}
