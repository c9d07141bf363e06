//! Writes answers straight from the heap's objects, as compact JSON.

use coldfork_heap::{Collector, Dict, Scope, Value, View};

use crate::json;
use crate::records::Records;
use crate::walk::Step;

/// Each step with its depth, the id of the record that led to it, and its own record.
pub(crate) fn steps<'m, C: Collector>(
    records: &Records<'m, C>,
    steps: &[Step<'m>],
    out: &mut Vec<u8>,
) {
    let m = records.m;
    sequence(*b"[]", steps.iter(), out, |step, out| {
        let via = step.parent(m).map(|parent| records.id_of(parent.record(m)));
        out.extend_from_slice(br#"{"depth":"#);
        json::write_int(out, step.depth as i64);
        out.extend_from_slice(br#","via":"#);
        value(m, via.unwrap_or_default(), out);
        out.extend_from_slice(br#","record":"#);
        record(records, step.record(m), out);
        out.push(b'}');
    });
}

/// The record as it was read, with its links as ids again.
pub(crate) fn record<'m, C: Collector>(
    records: &Records<'m, C>,
    record: Dict<'m>,
    out: &mut Vec<u8>,
) {
    let m = records.m;
    object(m, record, out, |name, field, out| {
        match records.is_links_field(name).then(|| field.as_list()).flatten() {
            Some(links) => sequence(*b"[]", records.ids(links), out, |id, out| value(m, id, out)),
            None => value(m, field, out),
        }
    });
}

/// Most values are strings, and they skip the jump on the kind.
#[inline]
fn value<'m, C: Collector>(m: Scope<'m, C>, it: Value<'m>, out: &mut Vec<u8>) {
    match it.as_str() {
        Some(text) => json::write_str(out, text),
        None => any_value(m, it, out),
    }
}

/// Recurses no deeper than the reader lets a record nest.
fn any_value<'m, C: Collector>(m: Scope<'m, C>, it: Value<'m>, out: &mut Vec<u8>) {
    match it.view() {
        View::Str(text) => json::write_str(out, text),
        View::Int(number) => json::write_int(out, number),
        View::Float(number) => json::write_float(out, number),
        View::Bytes(json) => out.extend_from_slice(json),
        View::Null => out.extend_from_slice(b"null"),
        View::Bool(true) => out.extend_from_slice(b"true"),
        View::Bool(false) => out.extend_from_slice(b"false"),
        View::List(list) => sequence(*b"[]", list.iter(m), out, |item, out| value(m, item, out)),
        View::Dict(dict) => object(m, dict, out, |_, field, out| value(m, field, out)),
        _ => unreachable!("no JSON becomes another kind"),
    }
}

#[inline]
fn object<'m, C: Collector>(
    m: Scope<'m, C>,
    dict: Dict<'m>,
    out: &mut Vec<u8>,
    write_field: impl Fn(Value<'m>, Value<'m>, &mut Vec<u8>),
) {
    sequence(*b"{}", dict.iter(m), out, |(name, field), out| {
        value(m, name, out);
        out.push(b':');
        write_field(name, field, out);
    });
}

#[inline]
fn sequence<T>(
    [open, close]: [u8; 2],
    items: impl Iterator<Item = T>,
    out: &mut Vec<u8>,
    write_item: impl Fn(T, &mut Vec<u8>),
) {
    out.push(open);
    for (index, item) in items.enumerate() {
        if index > 0 {
            out.push(b',');
        }
        write_item(item, out);
    }
    out.push(close);
}
