//! The tables of Python's heaps in an inspection, and of how they grow.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use coldfork_format::units::{self, bytes};
use coldfork_probe::Inspection;
use coldfork_probe::cpython::{Owner, Python, Share};

use crate::document::Block;
use crate::table::aligned;
use crate::value::Value;

const IMPORTS_NAMED: usize = 8;
const GROWING_NAMED: usize = 5;

/// An owner's last page comes and goes with the objects around it.
const LEAST_GROWTH: u64 = 32 << 10;

/// Sums over the workers, or over all the processes if none is a worker.
pub(super) fn blocks(inspection: &Inspection) -> Vec<Block> {
    let workers =
        Vec::from_iter(inspection.workers().into_iter().filter_map(|it| it.python.as_ref()));
    let (titles, heaps) = match workers.is_empty() {
        false => (["Owners, in all the workers", "Types, in all the workers"], workers),
        true => (["Owners", "Types"], heaps(inspection).map(|(_, heap)| heap).collect()),
    };
    let owners = ranked(heaps.iter().flat_map(|it| &it.owners).map(|it| (&it.share, it)));
    let owner = |(sizes, owner): ([u64; 2], &Owner)| {
        let words =
            [&*owner.share.name, owner.cause.title(), &owner.types.join(", ")].map(Value::text);
        sizes.into_iter().map(|it| Value::Bytes(Some(it))).chain(words).collect()
    };
    let types = ranked(heaps.iter().flat_map(|it| &it.types).map(|it| (it, it)));
    let of_type = |([copied, new], share): ([u64; 2], &Share)| {
        vec![Value::Bytes(Some(copied)), Value::Bytes(Some(new)), Value::text(&share.name)]
    };
    let mut blocks = vec![
        Block::ranking(titles[0], &["copied", "new", "owner", "cause", "types"], owners.map(owner)),
        Block::ranking(titles[1], &["copied", "new", "type"], types.map(of_type)),
    ];
    let late = heaps.iter().map(|it| &it.late_imports).max_by_key(|it| it.len());
    blocks.extend(late.and_then(|it| imports(it)));
    blocks
}

/// The copied and the new bytes of each name, the largest first, with its first row.
fn ranked<'a, T>(
    rows: impl Iterator<Item = (&'a Share, T)>,
) -> impl Iterator<Item = ([u64; 2], T)> {
    let mut by_name = BTreeMap::<&str, ([u64; 2], T)>::new();
    for (share, row) in rows.filter(|(share, _)| share.bytes() > 0) {
        let ([copied, new], _) = by_name.entry(&share.name).or_insert(([0; 2], row));
        *copied = copied.saturating_add(share.copied_bytes);
        *new = new.saturating_add(share.new_bytes);
    }
    let mut ranked = Vec::from_iter(by_name.into_values());
    ranked.sort_by_key(|([copied, new], _)| Reverse(copied.saturating_add(*new)));
    ranked.into_iter()
}

fn imports(modules: &[String]) -> Option<Block> {
    let (named, rest) = modules.split_at(modules.len().min(IMPORTS_NAMED));
    let mut list =
        named.iter().map(|it| Value::text(it).to_string()).reduce(|all, it| all + ", " + &it)?;
    if !rest.is_empty() {
        list += &format!(" and {} more", units::count(rest.len() as u64));
    }
    Some(Block::Paragraph(format!("Imported after the fork: {list}.")))
}

fn heaps(inspection: &Inspection) -> impl Iterator<Item = (u32, &Python)> {
    inspection.processes.iter().filter_map(|it| Some((it.pid, it.python.as_ref()?)))
}

/// How much private memory has changed from `first` to `last`, and the owners that have grown most.
/// An owner is compared only in the processes that are in both.
pub fn growth(first: &Inspection, last: &Inspection, elapsed: Duration) -> String {
    let (Some(then), Some(now)) = (first.private_bytes(), last.private_bytes()) else {
        return String::new();
    };
    let before: HashMap<_, _> = heaps(first).collect();
    let mut changes = BTreeMap::<&str, (i128, &[String])>::new();
    for (old, new) in heaps(last).filter_map(|(pid, new)| Some((*before.get(&pid)?, new))) {
        for (sign, heap) in [(1, new), (-1, old)] {
            for Owner { share, types, .. } in &heap.owners {
                changes.entry(&share.name).or_insert((0, types)).0 +=
                    sign * i128::from(share.bytes());
            }
        }
    }
    let mut grown = Vec::from_iter(changes.into_iter().filter(|it| it.1.0 >= LEAST_GROWTH.into()));
    grown.sort_by_key(|(_, (by, _))| Reverse(*by));
    let rows = grown.iter().take(GROWING_NAMED).map(|&(name, (by, types))| {
        let words = [name, &types.join(", ")].map(|it| Value::text(it).to_string());
        [format!("+{}", bytes(by as u64))].into_iter().chain(words).collect()
    });
    let verb = if now < then { "shrunk" } else { "grown" };
    let (by, time) = (bytes(now.abs_diff(then)), units::duration(elapsed));
    let mut lines = vec![format!("Private memory has {verb} by {by} in {time}.")];
    if !grown.is_empty() {
        lines.extend(aligned(rows, |column| (2, column > 0)));
    }
    lines.join("\n") + "\n"
}
