//! Asks the processor for an answer's objects before they are rendered.
//!
//! A walk's answer is some hundreds of small objects from all over the heap, and few are in the
//! cache. Rendering meets them depth first, and so would wait for each in turn. Going through them
//! level by level beforehand lets the waits of one level overlap.

use coldfork_heap::{Collector, Dict, Value, prefetch};

use crate::records::Records;

const CACHE_LINE: usize = 64;

/// The bytes that hold a short string. The processor can wait for only so many lines at once, so
/// the items of a list are not worth a second.
const START: usize = 32;

/// Fetches the fields of `batch`, the items of those that are lists, and the ids of their links.
pub(crate) fn records<'m, C: Collector>(
    records: &Records<'m, C>,
    batch: impl Iterator<Item = Dict<'m>> + Clone,
) {
    let m = records.m;
    for record in batch.clone() {
        record.iter(m).for_each(|(_, field)| whole(field));
    }
    for (name, field) in batch.flat_map(|record| record.iter(m)) {
        match field.as_list() {
            Some(links) if records.is_links_field(name) => records.ids(links).for_each(start),
            Some(list) => list.iter(m).for_each(start),
            None => {}
        }
    }
}

/// Fetches two lines of an object, which is all of most.
#[inline]
pub(crate) fn whole(value: Value) {
    lines(value, CACHE_LINE);
}

#[inline]
fn start(value: Value) {
    lines(value, START - 1);
}

#[inline]
fn lines(value: Value, last: usize) {
    if let Some(address) = value.address() {
        prefetch(address);
        prefetch(address + last);
    }
}
