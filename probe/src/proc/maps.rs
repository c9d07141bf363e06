//! `/proc/PID/smaps`: the mappings of a process, and the memory in each.

use std::ops::Range;

use super::{field, key_and_number, read, via_live_thread};
use crate::{Error, Result};

/// The memory of a process, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Memory {
    /// Resident: `shared` plus `private`.
    pub rss: u64,
    /// Resident, with each shared page divided among its sharers. It adds up over a tree.
    pub pss: u64,
    /// Resident, and mapped by another process too.
    pub shared: u64,
    /// Resident, and mapped by no other process.
    pub private: u64,
    /// Swapped out.
    pub swap: u64,
    /// The page tables themselves, which none of the other figures includes.
    pub page_tables: u64,
}

impl Memory {
    /// Measures `pid`. The kernel walks its page tables, at some milliseconds per GiB.
    pub fn of(pid: u32) -> Result<Self> {
        via_live_thread(pid, |thread| {
            let mut memory = Self::default();
            read_nonempty(pid, &format!("{thread}smaps_rollup"))?
                .lines()
                .filter_map(key_and_number)
                .for_each(|(key, bytes)| memory.add(key, bytes));
            let status = read(pid, &format!("{thread}status"))?;
            memory.page_tables = field(&status, "VmPTE").ok_or(Error::Gone(pid))?;
            Ok(memory)
        })
    }

    fn add(&mut self, key: &str, bytes: u64) {
        // The kernel leaves hugetlbfs pages out of Rss and Pss, and does not count their sharers.
        let totals: &mut [&mut u64] = match key {
            "Pss" => &mut [&mut self.pss],
            "Shared_Clean" | "Shared_Dirty" | "Shared_Hugetlb" => {
                &mut [&mut self.shared, &mut self.rss]
            }
            "Private_Clean" | "Private_Dirty" => &mut [&mut self.private, &mut self.rss],
            "Private_Hugetlb" => &mut [&mut self.private, &mut self.rss, &mut self.pss],
            "Swap" => &mut [&mut self.swap],
            _ => &mut [],
        };
        for total in totals {
            **total = total.saturating_add(bytes);
        }
    }
}

/// One mapping of an address space.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    /// Its addresses.
    pub range: Range<u64>,
    /// `PROT_WRITE`.
    pub writable: bool,
    /// `PROT_EXEC`.
    pub executable: bool,
    /// `MAP_SHARED`: a write reaches every sharer, and copies nothing.
    pub shared: bool,
    /// Whether a fork hands its pages down: no `MADV_DONTFORK`, no `MADV_WIPEONFORK`.
    pub(crate) inheritable: bool,
    /// Whether any of it is mapped as transparent huge pages.
    pub(crate) has_huge_pages: bool,
    /// Where it begins in its file.
    pub offset: u64,
    /// Its file's, or zero.
    pub inode: u64,
    /// A path, a name such as `[heap]`, or nothing.
    pub path: String,
    pub(crate) memory: Memory,
}

impl Mapping {
    fn parse(line: &str) -> Option<Self> {
        let mut fields = line.splitn(6, ' ');
        let hex = |text| u64::from_str_radix(text, 16).ok();
        let (start, end) = fields.next()?.split_once('-')?;
        let range = hex(start)?..hex(end)?;
        let permissions = fields.next()?;
        let offset = hex(fields.next()?)?;
        let inode = fields.nth(1)?.parse().ok()?;
        (!range.is_empty()).then(|| Self {
            range,
            writable: permissions.contains('w'),
            executable: permissions.contains('x'),
            shared: permissions.ends_with('s'),
            inheritable: true,
            has_huge_pages: false,
            offset,
            inode,
            path: fields.next().unwrap_or_default().trim_start().to_owned(),
            memory: Memory::default(),
        })
    }
}

/// The mappings of `pid`, in address order.
pub(crate) fn mappings(pid: u32) -> Result<Vec<Mapping>> {
    via_live_thread(pid, |thread| Ok(parse(&read_nonempty(pid, &format!("{thread}smaps"))?)))
}

/// The same without their sizes and flags, which spares the kernel a walk of the page tables.
pub(crate) fn bare_mappings(pid: u32) -> Result<Vec<Mapping>> {
    via_live_thread(pid, |thread| Ok(parse(&read_nonempty(pid, &format!("{thread}maps"))?)))
}

/// The bare mappings of this process, or none if it has no `/proc`.
pub fn own_mappings() -> Vec<Mapping> {
    parse(&String::from_utf8_lossy(&std::fs::read("/proc/self/maps").unwrap_or_default()))
}

/// The name of the file at `path`, or `None` if the kernel gives that path to anonymous memory.
pub(crate) fn file_name(path: &str) -> Option<&str> {
    let path = path.strip_suffix(" (deleted)").unwrap_or(path);
    let anonymous = ["//anon", "/dev/zero", "/anon_hugepage"].contains(&path);
    path.rsplit_once('/').filter(|_| path.starts_with('/') && !anonymous).map(|(_, name)| name)
}

/// What people call a mapping: `heap`, `stack`, `anonymous`, `libc.so.6`, `libc.so.6 data`.
pub(crate) fn label(path: &str, writable: bool) -> String {
    match (file_name(path), path.strip_prefix('[')) {
        (Some(name), _) if writable => format!("{name} data"),
        (Some(name), _) => name.to_owned(),
        (None, Some(name)) => name.trim_end_matches(']').to_owned(),
        (None, None) => "anonymous".to_owned(),
    }
}

/// A process without an address space has empty files, rather than none.
fn read_nonempty(pid: u32, file: &str) -> Result<String> {
    Some(read(pid, file)?).filter(|text| !text.is_empty()).ok_or(Error::Gone(pid))
}

fn parse(smaps: &str) -> Vec<Mapping> {
    let mut mappings: Vec<Mapping> = Vec::new();
    for line in smaps.split('\n') {
        if let Some(mapping) = Mapping::parse(line) {
            // The file is not a snapshot: a mapping that grows while it is read appears again.
            while mappings.last().is_some_and(|last| last.range.end > mapping.range.start) {
                mappings.pop();
            }
            mappings.push(mapping);
        } else if let Some(mapping) = mappings.last_mut() {
            if let Some(flags) = line.strip_prefix("VmFlags:") {
                mapping.inheritable = !flags.split(' ').any(|flag| matches!(flag, "dc" | "wf"));
            } else if let Some((key, bytes)) = key_and_number(line) {
                mapping.has_huge_pages |= key == "AnonHugePages" && bytes > 0;
                mapping.memory.add(key, bytes);
            }
        }
    }
    mappings
}

#[cfg(test)]
mod tests {
    use super::*;

    const SMAPS: &str = "\
1000-3000 r-xp 00002000 fe:00 77                         /opt/my app/lib: 1.so (deleted)
Pss:                   6 kB
Shared_Clean:          4 kB
Private_Dirty:         4 kB
VmFlags: rd ex mr
200000-400000 rw-p 00000000 00:00 0 
Private_Hugetlb:    2048 kB
Swap:                 12 kB
VmFlags: rd wr wf
";

    #[test]
    fn damaged_text_gives_ordered_mappings() {
        crate::mutation::each_text(SMAPS, |text| {
            assert!(parse(text).is_sorted_by(|a, b| a.range.end <= b.range.start));
        });
    }

    #[test]
    fn reads_paths_flags_and_sizes() {
        let [library, huge] = &parse(SMAPS)[..] else { panic!("expected two mappings") };
        assert_eq!(library.path, "/opt/my app/lib: 1.so (deleted)");
        assert_eq!((library.offset, library.inode, library.memory.rss), (0x2000, 77, 8192));
        assert!(library.executable && library.inheritable && !huge.inheritable);
        assert_eq!((huge.memory.private, huge.memory.pss), (2 << 20, 2 << 20));
        assert_eq!((huge.path.as_str(), huge.memory.swap), ("", 12 << 10));
    }
}
