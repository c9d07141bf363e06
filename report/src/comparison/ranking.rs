//! Collectors, in order of how well they behave after a fork.

use super::figures::{Figure, PAUSE_MAX, PEAK_PRIVATE, RATE, UNSHARED};
use super::variant::{Variant, group};

const MIB: f64 = (1 << 20) as f64;
/// Figures closer than this ratio share a place: the next run could swap them.
const NOISE: f64 = 1.1;

/// One thing that collectors are ranked by.
pub(crate) struct Criterion {
    pub(crate) label: &'static str,
    pub(crate) figure: Figure,
    more_is_better: bool,
    /// A difference too small to matter, whatever its ratio.
    negligible: f64,
}

/// In order of weight: each settles only the ties that those before it left.
pub(crate) const CRITERIA: [Criterion; 4] = [
    Criterion { label: "unshared", figure: UNSHARED, more_is_better: false, negligible: MIB },
    // A tracing collector's memory is a sawtooth, so its last reading would rank it by luck.
    Criterion {
        label: "peak private",
        figure: PEAK_PRIVATE,
        more_is_better: false,
        negligible: MIB,
    },
    Criterion {
        label: "longest pause",
        figure: PAUSE_MAX,
        more_is_better: false,
        negligible: 1e-3,
    },
    Criterion { label: "requests/s", figure: RATE, more_is_better: true, negligible: 0.0 },
];

const MARK: &str = " Those marked * had yet to run a full collection, so they come last, and are \
    placed among themselves.";
const METHOD: &str = "Collectors are in order of the inherited memory that a worker no \
    longer shares, then its peak private memory, the longest pause, and throughput. In brackets is \
    each one's place by that figure alone. Figures within 10%, 1 MiB or 1 ms share a place.";

impl Criterion {
    /// One more than the number of rivals that are clearly better.
    fn place(&self, variant: &Variant, rivals: &[&Variant]) -> Option<usize> {
        let is_peer = |rival: &Variant| rival.awaits_full() == variant.awaits_full();
        let figure = |of: &Variant| of.median(&self.figure).filter(|_| is_peer(of));
        let own = figure(variant)?;
        let is_better = |&rival: &f64| {
            let (low, high) = if self.more_is_better { (own, rival) } else { (rival, own) };
            high > low * NOISE && high - low > self.negligible
        };
        Some(1 + rivals.iter().filter_map(|rival| figure(rival)).filter(is_better).count())
    }
}

pub(crate) struct Ranked<'a> {
    pub(crate) variant: &'a Variant<'a>,
    /// By each of the [`CRITERIA`].
    pub(crate) places: [Option<usize>; 4],
}

impl Ranked<'_> {
    /// The collector's name, with a mark if it is placed apart.
    pub(crate) fn name(&self) -> String {
        format!("{}{}", self.variant.gc, if self.variant.awaits_full() { " *" } else { "" })
    }
}

/// How the ranking was made, for its readers.
pub(crate) fn method(variants: &[Variant]) -> String {
    let marked = variants.iter().any(Variant::awaits_full);
    format!("{METHOD}{}", if marked { MARK } else { "" })
}

/// For each mode, its collectors from the best. One that has yet to run its first full collection
/// would win by not having been tested, so those come last, in a ranking of their own.
pub(crate) fn rank<'a>(variants: &'a [Variant<'a>]) -> Vec<(&'a str, Vec<Ranked<'a>>)> {
    let rank_mode = |rivals: Vec<&'a Variant<'a>>| {
        let places = |variant| CRITERIA.each_ref().map(|by| by.place(variant, &rivals));
        let mut ranked: Vec<_> =
            rivals.iter().map(|&variant| Ranked { variant, places: places(variant) }).collect();
        ranked.sort_by_cached_key(|Ranked { variant, places }| {
            (variant.awaits_full(), places.map(|place| place.unwrap_or(usize::MAX)))
        });
        ranked
    };
    let modes = group(variants, |variant| variant.mode);
    modes.into_iter().map(|(mode, rivals)| (mode, rank_mode(rivals))).collect()
}

#[cfg(test)]
mod tests {
    use coldfork_compare::{Comparison, Moment, Run, Worker};

    use super::*;
    use crate::comparison::variant::variants;

    #[test]
    fn close_figures_tie_and_untested_collectors_come_last() {
        let run = |(gc, unshared, private, full): (&str, u64, u64, u64)| Run {
            mode: "enabled".into(),
            gc: gc.into(),
            workers: vec![Worker {
                unshared_bytes: Some(unshared << 20),
                private_bytes: Some(1 << 20),
                full_collections: Some(full),
                ..Worker::default()
            }],
            timeline: vec![Moment { private_bytes: Some(private << 20), ..Moment::default() }],
            ..Run::default()
        };
        let runs = [
            ("late", 5, 9, 0),
            ("idle", 0, 1, 0),
            ("big", 50, 90, 1),
            ("lean", 52, 60, 1),
            ("best", 9, 99, 1),
        ];
        let comparison = Comparison { runs: runs.map(run).into(), ..Default::default() };
        let variants = variants(&comparison);
        let [(_, ranked)] = &rank(&variants)[..] else { panic!("there is one mode") };
        let order: Vec<_> = ranked.iter().map(|it| (it.name(), it.places[0])).collect();
        let expected = [("best", 1), ("lean", 2), ("big", 2), ("idle *", 1), ("late *", 2)];
        assert_eq!(order, expected.map(|(name, place)| (name.to_owned(), Some(place))));
    }
}
