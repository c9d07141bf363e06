//! What the figures mean, in plain sentences that claim no more than was measured.

use coldfork_compare::Comparison;
use coldfork_format::units;

use super::figures::{
    COLLECTIONS, COPIED, EXIT_FAULTS, FULL, Figure, HEAP, HEAP_COPIED, LOST, PAUSE_MAX,
    PEAK_PRIVATE, PRIVATE, TOTAL_PSS, UNSHARED,
};
use super::variant::{SLACK_BYTES, Variant, has_several_collectors, is_clearly_more};
use crate::value::{Unit, percent};

/// More faults at exit than a flush takes.
const TEARDOWN_FAULTS: f64 = 256.0;
/// Enough for a worker that counts references to collect many times, if it makes cyclic garbage.
const AMPLE_REQUESTS: u64 = 5_000;

/// What was run, in a sentence or three.
pub(crate) fn setting(comparison: &Comparison, variants: &[Variant]) -> String {
    let Some(first) = variants.first() else { return String::new() };
    let run = first.typical();
    let mut text = format!("{} ", units::counted(run.workers.len() as u64, "worker"));
    text += if comparison.subject.is_empty() { "in each server" } else { "serving " };
    text += &comparison.subject;
    if !has_several_collectors(variants) {
        text += &format!(", under the {} collector", first.gc);
        if first.median(&HEAP).is_some() {
            text += &format!(", with a heap of {}", first.show(&HEAP));
        }
    }
    text += &format!(". Each run: {}", units::counted(run.requests, "request"));
    if !comparison.workload.is_empty() {
        text += &format!(", {}", comparison.workload);
    }
    let is_even = variants.iter().all(|variant| variant.runs.len() == first.runs.len());
    match first.runs.len() {
        1 => text + ".",
        rounds if is_even => text + &format!(". Figures are medians of {rounds} runs."),
        rounds => text + &format!(". Figures are medians of up to {rounds} runs."),
    }
}

/// What variants are judged by. A tracing collector's memory is a sawtooth, so a ranking takes its peak.
fn size(variants: &[Variant]) -> Figure {
    if has_several_collectors(variants) { PEAK_PRIVATE } else { PRIVATE }
}

/// The leanest variant and the heaviest, if any was measured.
pub(crate) fn extremes<'a>(
    variants: &'a [Variant<'a>],
) -> Option<(&'a Variant<'a>, &'a Variant<'a>)> {
    let size = size(variants);
    let sized = || variants.iter().filter_map(|variant| Some((variant.median(&size)?, variant)));
    let by_size = |a: &(f64, _), b: &(f64, _)| a.0.total_cmp(&b.0);
    Some((sized().min_by(by_size)?.1, sized().max_by(by_size)?.1))
}

/// Whether those two differ by enough to matter.
pub(crate) fn differ(variants: &[Variant]) -> bool {
    let size = |variant: &Variant| variant.median(&size(variants)).unwrap_or(0.0);
    extremes(variants).is_some_and(|(lean, heavy)| is_clearly_more(size(heavy), size(lean)))
}

/// The leanest variant beside the heaviest, if there are several.
pub(crate) fn summary(variants: &[Variant]) -> Option<String> {
    let ranked = has_several_collectors(variants);
    let (private, holds) = (size(variants), if ranked { "peaks at" } else { "holds" });
    let (lean, heavy) = extremes(variants).filter(|_| variants.len() > 1)?;
    if !differ(variants) {
        return Some(format!(
            "The runs differ little: a worker holds at most {} of its own.",
            heavy.show(&private)
        ));
    }
    let whole_server = lean.median(&TOTAL_PSS).and(heavy.median(&TOTAL_PSS));
    let whole_server = whole_server.filter(|_| !ranked).map(|_| {
        let [lean, heavy] = [lean, heavy].map(|variant| variant.show(&TOTAL_PSS));
        format!(" The whole server takes {lean} rather than {heavy}.")
    });
    Some(format!(
        "A worker {holds} {} of its own in {}, against {} in {}.{}",
        lean.show(&private),
        name(lean, variants),
        heavy.show(&private),
        name(heavy, variants),
        whole_server.unwrap_or_default(),
    ))
}

/// What became of one mode's memory, and why.
pub(crate) fn explanation(variant: &Variant) -> Option<String> {
    let text = while_serving(variant)?;
    Some(match variant.median(&EXIT_FAULTS) > Some(TEARDOWN_FAULTS) {
        true => format!("{text} Leaving cost it {} more faults.", variant.show(&EXIT_FAULTS)),
        false => text,
    })
}

fn while_serving(variant: &Variant) -> Option<String> {
    if variant.mode == "disabled" {
        return growth(variant);
    }
    let copied = copies(variant)?;
    let copied_heap = variant.median(&HEAP_COPIED) != Some(0.0);
    Some(match (variant.mode, variant.median(&FULL)) {
        ("enabled", Some(full)) if full > 0.0 => format!(
            "A full collection goes through the whole inherited heap, requested or not. A worker \
             {copied}, and paused for up to {}.",
            variant.show(&PAUSE_MAX),
        ),
        ("enabled", Some(_)) => format!("No full collection came due. A worker {copied}."),
        ("reforked", _) => {
            format!("What the first requests imported and cached is shared too. A worker {copied}.")
        }
        ("frozen", _) if variant.counts_references() && copied_heap => format!(
            "No collection visits the frozen heap, but reading an object writes its reference \
             count. A worker {copied}."
        ),
        ("immortal", _) if variant.gc == "cpython" => format!(
            "Immortal objects have no count to write, but the app's own changes still copy. A \
             worker {copied}."
        ),
        ("frozen" | "immortal", _) if variant.median(&HEAP_COPIED) > Some(0.0) => {
            format!("New objects fill holes in the frozen heap's pages. A worker {copied}.")
        }
        _ if copied_heap => format!("A worker {copied}."),
        _ => format!("Neither reading nor collecting writes to the heap. A worker {copied}."),
    })
}

/// The rest of a sentence that starts "A worker".
fn copies(variant: &Variant) -> Option<String> {
    variant.median(&COPIED)?;
    Some(match (variant.median(&HEAP_COPIED), variant.median(&HEAP)) {
        _ if variant.dropped_much() => {
            format!("no longer shares {} of what it inherited", variant.show(&UNSHARED))
        }
        (Some(0.0), _) => format!("copied no heap page, and {} in all", variant.show(&COPIED)),
        (Some(part), Some(heap)) if heap > 0.0 => {
            format!("copied {} of the heap ({})", percent(part / heap), variant.show(&HEAP_COPIED))
        }
        _ => format!("copied {}", variant.show(&COPIED)),
    })
}

/// Judged by the run's second half, and without copies, which stop when the hot pages run out.
fn growth(variant: &Variant) -> Option<String> {
    let run = variant.typical();
    let (middle, end) = (run.timeline.get(run.timeline.len() / 2)?, run.timeline.last()?);
    let [before, after] = [middle, end]
        .map(|moment| Some(moment.private_bytes? as f64 - moment.copied_bytes? as f64));
    let grown = after? - before?;
    let requests = end.requests.saturating_sub(middle.requests);
    Some(if grown > SLACK_BYTES && requests > 0 {
        format!(
            "No collector frees the garbage. The workers were still growing at the end, by {} for \
             every 1,000 requests.",
            Unit::Bytes.show(Some(grown * run.workers.len() as f64 / requests as f64 * 1000.0)),
        )
    } else {
        format!(
            "No collector frees the garbage, but this run left little. A worker {}.",
            copies(variant)?
        )
    })
}

/// Reasons to distrust a figure, each with what to do about it.
pub(crate) fn warnings(variants: &[Variant]) -> Vec<String> {
    let mut warnings = Vec::new();
    for variant in variants {
        if let Some(run) = variant.runs.iter().find(|run| run.errors > 0) {
            let example = run.first_error.as_ref().map(|first| format!(" The first: {first}."));
            warnings.push(format!(
                "In {}, {} of {} requests went wrong.{}",
                name(variant, variants),
                units::count(run.errors),
                units::count(run.requests),
                example.unwrap_or_default(),
            ));
        }
        if variant.values(&LOST).is_some_and(|lost| lost.last() > Some(&0.0)) {
            warnings.push(format!(
                "In {}, some fault samples were lost, so copy-on-write and first-touch faults are \
                 undercounted. Copied bytes come from the page tables, and are exact.",
                name(variant, variants),
            ));
        }
    }
    let mut workers = variants.iter().flat_map(|it| &it.runs).flat_map(|run| &run.workers);
    if workers.any(|worker| worker.requests == Some(0)) {
        let idle = "Some workers got no request, which lowers the figures per worker. Raise \
                    --connections or --requests, or lower --workers.";
        warnings.push(idle.into());
    }
    warnings.extend(missed_full_collections(variants));
    warnings
}

fn missed_full_collections(variants: &[Variant]) -> Option<String> {
    let missed: Vec<_> = variants.iter().filter(|variant| variant.awaits_full()).collect();
    let collectors: Vec<_> = missed.iter().map(|variant| variant.gc).collect();
    let nowhere = missed.iter().all(|variant| variant.median(&FULL) == Some(0.0));
    let run = missed.first()?.typical();
    let ample = AMPLE_REQUESTS.saturating_mul(run.workers.len() as u64);
    let is_quiet = |variant: &&Variant| {
        variant.counts_references() && variant.median(&COLLECTIONS) < Some(2.0)
    };
    let consequence = match run.requests >= ample && missed.iter().all(is_quiet) {
        true => {
            ". Hardly any collection came due, so more --requests are unlikely to bring one.".into()
        }
        false => format!(
            ", so it may look better than it would in a server that runs for longer. \
             Try --requests {}.",
            run.requests.max(ample).saturating_mul(10),
        ),
    };
    Some(format!(
        "Under {}, enabled had no full collection{}{consequence}",
        collectors.join(", "),
        if nowhere { "" } else { " in some workers" },
    ))
}

fn name(variant: &Variant, among: &[Variant]) -> String {
    match has_several_collectors(among) {
        true => format!("{} under {}", variant.mode, variant.gc),
        false => variant.mode.to_owned(),
    }
}
