//! Asks the processor for an answer's objects before they are rendered.
//!
//! A walk's answer is some hundreds of small objects from all over the heap, and few are in the
//! cache. Rendering meets them depth first, and so would wait for each in turn. Going through them
//! level by level beforehand lets the waits of one level overlap.

use coldfork_heap::{Collector, Dict, Value};

use super::records::Records;

const CACHE_LINE: usize = 64;

/// Fetches the fields of `batch`, the items of those that are lists, and the ids of their links.
pub(super) fn records<'m, C: Collector>(
    records: &Records<'m, C>,
    batch: impl Iterator<Item = Dict<'m>> + Clone,
) {
    let m = records.m;
    for record in batch.clone() {
        record.iter(m).for_each(|(_, field)| object(field));
    }
    for record in batch.clone() {
        for list in record.iter(m).filter_map(|(_, field)| field.as_list()) {
            list.iter(m).for_each(object);
        }
    }
    for links in batch.filter_map(|record| records.links_of(record)) {
        records.targets(links).for_each(|target| object(records.id_of(target)));
    }
}

/// Fetches the start of an object, which is all of most.
#[inline]
pub(super) fn object(value: Value) {
    if let Some(address) = value.address() {
        line(address);
        line(address + CACHE_LINE);
    }
}

#[inline]
#[allow(unsafe_code, unused_variables)]
fn line(address: usize) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: every x86-64 processor has the instruction. It is a hint, and faults at no address.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(address as *const i8);
    }
    #[cfg(target_arch = "aarch64")]
    // SAFETY: as on x86-64.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, preserves_flags));
    }
}
