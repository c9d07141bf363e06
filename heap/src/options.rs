//! The collectors' settings, and their validation.

use std::fmt;
use std::str::FromStr;

use crate::collector_kind::CollectorKind;

/// Settings for a heap. `None` leaves the collector's default.
///
/// ```
/// use coldfork_heap::collector::{MarkSweep, MiniMark};
/// use coldfork_heap::{Heap, Options};
///
/// let mut options = Options::default();
/// options.nursery_size = Some(1 << 20);
/// assert!(Heap::<MiniMark>::with_options(&options).is_ok());
///
/// let error = Heap::<MarkSweep>::with_options(&options).unwrap_err();
/// assert!(error.to_string().starts_with("the marksweep collector has no nursery size"));
/// ```
#[derive(Clone, Default, PartialEq, Debug)]
#[non_exhaustive]
pub struct Options {
    /// When `refcount` looks for cycles.
    pub thresholds: Option<Thresholds>,
    /// Bytes allocated between minor collections, for the four collectors with a nursery.
    pub nursery_size: Option<usize>,
    /// A tracing collector starts a full collection at this multiple of what the last one left.
    pub growth_factor: Option<f64>,
    /// The most by which `minimark` and `incminimark` multiply that threshold at one time.
    pub max_growth: Option<f64>,
    /// Bytes that `incminimark` marks for each nursery's worth of allocation.
    pub marking_step: Option<usize>,
    /// Allocation fails, with an error, once [`Heap::size`](crate::Heap::size) would pass this.
    /// Small objects are checked 32 KiB at a time. A collection's own working memory is extra.
    pub heap_limit: Option<usize>,
    /// Poisons freed memory, and checks every pointer and count after each collection. Slow.
    pub verify: bool,
    /// Collects at every safepoint, each generation in its turn. Very slow.
    pub stress: bool,
}

impl Options {
    /// Checks that `collector` has each setting that is given, and that each is in range.
    pub fn check(&self, collector: CollectorKind) -> Result<(), OptionsError> {
        let bytes = |value: Option<usize>, least: usize| {
            value.map(|n| (n.to_string(), (least..=1 << 46).contains(&n)))
        };
        let factor = |value: Option<f64>| value.map(|x| (x.to_string(), x > 1.0 && x <= 100.0));
        let settings = [
            (Setting::Thresholds, self.thresholds.map(|given| (given.to_string(), true))),
            (Setting::NurserySize, bytes(self.nursery_size, 1 << 10)),
            (Setting::GrowthFactor, factor(self.growth_factor)),
            (Setting::MaxGrowth, factor(self.max_growth)),
            (Setting::MarkingStep, bytes(self.marking_step, 64)),
            (Setting::HeapLimit, bytes(self.heap_limit, 64 << 10)),
        ];
        for (setting, given) in settings {
            let Some((value, in_range)) = given else { continue };
            if !setting.applies_to(collector) {
                return Err(OptionsError::Unsupported { setting, collector });
            }
            if !in_range {
                return Err(OptionsError::OutOfRange { setting, value });
            }
        }
        Ok(())
    }
}

/// One of the [`Options`] that can be wrong, so that a caller can name its own flag for it.
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
#[non_exhaustive]
pub enum Setting {
    /// [`Options::thresholds`]
    Thresholds,
    /// [`Options::nursery_size`]
    NurserySize,
    /// [`Options::growth_factor`]
    GrowthFactor,
    /// [`Options::max_growth`]
    MaxGrowth,
    /// [`Options::marking_step`]
    MarkingStep,
    /// [`Options::heap_limit`]
    HeapLimit,
}

impl Setting {
    /// Whether `collector` has this setting.
    pub fn applies_to(self, collector: CollectorKind) -> bool {
        use CollectorKind::{Generational, Hybrid, IncMiniMark, MiniMark, Refcount};
        match self {
            Self::Thresholds => collector == Refcount,
            Self::NurserySize => {
                matches!(collector, Generational | Hybrid | MiniMark | IncMiniMark)
            }
            Self::GrowthFactor => collector != Refcount,
            Self::MaxGrowth => matches!(collector, MiniMark | IncMiniMark),
            Self::MarkingStep => collector == IncMiniMark,
            Self::HeapLimit => true,
        }
    }

    /// Its name, and the values that it takes.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Thresholds => ("thresholds", "whole numbers"),
            Self::NurserySize => ("nursery size", "from 1 KiB to 64 TiB"),
            Self::GrowthFactor => ("growth factor", "above 1 and at most 100"),
            Self::MaxGrowth => ("maximum growth", "above 1 and at most 100"),
            Self::MarkingStep => ("marking step", "from 64 bytes to 64 TiB"),
            Self::HeapLimit => ("heap limit", "from 64 KiB to 64 TiB"),
        }
    }
}

impl fmt::Display for Setting {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.words().0)
    }
}

/// Why a collector's name or its settings were refused.
#[derive(Clone, PartialEq, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum OptionsError {
    /// No collector has this name.
    #[error("there is no collector named {0:?} (choose from {all})", all = names(|_| true))]
    UnknownCollector(String),
    /// The text is not a list of thresholds.
    #[error("thresholds are one to three whole numbers, such as 700,10,10, not {0:?}")]
    InvalidThresholds(String),
    /// The collector lacks a setting that was given.
    #[error(
        "the {collector} collector has no {setting} (a setting of {owners})",
        owners = names(|kind| setting.applies_to(kind))
    )]
    #[non_exhaustive]
    Unsupported {
        /// The setting given.
        setting: Setting,
        /// The collector chosen.
        collector: CollectorKind,
    },
    /// A setting is too small or too large.
    #[error("the {setting} must be {}, not {value}", setting.words().1)]
    #[non_exhaustive]
    OutOfRange {
        /// The setting given.
        setting: Setting,
        /// Its value.
        value: String,
    },
}

impl FromStr for CollectorKind {
    type Err = OptionsError;

    fn from_str(name: &str) -> Result<Self, OptionsError> {
        let kind = Self::ALL.iter().find(|kind| kind.name() == name);
        kind.copied().ok_or_else(|| OptionsError::UnknownCollector(name.to_owned()))
    }
}

fn names(include: impl Fn(CollectorKind) -> bool) -> String {
    let kinds = CollectorKind::ALL.iter().filter(|&&kind| include(kind));
    kinds.map(|kind| kind.name()).collect::<Vec<_>>().join(", ")
}

/// When `refcount` collects each generation, as in Python's `gc.set_threshold`.
///
/// The first counts containers allocated minus those freed, and zero turns automatic collection
/// off. Each of the others counts collections of the generation before.
///
/// ```
/// # use coldfork_heap::Thresholds;
/// assert_eq!("2000,3,1".parse(), Ok(Thresholds([2000, 3, 1])));
/// assert_eq!("0".parse(), Ok(Thresholds([0, 10, 10])));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub struct Thresholds(pub [usize; 3]);

impl Default for Thresholds {
    fn default() -> Self {
        Self([700, 10, 10])
    }
}

impl FromStr for Thresholds {
    type Err = OptionsError;

    fn from_str(text: &str) -> Result<Self, OptionsError> {
        let invalid = || OptionsError::InvalidThresholds(text.to_owned());
        let mut thresholds = Self::default();
        for (generation, number) in text.split(',').enumerate() {
            let threshold = thresholds.0.get_mut(generation).ok_or_else(invalid)?;
            *threshold = number.trim().parse().map_err(|_| invalid())?;
        }
        Ok(thresholds)
    }
}

impl fmt::Display for Thresholds {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [young, middle, old] = self.0;
        write!(f, "{young},{middle},{old}")
    }
}
