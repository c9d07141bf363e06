//! The processes that a verdict is about.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use super::process::{Pages, Process, sum};
use crate::cpython::{Owner, Python};
use crate::{Cause, Runtime};

/// How many rows stand under a verdict.
const LEADERS: usize = 5;
/// How many types each row names.
const TYPES: usize = 3;

/// A global or a mapping that holds much of what a verdict is about.
#[derive(Clone, Debug)]
pub struct Leader {
    /// `module.global`, `package.*`, or the name of a mapping.
    pub name: String,
    /// The mean over the workers.
    pub bytes: u64,
    /// The types of most of it, if it is Python's.
    pub types: Vec<String>,
}

pub(super) struct Workers<'a> {
    pub(super) by_pid: HashMap<u32, &'a Process>,
    pub(super) all: Vec<&'a Process>,
    /// The largest, and then those with at least a quarter of its memory. An idle worker or a small
    /// helper would only dilute the figures.
    pub(super) heavy: Vec<&'a Process>,
    /// Whether they were forked, rather than each started anew.
    pub(super) are_forked: bool,
}

impl<'a> Workers<'a> {
    pub(super) fn of(processes: &'a [Process]) -> Option<Self> {
        let processes = processes.iter();
        let by_pid: HashMap<_, _> = processes.clone().map(|it| (it.pid, it)).collect();
        // A fork always copies something, and an `exec` leaves no copies.
        let forked = processes.clone().filter(|it| it.pages.copied_bytes > Some(0));
        let mut forks = HashMap::<u32, usize>::new();
        forked.clone().for_each(|it| *forks.entry(it.parent).or_default() += 1);
        // A worker may fork helpers, but it has siblings. A master that was forked has none.
        let is_master = |it: &Process| {
            it.name == "coldfork master" || forks.contains_key(&it.pid) && forks[&it.parent] == 1
        };
        let mut all = Vec::from_iter(forked.filter(|it| !is_master(it)));
        let are_forked = !all.is_empty();
        if !are_forked {
            let is_like = |one: &Process, other: &Process| match one.runtime {
                Runtime::Other => one.name == other.name,
                runtime => runtime == other.runtime,
            };
            let restarted = processes.filter(|it| it.pages.copied_bytes == Some(0));
            all.extend(
                restarted.filter(|it| by_pid.get(&it.parent).is_some_and(|p| is_like(it, p))),
            );
        }
        all.sort_by_key(|it| Reverse(it.own_bytes()));
        let least = all.first()?.own_bytes() / 4;
        let heavy = all.iter().copied().take_while(|it| it.own_bytes() >= least).collect();
        Some(Self { by_pid, all, heavy, are_forked })
    }

    pub(super) fn largest(&self) -> &'a Process {
        self.heavy[0]
    }

    pub(super) fn parent_of(&self, worker: &Process) -> Option<&'a Process> {
        self.by_pid.get(&worker.parent).copied()
    }

    /// The mean of a figure over the heavy workers.
    pub(super) fn mean(&self, figure: impl Fn(&Pages) -> Option<u64>) -> u64 {
        let total = sum(self.heavy.iter().map(|it| figure(&it.pages)));
        total.unwrap_or(0) / self.heavy.len() as u64
    }

    pub(super) fn heaps(&self) -> impl Iterator<Item = &'a Python> + Clone {
        self.heavy.iter().filter_map(|it| it.python.as_ref())
    }

    /// The mean bytes of each cause, among the workers whose heaps were read.
    pub(super) fn causes(&self) -> BTreeMap<Cause, u64> {
        let (mut causes, count) = (BTreeMap::<Cause, u64>::new(), self.heaps().count() as u64);
        for (&cause, bytes) in self.heaps().flat_map(|it| &it.causes) {
            let total = causes.entry(cause).or_default();
            *total = total.saturating_add(bytes / count);
        }
        causes
    }

    /// The owners of what `cause` costs. In a large app no one global holds much, and then it is
    /// their packages.
    pub(super) fn leaders(&self, cause: Cause) -> Vec<Leader> {
        let size = |copied: u64, new: u64| match cause {
            Cause::NewMemory | Cause::NotPreloaded | Cause::Unclear => copied.saturating_add(new),
            _ => copied,
        };
        let heaps = self.heaps().count() as u64;
        if heaps == 0 {
            let mappings = self.heavy.iter().flat_map(|it| &it.mappings).map(|it| {
                let Pages { copied_bytes, new_bytes, .. } = it.pages;
                (it.name.clone(), size(copied_bytes.unwrap_or(0), new_bytes.unwrap_or(0)), &[][..])
            });
            return largest(mappings, self.heavy.len() as u64);
        }
        let owners = self.heaps().flat_map(|it| &it.owners);
        let owners = owners.filter(|it| cause == Cause::Unclear || it.cause.has_cure_of(cause));
        let rows = owners.map(|Owner { share, types, .. }| {
            (share.name.clone(), size(share.copied_bytes, share.new_bytes), &types[..])
        });
        let globals = largest(rows.clone(), heaps);
        let all = sum(rows.clone().map(|(_, bytes, _)| Some(bytes / heaps)));
        if sum(globals.iter().map(|it| Some(it.bytes))) >= all.map(|it| it / 3) {
            return globals;
        }
        let package = |name: String| match name.split_once('.') {
            Some((package, _)) => format!("{package}.*"),
            None => name,
        };
        largest(rows.map(|(name, bytes, types)| (package(name), bytes, types)), heaps)
    }
}

/// Adds up the rows of each name over some `workers`. A row has a name, a size, and its main types.
fn largest<'a>(
    rows: impl Iterator<Item = (String, u64, &'a [String])>,
    workers: u64,
) -> Vec<Leader> {
    let mut by_name = BTreeMap::<String, (u64, BTreeMap<&String, u64>)>::new();
    for (name, bytes, types) in rows {
        let (total, weights) = by_name.entry(name).or_default();
        *total = total.saturating_add(bytes);
        for (rank, of) in (1..).zip(types) {
            let weight = weights.entry(of).or_default();
            *weight = weight.saturating_add(bytes / rank);
        }
    }
    let mut ranked = Vec::from_iter(by_name);
    ranked.sort_by_key(|(_, (bytes, _))| Reverse(*bytes));
    let least = ranked.first().map_or(0, |(_, (bytes, _))| bytes / 20);
    let notable = ranked.into_iter().take(LEADERS).filter(|(_, (bytes, _))| *bytes > least);
    let leaders = notable.map(|(name, (bytes, weights))| {
        let mut types = Vec::from_iter(weights);
        types.sort_by_key(|&(_, weight)| Reverse(weight));
        let types = types.into_iter().take(TYPES).map(|(of, _)| of.clone()).collect();
        Leader { name, bytes: bytes / workers, types }
    });
    leaders.collect()
}
