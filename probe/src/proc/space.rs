//! An address space, open for reading.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use super::{Mapping, Pagemap, mappings, open_regular, via_live_thread};
use crate::Result;

pub(crate) struct Space {
    pub(crate) pid: u32,
    pub(crate) mappings: Vec<Mapping>,
    pub(crate) pagemap: Pagemap,
    /// `process_vm_readv` would pin the pages that it reads, which unshares them. This does not.
    pub(crate) contents: Option<File>,
}

impl Space {
    pub(crate) fn open(pid: u32) -> Result<Self> {
        let contents = via_live_thread(pid, |thread| {
            File::open(format!("/proc/{pid}/{thread}mem"))
                .map_err(|why| super::refusal(pid, "mem", why))
        });
        let (mappings, pagemap) = (mappings(pid)?, Pagemap::open(pid)?);
        Ok(Self { pid, mappings, pagemap, contents: contents.ok() })
    }

    pub(crate) fn mapping_at(&self, address: u64) -> Option<&Mapping> {
        let next = self.mappings.partition_point(|it| it.range.end <= address);
        self.mappings.get(next).filter(|it| it.range.start <= address)
    }
}

/// Opens the file that `pid` maps at `mapping`, even from a container or after it was replaced.
pub(crate) fn mapped_file(pid: u32, Mapping { range, path, inode, .. }: &Mapping) -> Option<File> {
    let by_name = [format!("/proc/{pid}/root{path}"), path.clone()];
    let by_process = [
        format!("/proc/{pid}/exe"),
        format!("/proc/{pid}/map_files/{:x}-{:x}", range.start, range.end),
    ];
    let is_it = |file: &File| file.metadata().is_ok_and(|found| found.ino() == *inode);
    let exact = by_name.iter().chain(&by_process).filter_map(open_regular).find(is_it);
    // An overlay may show a file under another inode than the one that is mapped.
    exact.or_else(|| by_name.iter().find_map(open_regular))
}
