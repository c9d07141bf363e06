//! The verdict of a comparison. Each mode takes away one cause, so a cause is what its mode saved.

use coldfork_compare::{Comparison, REFORKED};
use coldfork_probe::{Cause, Runtime, Verdict};

use super::figures::{COPIED, FULL, PRIVATE, TOTAL_PSS};
use super::findings;
use super::variant::{Variant, has_several_collectors, is_clearly_more, variants};

/// A worker that holds less has only its stack, its buffers and its libraries' data.
const ORDINARY_BYTES: f64 = (4 << 20) as f64;

/// How much the modes differ by, why, and which to serve with.
pub fn verdict(comparison: &Comparison) -> Verdict {
    let variants = variants(comparison);
    let (reforked, modes): (Vec<_>, Vec<_>) =
        variants.iter().cloned().partition(|it| it.mode == REFORKED && variants.len() > 1);
    let (cause, mut cure) = match findings::extremes(&modes) {
        None => {
            (Cause::Unclear, "Run `coldfork doctor`, to see why memory was not measured.".into())
        }
        Some((lean, heavy)) if has_several_collectors(&modes) && findings::differ(&modes) => {
            let modes = modes.iter().filter(|it| it.gc == heavy.gc);
            let cause = saved_by_a_mode(&Vec::from_iter(modes)).unwrap_or(Cause::Collector);
            (cause, format!("Serve it with `--gc {} --mode {}`.", lean.gc, lean.mode))
        }
        Some((lean, _)) => {
            let modes = Vec::from_iter(modes.iter().filter(|it| it.gc == lean.gc));
            of_modes(&modes, lean, comparison.unavailable_modes.is_empty())
        }
    };
    if let Some((reforked, without)) = reforked.first().zip(modes.last()) {
        cure += &of_reforking(reforked, without);
    }
    let summary = findings::summary(&variants).unwrap_or_else(|| match variants.first() {
        Some(only) => {
            format!("A worker holds {} of its own in {}.", only.show(&PRIVATE), only.mode)
        }
        None => "No run finished.".to_owned(),
    });
    Verdict { summary, cure, cause }
}

/// A promoted master keeps what its worker had, so only the whole server tells whether it pays.
fn of_reforking(reforked: &Variant, without: &Variant) -> String {
    let Some((before, after)) = without.median(&TOTAL_PSS).zip(reforked.median(&TOTAL_PSS)) else {
        return String::new();
    };
    let advice = match is_clearly_more(before, after) {
        true => "Add `--refork-after`",
        false => "`--refork-after` does not pay here",
    };
    let [before, after] = [without, reforked].map(|it| it.show(&TOTAL_PSS));
    format!(" {advice}: it takes the whole server from {before} to {after}.")
}

fn of_modes(modes: &[&Variant], lean: &Variant, has_every_mode: bool) -> (Cause, String) {
    let is_python = lean.gc == "cpython";
    let runtime = if is_python { Runtime::CPython } else { Runtime::Other };
    let Some(cause) = saved_by_a_mode(modes) else {
        let cause = what_remains(modes, lean);
        let cure = match cause {
            Cause::Unclear if !has_every_mode => {
                "To tell the causes apart, compare it on CPython 3.12 or later.".into()
            }
            Cause::Unclear => {
                "To tell the causes apart, compare `--modes enabled,frozen,immortal`.".into()
            }
            _ => cause.cure(runtime),
        };
        return (cause, cure);
    };
    // Garbage that is never collected only looks lean in a short run.
    let collecting =
        modes.iter().copied().filter(|it| it.mode != "disabled" && private(it).is_some());
    let best =
        collecting.min_by(|a, b| private(a).unwrap_or(0.0).total_cmp(&private(b).unwrap_or(0.0)));
    let best = best.unwrap_or(lean);
    let mut cure = format!("Serve it with `--mode {}`", best.mode);
    cure += match (is_python, best.mode) {
        (true, "immortal") => {
            ", or keep your own server and start it as `coldfork run -- COMMAND`."
        }
        (true, "frozen") => ", or call `gc.freeze()` just before your own server forks.",
        _ => ".",
    };
    if let Some(frozen) = named(modes, "frozen").filter(|&frozen| saving(frozen, best).is_some()) {
        let private = frozen.show(&PRIVATE);
        cure += &format!(" Freezing alone, as `gc.freeze()` does, leaves {private}.");
    }
    (cause, cure)
}

/// The cause that a mode took most away of, if any did.
fn saved_by_a_mode(modes: &[&Variant]) -> Option<Cause> {
    let step = |from, to| saving(named(modes, from)?, named(modes, to)?);
    let enabled = named(modes, "enabled");
    let collected = enabled.is_some_and(|it| it.median(&FULL) != Some(0.0));
    // Without a count to write or a collection to blame, what a freeze saves is the holes it seals.
    let counts_references = modes.first()?.counts_references();
    let reading = if counts_references { Cause::ReferenceCounts } else { Cause::Allocator };
    let collecting = if collected { Cause::Collector } else { Cause::Allocator };
    let both = match (collected, counts_references) {
        (true, true) => Cause::Unclear,
        (true, false) => Cause::Collector,
        (false, _) => reading,
    };
    let single = [(step("enabled", "frozen"), collecting), (step("frozen", "immortal"), reading)];
    let largest = single.into_iter().filter_map(|(bytes, cause)| Some((bytes?, cause)));
    let largest = largest.max_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, cause)| cause);
    let uncollected = || {
        let disabled = named(modes, "disabled")?;
        modes.iter().find_map(|other| saving(disabled, other))?;
        Some(if copies_most(disabled) { reading } else { Cause::NewMemory })
    };
    largest.or(step("enabled", "immortal").map(|_| both)).or_else(uncollected)
}

/// The cause of what the leanest mode holds, where no mode did clearly better than another.
fn what_remains(modes: &[&Variant], lean: &Variant) -> Cause {
    if private(lean) < Some(ORDINARY_BYTES) {
        Cause::None
    } else if lean.median(&COPIED).is_none() {
        Cause::Unclear
    } else if !copies_most(lean) {
        Cause::NewMemory
    } else if named(modes, "immortal").is_some() {
        Cause::Rewritten
    } else {
        Cause::Unclear
    }
}

fn named<'a>(modes: &[&'a Variant<'a>], mode: &str) -> Option<&'a Variant<'a>> {
    modes.iter().copied().find(|variant| variant.mode == mode)
}

fn private(variant: &Variant) -> Option<f64> {
    variant.median(&PRIVATE)
}

fn copies_most(variant: &Variant) -> bool {
    variant.median(&COPIED).map(|copied| 2.0 * copied) > private(variant)
}

/// How much less a worker holds in `to`, if that is more than noise.
fn saving(from: &Variant, to: &Variant) -> Option<f64> {
    let (before, after) = (private(from)?, private(to)?);
    is_clearly_more(before, after).then_some(before - after)
}

#[cfg(test)]
mod tests {
    use coldfork_compare::{Run, Worker};

    use super::*;

    /// Each run is a mode, then a worker's private and copied MiB, and its full collections.
    fn judge(runs: &[(&str, u64, u64, u64)]) -> Verdict {
        let run = |&(mode, private, copied, full): &(&str, u64, u64, u64)| Run {
            mode: mode.into(),
            gc: "cpython".into(),
            workers: vec![Worker {
                private_bytes: Some(private << 20),
                copied_bytes: Some(copied << 20),
                full_collections: Some(full),
                ..Worker::default()
            }],
            ..Run::default()
        };
        verdict(&Comparison { runs: runs.iter().map(run).collect(), ..Comparison::default() })
    }

    #[test]
    fn the_cause_is_what_a_mode_took_away() {
        let immortal = ("immortal", 5, 1, 1);
        for (runs, cause) in [
            (&[("enabled", 90, 85, 1), ("frozen", 20, 15, 1), immortal][..], Cause::Collector),
            (&[("enabled", 90, 85, 1), ("frozen", 80, 75, 1), immortal], Cause::ReferenceCounts),
            (&[("enabled", 90, 85, 0), immortal], Cause::ReferenceCounts),
            (&[("enabled", 90, 85, 1), immortal], Cause::Unclear),
            (&[("disabled", 90, 5, 0), immortal], Cause::NewMemory),
            (&[("enabled", 50, 2, 1), ("immortal", 49, 1, 1)], Cause::NewMemory),
            (&[("enabled", 50, 45, 1), ("immortal", 49, 44, 1)], Cause::Rewritten),
            (&[("frozen", 50, 45, 1)], Cause::Unclear),
            (&[("enabled", 3, 1, 1), ("immortal", 3, 1, 1)], Cause::None),
        ] {
            assert_eq!(judge(runs).cause, cause, "{runs:?}");
        }
    }

    #[test]
    fn a_mode_that_never_collects_is_not_the_cure() {
        let runs = [("disabled", 4, 1, 0), ("enabled", 90, 85, 1), ("frozen", 9, 1, 1)];
        assert!(
            judge(&runs).cure.starts_with("Serve it with `--mode frozen`, or call `gc.freeze()`")
        );
    }
}
