//! What this machine allows this user, and how to change it. Where it can, it tries the thing.

use std::fs;

use coldfork_format::units::{bytes, count};
use linux_raw_sys::general::CAP_SYS_PTRACE;
use nix::sys::resource::{Resource, getrlimit};

use crate::proc::{self, Page, Pagemap, page_size};
use crate::rings::{self, Rings};
use crate::{Counters, Memory, sys};

/// How far the machine allows one thing.
#[derive(Clone, Debug)]
pub struct Finding {
    /// `ok`, `limited` or `missing`.
    pub status: &'static str,
    /// What was found.
    pub detail: String,
    /// What would allow more.
    pub fix: Option<String>,
}

fn ok(detail: impl Into<String>) -> Finding {
    Finding { status: "ok", detail: detail.into(), fix: None }
}

fn limited(detail: impl Into<String>, fix: impl Into<String>) -> Finding {
    Finding { status: "limited", detail: detail.into(), fix: Some(fix.into()) }
}

fn missing(detail: impl Into<String>, fix: Option<String>) -> Finding {
    Finding { status: "missing", detail: detail.into(), fix }
}

/// Examines the machine, and changes nothing. Each finding comes with its subject.
pub fn checkup() -> Vec<(&'static str, Finding)> {
    vec![
        ("fault sampling", fault_sampling()),
        ("sample buffers", sample_buffers()),
        ("hardware counters", hardware_counters()),
        ("page tables", page_tables()),
        ("other processes", other_processes()),
        ("huge pages", huge_pages()),
        ("NUMA balancing", numa_balancing()),
        ("overcommit", overcommit()),
        ("open files", open_files()),
        ("listen backlog", backlog()),
    ]
}

fn fault_sampling() -> Finding {
    match Rings::open(&mut [rings::fault_event()], &[std::process::id()], page_size()) {
        Ok(rings) if rings.sees_kernel() => ok("perf events see every page fault"),
        Ok(_) => limited(
            "perf events work, but miss the faults inside system calls",
            "use `sudo`, or `sudo sysctl kernel.perf_event_paranoid=1`",
        ),
        Err(error) => {
            let (cause, fix) = error.cause_and_fix();
            missing(format!("{cause}, so `profile` cannot run. All else works"), fix)
        }
    }
}

fn sample_buffers() -> Finding {
    const ENOUGH: u64 = 4 << 20;
    let cpus = proc::online_cpus().map_or(1, |cpus| cpus.len().max(1));
    match rings::lockable_bytes(cpus) / cpus as u64 {
        _ if rings::may_lock_any_amount() => ok("this user may lock any amount of memory"),
        share @ ENOUGH.. => ok(format!("{} may be locked for each CPU", bytes(share))),
        share => limited(
            format!("{} may be locked for each CPU, so bursts of faults lose stacks", bytes(share)),
            "raise `ulimit -l`, or run `sudo sysctl kernel.perf_event_mlock_kb=8200`",
        ),
    }
}

fn hardware_counters() -> Finding {
    match Counters::attach(std::process::id()).read().cycles {
        Some(_) => ok("cycles and instructions are counted"),
        None => missing(
            "cycles, instructions and cache misses will show as unavailable",
            Some("they take perf events, and bare metal or a virtual machine with a PMU".into()),
        ),
    }
}

fn page_tables() -> Finding {
    let pid = std::process::id();
    let here = &raw const pid as u64 / page_size() * page_size();
    let page = Memory::of(pid).and_then(|_| Pagemap::open(pid)?.read(here..here + page_size()));
    let scans = fs::File::open("/proc/self/pagemap")
        .and_then(|pagemap| sys::scan_pagemap(&pagemap, here..here + page_size()));
    match page.map(|pages| pages.into_iter().any(Page::is_own)) {
        Ok(true) if scans.is_ok() => ok("private, shared and copied pages can be counted"),
        Ok(true) => limited(
            "pages can be counted, but slowly in huge sparse mappings",
            "Linux 6.7 is quicker",
        ),
        Ok(false) | Err(_) => missing(
            "/proc does not show which pages are private",
            Some("it takes Linux 4.14 with CONFIG_PROC_PAGE_MONITOR, outside gVisor".into()),
        ),
    }
}

fn other_processes() -> Finding {
    let is_privileged = proc::has_capability(CAP_SYS_PTRACE);
    match proc::sysctl::<u32>("kernel/yama/ptrace_scope").unwrap_or(0) {
        3.. => limited(
            "Yama lets nobody read their pages, so copies are not explained",
            "boot with a lower kernel.yama.ptrace_scope",
        ),
        _ if is_privileged => ok("any process can be inspected"),
        0 if nix::unistd::geteuid().is_root() => limited(
            "only root's own processes can be inspected",
            "grant CAP_SYS_PTRACE, as with `docker run --cap-add SYS_PTRACE`",
        ),
        0 => ok("this user's processes can be inspected, and others' with `sudo`"),
        _ => limited(
            "Yama hides their pages, so `inspect` counts copies but cannot explain them",
            "use `sudo`, or `sudo sysctl kernel.yama.ptrace_scope=0`",
        ),
    }
}

fn huge_pages() -> Finding {
    const SETTING: &str = "/sys/kernel/mm/transparent_hugepage/enabled";
    let choices = fs::read_to_string(SETTING).unwrap_or_default();
    match choices.split(['[', ']']).nth(1) {
        Some("always") => limited(
            "always: khugepaged may merge a worker's pages, which copies the shared ones among them",
            format!("`echo madvise | sudo tee {SETTING}`"),
        ),
        Some("madvise") => ok("only for memory that asks for them"),
        _ => ok("none are given"),
    }
}

fn numa_balancing() -> Finding {
    match proc::sysctl::<u32>("kernel/numa_balancing") {
        None | Some(0) => ok("off"),
        Some(_) => {
            limited("on: its faults are counted as copies", "`sudo sysctl kernel.numa_balancing=0`")
        }
    }
}

fn overcommit() -> Finding {
    match proc::sysctl::<u32>("vm/overcommit_memory") {
        Some(2) => limited(
            "strict: each fork is charged for the whole heap, however little it copies",
            "`sudo sysctl vm.overcommit_memory=0`",
        ),
        _ => ok("a fork needs no memory for the pages that it shares"),
    }
}

fn open_files() -> Finding {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or_default();
    let detail = format!("{}, and at most {}, for each process", count(soft), count(hard));
    if hard < 8192 {
        limited(detail, "raise `ulimit -Hn`, or systemd's LimitNOFILE")
    } else {
        ok(detail)
    }
}

fn backlog() -> Finding {
    match proc::sysctl::<u64>("net/core/somaxconn") {
        Some(most @ 1024..) => ok(format!("{} connections can wait to be accepted", count(most))),
        Some(most) => limited(
            format!("only {most} connections can wait to be accepted"),
            "`sudo sysctl net.core.somaxconn=4096`",
        ),
        None => missing("net.core.somaxconn cannot be read", None),
    }
}
