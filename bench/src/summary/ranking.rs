//! Collectors, in order of how well they behave after a fork.

use super::figures::{Figure, PAUSE_MAX, PRIVATE, RATE, UNSHARED};
use super::{Variant, group};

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
    Criterion { label: "private", figure: PRIVATE, more_is_better: false, negligible: MIB },
    Criterion {
        label: "longest pause",
        figure: PAUSE_MAX,
        more_is_better: false,
        negligible: 1e-3,
    },
    Criterion { label: "requests/s", figure: RATE, more_is_better: true, negligible: 0.0 },
];

pub(crate) const METHOD: &str = "Collectors are in order of the inherited memory that a worker no \
    longer shares, then its private memory, the longest pause, and throughput. In brackets is \
    each one's place by that figure alone. Figures within 10%, 1 MiB or 1 ms share a place.";

impl Criterion {
    /// One more than the number of rivals that are clearly better.
    fn place(&self, variant: &Variant, rivals: &[&Variant]) -> Option<usize> {
        let own = variant.median(&self.figure)?;
        let is_better = |&rival: &f64| {
            let (low, high) = if self.more_is_better { (own, rival) } else { (rival, own) };
            high > low * NOISE && high - low > self.negligible
        };
        Some(1 + rivals.iter().filter_map(|r| r.median(&self.figure)).filter(is_better).count())
    }
}

pub(crate) struct Ranked<'a> {
    pub(crate) variant: &'a Variant<'a>,
    /// By each of the [`CRITERIA`].
    pub(crate) places: [Option<usize>; 4],
}

/// For each mode, its collectors from the best.
pub(crate) fn rank<'a>(variants: &'a [Variant<'a>]) -> Vec<(&'a str, Vec<Ranked<'a>>)> {
    let rank_mode = |rivals: Vec<&'a Variant<'a>>| {
        let places = |variant| CRITERIA.each_ref().map(|by| by.place(variant, &rivals));
        let mut ranked: Vec<_> =
            rivals.iter().map(|&variant| Ranked { variant, places: places(variant) }).collect();
        ranked.sort_by_key(|ranked| ranked.places.map(|place| place.unwrap_or(usize::MAX)));
        ranked
    };
    let modes = group(variants, |variant| variant.mode);
    modes.into_iter().map(|(mode, rivals)| (mode, rank_mode(rivals))).collect()
}
