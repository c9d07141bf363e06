//! The memory limits of this process's cgroup and of those above it, under either version.

use std::fs;
use std::path::{Path, PathBuf};

/// Version 1 shows no limit as a number near the largest.
const UNLIMITED: u64 = 1 << 60;
/// One part of a limit in this many is left for what workers grow by, and for a reload.
const RESERVE: u64 = 5;

/// What one version calls things.
struct Names {
    limits: &'static [&'static str],
    usage: &'static str,
    /// The line of `memory.stat` for the cached files that the kernel would drop first.
    cache: &'static str,
}

const VERSION_1: Names = Names {
    limits: &["memory.limit_in_bytes"],
    usage: "memory.usage_in_bytes",
    cache: "total_inactive_file ",
};
const VERSION_2: Names = Names {
    limits: &["memory.max", "memory.high"],
    usage: "memory.current",
    cache: "inactive_file ",
};

/// The limits are read each time, since they can be changed while a server runs.
pub(crate) struct Cgroup {
    /// Its own, and then each above it.
    folders: Vec<PathBuf>,
    names: &'static Names,
}

impl Cgroup {
    pub(crate) fn own() -> Option<Self> {
        let read = |file| fs::read_to_string(file).ok();
        Self::find(&read("/proc/self/cgroup")?, &read("/proc/self/mountinfo")?)
    }

    fn find(memberships: &str, mounts: &str) -> Option<Self> {
        let has_memory = |list: &str| list.split(',').any(|it| it == "memory");
        let path_in = |is_wanted: &dyn Fn(&str) -> bool| {
            let mut lines =
                memberships.lines().filter_map(|it| it.split_once(':')?.1.split_once(':'));
            lines.find(|(controllers, _)| is_wanted(controllers)).map(|(_, path)| Path::new(path))
        };
        let (path, kind, names) = match path_in(&has_memory) {
            Some(path) => (path, "cgroup", &VERSION_1),
            None => (path_in(&str::is_empty)?, "cgroup2", &VERSION_2),
        };
        mounts.lines().find_map(|line| {
            let (place, source) = line.split_once(" - ")?;
            let [place, source] = [place, source].map(|it| Vec::from_iter(it.split(' ')));
            let is_it = source[0] == kind && (kind == "cgroup2" || has_memory(source.get(2)?));
            // A container may have only its own part of the tree mounted.
            let within = path.strip_prefix(place.get(3)?).ok().filter(|_| is_it)?;
            let top = Path::new(place.get(4)?);
            Some(Self { folders: within.ancestors().map(|it| top.join(it)).collect(), names })
        })
    }

    /// The bytes that may be used in all, short of the reserve. `None` if there is no limit.
    pub(crate) fn allowance(&self) -> Option<u64> {
        self.folders.iter().filter_map(|folder| self.allowance_of(folder)).min()
    }

    /// How many of them are left.
    pub(crate) fn spare(&self) -> Option<u64> {
        let spare = |folder: &PathBuf| {
            let allowance = self.allowance_of(folder)?;
            let stat = fs::read_to_string(folder.join("memory.stat")).unwrap_or_default();
            let cache = stat.lines().find_map(|it| it.strip_prefix(self.names.cache)?.parse().ok());
            let used = number(&folder.join(self.names.usage))?.saturating_sub(cache.unwrap_or(0));
            Some(allowance.saturating_sub(used))
        };
        self.folders.iter().filter_map(spare).min()
    }

    fn allowance_of(&self, folder: &Path) -> Option<u64> {
        let limit = self.names.limits.iter().filter_map(|name| number(&folder.join(name))).min()?;
        (limit < UNLIMITED).then(|| limit - limit / RESERVE)
    }
}

fn number(file: &Path) -> Option<u64> {
    fs::read_to_string(file).ok()?.trim().parse().ok()
}

/// How many workers fit in `allowance`, beside a master of this size. Each is taken to make a third
/// as much its own. A very large master is mostly data, which they share.
pub(crate) fn workers_that_fit(allowance: u64, master_bytes: u64) -> u32 {
    let worker_bytes = (master_bytes / 3).clamp(16 << 20, 128 << 20);
    (allowance.saturating_sub(master_bytes) / worker_bytes).clamp(1, u32::MAX.into()) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(files: &[(&str, &str)]) -> tempfile::TempDir {
        let top = tempfile::tempdir().unwrap();
        for (name, text) in files {
            let path = top.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, format!("{text}\n")).unwrap();
        }
        top
    }

    #[test]
    fn the_nearest_limit_counts_wherever_it_is_set_and_old_cache_is_not_in_use() {
        let top = tree(&[
            ("pod/memory.max", "1000"),
            ("pod/memory.current", "900"),
            ("pod/memory.stat", "active_file 50\ninactive_file 200"),
            ("pod/app/memory.max", "max"),
            ("pod/app/memory.high", "500"),
            ("pod/app/memory.current", "100"),
        ]);
        let mounts = format!("9 1 0:2 / {} rw shared:4 - cgroup2 cgroup2 rw", top.path().display());
        let cgroup = Cgroup::find("0::/pod/app\n", &mounts).unwrap();
        assert_eq!((cgroup.allowance(), cgroup.spare()), (Some(400), Some(100)));
        assert_eq!(Cgroup::find("0::/\n", &mounts).unwrap().spare(), None);
    }

    #[test]
    fn a_container_under_version_1_has_its_own_part_mounted() {
        let top = tree(&[("memory.limit_in_bytes", "1000"), ("memory.usage_in_bytes", "950")]);
        let mounts = format!(
            "8 1 0:1 /box /cpu rw - cgroup cgroup rw,cpu\n9 1 0:2 /box {} rw - cgroup cgroup rw,memory",
            top.path().display()
        );
        let cgroup = Cgroup::find("4:memory:/box\n1:cpu:/box\n0::/\n", &mounts).unwrap();
        assert_eq!(cgroup.spare(), Some(0));
        fs::write(top.path().join("memory.limit_in_bytes"), "9223372036854771712").unwrap();
        assert_eq!(cgroup.spare(), None);
    }

    #[test]
    fn one_worker_always_fits() {
        let fit = |allowance: u64, master: u64| workers_that_fit(allowance << 20, master << 20);
        assert_eq!([fit(400, 120), fit(100, 120), fit(3000, 2000), fit(100, 4)], [7, 1, 7, 6]);
    }
}
