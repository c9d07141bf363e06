//! `/tmp/perf-PID.map`, in which CPython, Node, the JVM and others name the code that they make.

use std::fs::{self, File};
use std::io::Read;

use rangemap::RangeMap;

use super::unwind::Site;
use crate::proc;

const LARGEST: u64 = 256 << 20;

/// The map of each process, in the order in which the replay numbers them.
#[derive(Default)]
pub(super) struct PerfMaps(Vec<Owner>);

struct Owner {
    /// Its own map, and that of a parent outside the tree.
    maps: Vec<PerfMap>,
    /// A child runs code that its parent made, and does not list it again.
    forked_from: Option<usize>,
}

struct PerfMap {
    pid: u32,
    /// `None` until it has been looked for.
    file: Option<Option<File>>,
    entries: Option<RangeMap<u64, String>>,
}

impl PerfMaps {
    pub(super) fn begin(&mut self, pid: u32, forked_from: Option<usize>) {
        self.0.push(Owner { maps: vec![PerfMap::of(pid)], forked_from });
    }

    pub(super) fn adopt(&mut self, pid: u32, parent: u32) {
        let forked = proc::Stat::of(pid).is_ok_and(|stat| stat.forked);
        let pids = [pid].into_iter().chain(forked.then_some(parent));
        self.0.push(Owner { maps: pids.map(PerfMap::of).collect(), forked_from: None });
    }

    /// Opens the maps that `site` will need, since a container's go away with it.
    pub(super) fn notice(&mut self, site: Site) {
        let Site::Generated { process, .. } = site else { return };
        self.search(process, |map| {
            map.file.get_or_insert_with(|| open(map.pid));
            None::<()>
        });
    }

    pub(super) fn name(&mut self, process: usize, address: u64) -> Option<String> {
        self.search(process, |map| map.entries().get(&address).cloned())
    }

    fn search<T>(
        &mut self,
        mut process: usize,
        mut look: impl FnMut(&mut PerfMap) -> Option<T>,
    ) -> Option<T> {
        loop {
            let owner = &mut self.0[process];
            if let Some(found) = owner.maps.iter_mut().find_map(&mut look) {
                return Some(found);
            }
            process = owner.forked_from?;
        }
    }
}

impl PerfMap {
    fn of(pid: u32) -> Self {
        Self { pid, file: None, entries: None }
    }

    fn entries(&mut self) -> &RangeMap<u64, String> {
        self.entries.get_or_insert_with(|| {
            let mut bytes = Vec::new();
            if let Some(file) = self.file.take().flatten().or_else(|| open(self.pid)) {
                // What was read before a failure is still good.
                let _ = file.take(LARGEST).read_to_end(&mut bytes);
            }
            parse(&String::from_utf8_lossy(&bytes))
        })
    }
}

/// A process in a container knows itself by another pid, and has another `/tmp`.
fn open(pid: u32) -> Option<File> {
    let status = proc::read(pid, "status").unwrap_or_default();
    let pids = status.lines().find_map(|line| line.strip_prefix("NSpid:"));
    let path = match pids.and_then(|pids| pids.split_whitespace().last()) {
        Some(own) if proc::is_running(pid) => format!("/proc/{pid}/root/tmp/perf-{own}.map"),
        _ => format!("/tmp/perf-{pid}.map"),
    };
    // Anyone can put a link there, to a file that only we may read.
    fs::symlink_metadata(&path).ok().filter(fs::Metadata::is_file)?;
    proc::open_regular(path)
}

/// Each line is `START SIZE NAME`. Addresses are used again, so later lines replace earlier ones.
fn parse(text: &str) -> RangeMap<u64, String> {
    let hex = |text: &str| u64::from_str_radix(text.trim_start_matches("0x"), 16).ok();
    let entry = |line: &str| {
        let mut fields = line.splitn(3, ' ');
        let (start, size) = (hex(fields.next()?)?, hex(fields.next()?)?);
        Some((start..start.saturating_add(size), fields.next()?.to_owned()))
    };
    text.lines().filter_map(entry).filter(|(addresses, _)| !addresses.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const MAP: &str = "1010 8 old\n0x1000 0x20 py::f:/my app.py\r\nnonsense\n2000 b py::g:/b.py\n";

    #[test]
    fn later_lines_replace_what_they_cover() {
        let entries = Vec::from_iter(parse(MAP));
        let expected = [(0x1000..0x1020, "py::f:/my app.py"), (0x2000..0x200b, "py::g:/b.py")];
        assert_eq!(entries, expected.map(|(addresses, name)| (addresses, name.to_owned())));
    }

    #[test]
    fn damaged_lines_are_skipped() {
        crate::mutation::each_text(MAP, |text| {
            assert!(parse(text).iter().all(|(_, name)| text.contains(name)));
        });
    }
}
