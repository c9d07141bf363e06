//! `/proc/PID/pagemap`: one word for each page of an address space.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::{Mapping, page_size, via_live_thread};
use crate::{Error, Result, sys};

/// How many entries one read asks for. The target's `mmap` lock is held for 512 at a time.
const BATCH: u64 = 8192;

/// An entry of the pagemap. The kernel's `admin-guide/mm/pagemap` defines the bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Page(u64);

impl Page {
    pub(crate) fn is_present(self) -> bool {
        self.bit(63)
    }

    /// A guard region (bit 58) claims to be swapped, and holds nothing.
    pub(crate) fn is_swapped(self) -> bool {
        self.bit(62) && !self.bit(58)
    }

    /// Whether it belongs to a file or to shared memory, rather than to the process.
    pub(crate) fn is_file(self) -> bool {
        self.bit(61)
    }

    /// Whether it is resident, anonymous, and mapped by this process alone.
    pub(crate) fn is_own(self) -> bool {
        self.is_present() && self.bit(56) && !self.is_file()
    }

    fn bit(self, index: u32) -> bool {
        self.0 >> index & 1 == 1
    }
}

/// The page tables of one process. Reading them faults nothing in, and unshares nothing.
pub(crate) struct Pagemap {
    pid: u32,
    file: File,
}

impl Pagemap {
    pub(crate) fn open(pid: u32) -> Result<Self> {
        via_live_thread(pid, |thread| {
            let file = File::open(format!("/proc/{pid}/{thread}pagemap"))
                .map_err(|cause| super::refusal(pid, "pagemap", cause))?;
            let pagemap = Self { pid, file };
            // Older kernels open the file of a thread that has exited, and fail only the read.
            pagemap.read(0..page_size()).map(|_| pagemap)
        })
    }

    /// The entries for `range`, which is page-aligned and of modest size.
    pub(crate) fn read(&self, range: Range<u64>) -> Result<Vec<Page>> {
        let mut bytes = vec![0; ((range.end - range.start) / page_size()) as usize * 8];
        match self.file.read_exact_at(&mut bytes, range.start / page_size() * 8) {
            Ok(()) => {
                Ok(bytes.as_chunks().0.iter().map(|&b| Page(u64::from_ne_bytes(b))).collect())
            }
            Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => {
                Err(Error::Gone(self.pid))
            }
            Err(cause) => Err(super::refusal(self.pid, "pagemap", cause)),
        }
    }

    /// Visits every page of `ranges`, which are page-aligned and in order.
    pub(crate) fn visit(
        &self,
        ranges: impl IntoIterator<Item = Range<u64>>,
        mut visit: impl FnMut(u64, Page),
    ) -> Result<()> {
        for batch in batches(ranges) {
            let addresses = batch.clone().step_by(page_size() as usize);
            addresses.zip(self.read(batch)?).for_each(|(address, page)| visit(address, page));
        }
        Ok(())
    }

    /// The parts of `mapping` that are resident or swapped.
    pub(crate) fn populated(&self, mapping: &Mapping) -> Result<Vec<Range<u64>>> {
        // This also skips device memory and `[vsyscall]`, which the pagemap does not cover.
        if mapping.memory.rss == 0 && mapping.memory.swap == 0 {
            return Ok(Vec::new());
        }
        sys::scan_pagemap(&self.file, mapping.range.clone()).or_else(|_| self.search(mapping))
    }

    /// Does the work of `PAGEMAP_SCAN` on kernels that lack it. Holes cost as much as pages here,
    /// so it works inwards from both ends, and stops once it has found what smaps counted.
    fn search(&self, mapping: &Mapping) -> Result<Vec<Range<u64>>> {
        let mut missing = (mapping.memory.rss + mapping.memory.swap) / page_size();
        let mut unread = mapping.range.clone();
        let mut found = Vec::new();
        let mut from_top = false;
        while !unread.is_empty() {
            let size = (BATCH * page_size()).min(unread.end - unread.start);
            let batch;
            (batch, unread) = if from_top {
                (unread.end - size..unread.end, unread.start..unread.end - size)
            } else {
                (unread.start..unread.start + size, unread.start + size..unread.end)
            };
            let mut empty = true;
            self.visit([batch], |address, page| {
                if page.is_present() || page.is_swapped() {
                    push_page(&mut found, address);
                    missing = missing.saturating_sub(1);
                    empty = false;
                }
            })?;
            // Zero pages are present without being counted, so go on to the end of a cluster.
            if empty && missing == 0 {
                break;
            }
            from_top ^= empty;
        }
        found.sort_unstable_by_key(|range| range.start);
        Ok(found)
    }
}

/// Cuts `ranges` into pieces that suit one read.
pub(crate) fn batches(
    ranges: impl IntoIterator<Item = Range<u64>>,
) -> impl Iterator<Item = Range<u64>> {
    let size = BATCH * page_size();
    ranges.into_iter().flat_map(move |Range { start, end }| {
        (start..end).step_by(size as usize).map(move |start| start..end.min(start + size))
    })
}

/// Adds the page at `address` to `ranges`, extending the last if it ends there.
pub(crate) fn push_page(ranges: &mut Vec<Range<u64>>, address: u64) {
    match ranges.last_mut() {
        Some(last) if last.end == address => last.end += page_size(),
        _ => ranges.push(address..address + page_size()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fallback_finds_what_was_touched() {
        let size = page_size() as usize;
        let mut sparse = vec![0u8; 1 << 30];
        let touched = [3 * size, 200 << 20, (1 << 30) - size];
        touched.iter().for_each(|&offset| sparse[offset] = 1);
        let base = std::hint::black_box(&sparse).as_ptr() as u64;

        let pid = std::process::id();
        let mappings = crate::proc::mappings(pid).unwrap();
        let mapping = mappings.iter().find(|mapping| mapping.range.contains(&base)).unwrap();
        let pagemap = Pagemap::open(pid).unwrap();
        for found in [pagemap.search(mapping).unwrap(), pagemap.populated(mapping).unwrap()] {
            let has = |offset| found.iter().any(|range| range.contains(&(base + offset as u64)));
            assert!(touched.into_iter().all(has));
            assert!(!has(500 << 20));
        }
    }
}
