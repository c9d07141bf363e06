//! `/proc/PID/stat`, and the process tree that it describes.

use std::collections::HashMap;
use std::{fs, io};

use crate::{Error, Result};

/// The fields of `/proc/PID/stat` that the probe uses. Anyone may read them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Stat {
    pub(crate) name: String,
    pub(crate) parent: u32,
    /// Minor and major faults of all threads, living or dead.
    pub(crate) page_faults: u64,
    /// Clock ticks from boot to birth. It tells two holders of one pid apart.
    pub(crate) started: u64,
    /// Whether it forked and has not called `exec` since, and so holds inherited pages.
    pub(crate) forked: bool,
    /// Where its code and its stack begin. A fork keeps both, and an `exec` draws them anew.
    pub(crate) layout: (u64, u64),
    /// Whether every thread has exited.
    pub(crate) exited: bool,
}

impl Stat {
    pub(crate) fn of(pid: u32) -> Result<Self> {
        Self::parse(&super::read(pid, "stat")?).ok_or(Error::Gone(pid))
    }

    /// Whether it is closed to this user, or its main thread has exited before the others.
    pub(crate) fn hides_layout(&self) -> bool {
        self.layout.1 == 0 && !self.exited
    }

    fn parse(text: &str) -> Option<Self> {
        const PF_FORKNOEXEC: u64 = 0x40;
        // The name may hold anything, parentheses included.
        let (name, rest) = text.split_once('(')?.1.rsplit_once(')')?;
        let fields: Vec<&str> = rest.split_ascii_whitespace().collect();
        // Numbered as in proc_pid_stat(5).
        let field = |number: usize| fields.get(number - 3)?.parse::<u64>().ok();
        Some(Self {
            name: name.to_owned(),
            parent: field(4)?.try_into().ok()?,
            page_faults: field(10)?.checked_add(field(12)?)?,
            started: field(22)?,
            forked: field(9)? & PF_FORKNOEXEC != 0,
            layout: (field(26)?, field(28)?),
            exited: matches!(fields[0], "Z" | "X") && field(20)? <= 1,
        })
    }
}

/// Whether `pid` exists, and is not a zombie.
pub fn is_running(pid: u32) -> bool {
    Stat::of(pid).is_ok_and(|stat| !stat.exited)
}

/// The threads of `pid` that run, or wait for a CPU. Each is looked at only when it is asked for.
pub fn runnable_threads(pid: u32) -> impl Iterator<Item = u32> {
    threads(pid).into_iter().flatten().filter(move |thread| {
        let stat = fs::read_to_string(format!("/proc/{pid}/task/{thread}/stat"));
        stat.is_ok_and(|it| it.rsplit_once(") ").is_some_and(|(_, rest)| rest.starts_with('R')))
    })
}

/// The ids of the threads of `pid`.
pub(crate) fn threads(pid: u32) -> Result<Vec<u32>> {
    numbered_entries(&format!("/proc/{pid}/task"))
        .map_err(|cause| super::refusal(pid, "task", cause))
}

/// `pid` and every running process under it, each parent before its children.
pub fn descendants(pid: u32) -> Result<Vec<u32>> {
    if Stat::of(pid)?.exited {
        return Err(Error::Gone(pid));
    }
    // /proc answers for a thread's id too, which htop and `top -H` list among the processes.
    let process = super::field(&super::read(pid, "status")?, "Tgid").map_or(pid, |it| it as u32);
    if process != pid {
        return Err(Error::Thread { thread: pid, process });
    }
    // /proc/PID/task/TID/children would be quicker, but it is optional and may skip entries.
    let mut children = HashMap::<u32, Vec<(u64, u32)>>::new();
    for other in numbered_entries("/proc").map_err(|cause| Error::system("list /proc", cause))? {
        if let Ok(stat @ Stat { exited: false, .. }) = Stat::of(other) {
            children.entry(stat.parent).or_default().push((stat.started, other));
        }
    }
    let mut tree = Vec::new();
    let mut pending = vec![pid];
    while let Some(next) = pending.pop() {
        tree.push(next);
        let mut under = children.remove(&next).unwrap_or_default();
        under.sort_unstable();
        pending.extend(under.iter().rev().map(|&(_, child)| child));
    }
    Ok(tree)
}

fn numbered_entries(directory: &str) -> io::Result<Vec<u32>> {
    let entries = fs::read_dir(directory)?;
    Ok(entries.filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok()).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINE: &str = "7 (a) Z 1 (b) S 3 7 7 0 -1 4194368 120 0 5 0 0 0 0 0 20 0 1 0 4242 1000 10 0 4096 8192 65536";

    #[test]
    fn damaged_text_is_refused_or_read() {
        crate::mutation::each_text(LINE, |text| {
            assert!(Stat::parse(text).is_none_or(|stat| text.contains(&stat.name)));
        });
    }

    #[test]
    fn a_name_cannot_forge_fields() {
        let stat = Stat::parse(LINE).unwrap();
        assert_eq!(stat.name, "a) Z 1 (b");
        assert_eq!((stat.parent, stat.page_faults, stat.started), (3, 125, 4242));
        assert!(stat.forked && !stat.exited);
    }
}
