//! What `/proc` says about processes and about the machine.

mod maps;
mod pagemap;
mod space;
mod stat;

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::str::FromStr;
use std::sync::LazyLock;

use nix::unistd::{SysconfVar, sysconf};

pub use maps::{Mapping, Memory, own_mappings};
pub(crate) use maps::{bare_mappings, file_name, label, mappings};
pub(crate) use pagemap::{Page, Pagemap, batches, push_page};
pub(crate) use space::{Space, mapped_file};
pub(crate) use stat::{Stat, threads};
pub use stat::{descendants, is_running, runnable_threads};

use crate::{Error, Result};

/// The size of a base page, in bytes.
pub fn page_size() -> u64 {
    static SIZE: LazyLock<u64> = LazyLock::new(|| {
        sysconf(SysconfVar::PAGE_SIZE).ok().flatten().expect("Linux has a page size") as u64
    });
    *SIZE
}

/// Reads `/proc/PID/FILE`. Names and paths in it are any bytes, so it is decoded lossily.
pub(crate) fn read(pid: u32, file: &str) -> Result<String> {
    let bytes =
        fs::read(format!("/proc/{pid}/{file}")).map_err(|cause| refusal(pid, file, cause))?;
    Ok(String::from_utf8(bytes)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()))
}

/// The words of its command line. There are none if it cannot be read.
pub(crate) fn arguments(pid: u32) -> Vec<String> {
    let line = read(pid, "cmdline").unwrap_or_default();
    line.split_terminator('\0').map(str::to_owned).collect()
}

/// Reads a file that describes the address space of `pid`.
///
/// When a main thread exits before the others, only their directories still show the memory.
pub(crate) fn via_live_thread<T>(pid: u32, open: impl Fn(&str) -> Result<T>) -> Result<T> {
    match open("") {
        Err(Error::Gone(_)) => threads(pid)?
            .into_iter()
            .filter(|&thread| thread != pid)
            .map(|thread| open(&format!("task/{thread}/")))
            .find(|result| !matches!(result, Err(Error::Gone(_))))
            .unwrap_or(Err(Error::Gone(pid))),
        result => result,
    }
}

/// The number in the line `KEY: NUMBER [kB]` of `text`, in bytes if it has a unit.
pub(crate) fn field(text: &str, key: &str) -> Option<u64> {
    text.lines().filter_map(key_and_number).find(|&(name, _)| name == key).map(|(_, value)| value)
}

fn key_and_number(line: &str) -> Option<(&str, u64)> {
    let (key, value) = line.split_once(':')?;
    let value = match value.trim().strip_suffix(" kB") {
        Some(kibibytes) => kibibytes.parse::<u64>().ok()?.checked_mul(1024)?,
        None => value.trim().parse().ok()?,
    };
    Some((key, value))
}

/// The value of the sysctl at `path` under `/proc/sys`, if this kernel has it.
pub(crate) fn sysctl<T: FromStr>(path: &str) -> Option<T> {
    fs::read_to_string(format!("/proc/sys/{path}")).ok()?.trim().parse().ok()
}

/// Whether this process has the capability with this number in `<linux/capability.h>`.
pub(crate) fn has_capability(number: u32) -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok())
        .is_some_and(|mask| mask >> number & 1 == 1)
}

/// Opens a regular file, and nothing else: a pipe would block, and to open a device may act on it.
pub(crate) fn open_regular(path: impl AsRef<Path>) -> Option<File> {
    fs::metadata(&path).ok().filter(fs::Metadata::is_file)?;
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).ok()?;
    file.metadata().ok()?.is_file().then_some(file)
}

/// Every online CPU, and not only ours: the target may have a wider affinity mask.
pub(crate) fn online_cpus() -> Result<Vec<usize>> {
    let stat =
        fs::read_to_string("/proc/stat").map_err(|cause| Error::system("list the CPUs", cause))?;
    let listed = fs::read_to_string("/sys/devices/system/cpu/online").ok();
    // Containers often virtualise /proc/stat, and sometimes have no /sys.
    Ok(listed.as_deref().and_then(parse_cpu_list).unwrap_or_else(|| {
        let cpu = |line: &str| line.strip_prefix("cpu")?.split(' ').next()?.parse().ok();
        stat.lines().filter_map(cpu).collect()
    }))
}

/// Parses a list such as `0-3,8`.
fn parse_cpu_list(list: &str) -> Option<Vec<usize>> {
    let mut cpus = Vec::new();
    for part in list.trim().split(',') {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        cpus.extend((first.parse::<u16>().ok()?..=last.parse().ok()?).map(usize::from));
    }
    Some(cpus)
}

/// Explains a failure to read `/proc/PID/FILE`.
fn refusal(pid: u32, file: &str, cause: io::Error) -> Error {
    match cause.raw_os_error() {
        Some(libc::ENOENT | libc::ESRCH) => Error::Gone(pid),
        // A zombie's files pass to root, so its owner is refused too.
        Some(libc::EACCES | libc::EPERM) if file != "stat" && !is_running(pid) => Error::Gone(pid),
        Some(libc::EACCES | libc::EPERM) => Error::ProcessDenied(pid),
        _ => Error::system(format!("read /proc/{pid}/{file}"), cause),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_lists_may_have_gaps() {
        assert_eq!(parse_cpu_list("0-2,8,10-11\n"), Some(vec![0, 1, 2, 8, 10, 11]));
        assert_eq!(parse_cpu_list(""), None);
    }

    #[test]
    fn fields_match_whole_keys() {
        let text = "nonvoluntary_ctxt_switches:\t7\nvoluntary_ctxt_switches:\t9\nVmPTE:\t  8 kB";
        assert_eq!(field(text, "voluntary_ctxt_switches"), Some(9));
        assert_eq!(field(text, "VmPTE"), Some(8192));
    }
}
