//! What the figures suggest, and no more than they show.

use std::collections::HashSet;

use super::{Inspection, Pages, sum};
use coldfork_format::units::bytes;

/// Any fork copies this much: its stack, and the data of its libraries and its allocator.
const ORDINARY: u64 = 1 << 20;

pub(super) fn on(inspection: &Inspection) -> Vec<String> {
    let children = inspection.processes.iter().filter(|it| it.pages.copied_bytes > Some(0));
    let (mut total, mut most) = (Pages::default(), 0);
    for child in children {
        total += child.pages;
        most = most.max(child.pages.copied_bytes.unwrap_or_default());
    }
    let root = inspection.processes.first().map_or(0, |root| root.pid);
    let profile = format!("`coldfork profile --pid {root}`");
    let (Some(copied), Some(new)) = (total.copied_bytes, total.new_bytes) else {
        return nothing_copied(inspection).into_iter().collect();
    };
    let mut advice = Vec::new();
    let leading = |part: Option<u64>| {
        let part = part.filter(|&part| most > ORDINARY && part >= copied / 5)?;
        let percent = 100.0 * part as f64 / copied as f64;
        Some(format!("{percent:.1}% of the copied pages ({})", bytes(part)))
    };
    if most <= ORDINARY {
        advice.push(format!("Little is copied: no child has more than {}.", bytes(most)));
    }
    advice.extend(leading(total.unchanged_bytes).map(|part| {
        format!(
            "{part} are byte-identical to the parent's: something was written, and then put back. \
             Reference counts do that, and so does a collector that marks. To see which, run \
             {profile} while fresh workers take load."
        )
    }));
    advice.extend(leading(total.few_words_bytes).map(|part| {
        format!(
            "{part} differ in only a few words. That fits counts or collector links in object \
             headers, an allocator's bookkeeping, or small updates by the program."
        )
    }));
    advice.extend(leading(total.rewritten_bytes).map(|part| {
        format!(
            "{part} are rewritten. That fits new objects in the holes of shared pages, or real \
             changes to inherited data, in the child or in the parent."
        )
    }));
    advice.extend(parents_own_writes(inspection));
    if new > copied.max(ORDINARY) {
        advice.push(format!(
            "The children have more new memory ({}) than copied ({}), and no freeze helps with \
             that. Load shared data before the fork (gunicorn's `--preload`), or look for a cache \
             or a leak among the first touches in {profile}.",
            bytes(new),
            bytes(copied),
        ));
    }
    advice
}

fn parents_own_writes(inspection: &Inspection) -> Option<String> {
    // A process with children also shares its own copies, with them.
    let parents: HashSet<u32> = inspection.processes.iter().map(|it| it.parent).collect();
    let childless = inspection.processes.iter().filter(|it| !parents.contains(&it.pid));
    let child = childless.max_by_key(|it| it.pages.parent_copied_bytes)?;
    let copied = child.pages.parent_copied_bytes.filter(|&copied| copied > 4 * ORDINARY)?;
    Some(format!(
        "The parent, {}, has itself copied {} since it forked, and left the originals to its \
         children. A collection in the parent does that.",
        child.parent,
        bytes(copied),
    ))
}

fn nothing_copied(inspection: &Inspection) -> Option<String> {
    let all_known = inspection.processes.iter().all(|it| it.pages.copied_bytes.is_some());
    let none = sum(inspection.processes.iter().map(|it| it.pages.copied_bytes)) == Some(0);
    (all_known && none).then(|| {
        "Nothing is copied: no process here was forked without an exec, and so none holds a \
         parent's pages."
            .to_owned()
    })
}
