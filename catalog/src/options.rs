//! The flags that choose and tune the catalog's collector.

use std::ffi::OsString;
use std::fmt::Display;

use anyhow::{Result, anyhow};
use clap::ArgAction;
use clap::builder::{BoolishValueParser, PossibleValue, PossibleValuesParser, TypedValueParser};
use coldfork_heap::{self as heap, CollectorKind, OptionsError, Thresholds};

use crate::source::Source;
use coldfork_master::Mode;

/// A freeze leaves the old generation small, so collecting it sooner costs little. Otherwise the
/// garbage that waits there is most of a worker's private memory.
const AFTER_A_FREEZE: Thresholds = Thresholds([700, 10, 2]);

/// All of the catalog's flags.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "catalog")]
#[command(about = None, long_about = None)]
pub struct Options {
    /// Where the records come from.
    #[command(flatten)]
    pub source: Source,

    /// The collector of the catalog's heap
    #[arg(long, value_name = "COLLECTOR", default_value_t, value_parser = collector())]
    #[arg(help_heading = "Collector")]
    pub gc: CollectorKind,

    /// The collector's settings.
    #[command(flatten)]
    pub tuning: Tuning,
}

impl Options {
    /// Checks what can be known without loading.
    pub fn check(&self) -> Result<()> {
        self.source.check()?;
        self.tuning.check(&[self.gc])
    }
}

/// The collector's settings. One that is left out keeps the collector's own default.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "tuning")]
#[command(about = None, long_about = None, next_help_heading = "Collector")]
pub struct Tuning {
    /// refcount: when each generation is collected, as gc.set_threshold [default: 700,10,10, and
    /// after a freeze 700,10,2]
    #[arg(long, value_name = "N,N,N")]
    threshold: Option<Thresholds>,

    /// Keep new objects out of the pages that the freeze leaves partly filled
    #[arg(long, value_name = "on|off", default_value = "on", action = ArgAction::Set)]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    pub seal: bool,

    /// Fail an allocation that would take the heap past this size, such as 2GiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    pub(crate) heap_limit: Option<usize>,

    /// Generational tracing collectors: the size of the nursery, such as 4MiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    nursery_size: Option<usize>,

    /// Tracing collectors: start a full collection at this times what the last one left
    #[arg(long, value_name = "FACTOR")]
    growth_factor: Option<f64>,

    /// minimark and incminimark: the most by which that size grows at once
    #[arg(long, value_name = "FACTOR")]
    max_growth: Option<f64>,

    /// incminimark: how much one step of a full collection marks, such as 8MiB
    #[arg(long, value_name = "SIZE", value_parser = size)]
    marking_step: Option<usize>,
}

impl Tuning {
    /// Checks that each setting given is in range, and that one of `collectors` has it.
    pub fn check(&self, collectors: &[CollectorKind]) -> Result<()> {
        for Setting { flag, alone } in self.given() {
            let checks = collectors.iter().map(|&collector| alone.check(collector));
            let is_lacking = |check: &_| matches!(check, Err(OptionsError::Unsupported { .. }));
            let Some(check) = checks.min_by_key(is_lacking) else { continue };
            let help = match is_lacking(&check) {
                true => "leave it out, or choose one of those with --gc",
                false => "leave it out for the collector's default",
            };
            check.map_err(|error| anyhow!("cannot use {flag}\n{error}\nhelp: {help}"))?;
        }
        Ok(())
    }

    /// The flags that give another process those of the settings that `collector` has.
    pub fn to_args(&self, collector: CollectorKind) -> Vec<OsString> {
        let seal = format!("--seal={}", if self.seal { "on" } else { "off" });
        let suitable = self.given().filter(|setting| setting.alone.check(collector).is_ok());
        suitable.map(|setting| setting.flag).chain([seal]).map(OsString::from).collect()
    }

    pub(crate) fn heap_options(&self, collector: CollectorKind, mode: Mode) -> heap::Options {
        let freezes = matches!(mode, Mode::Frozen | Mode::Immortal);
        let sooner = (freezes && collector == CollectorKind::Refcount).then_some(AFTER_A_FREEZE);
        let mut options = heap::Options::default();
        options.thresholds = self.threshold.or(sooner);
        options.heap_limit = self.heap_limit;
        options.nursery_size = self.nursery_size;
        options.growth_factor = self.growth_factor;
        options.max_growth = self.max_growth;
        options.marking_step = self.marking_step;
        options
    }

    fn given(&self) -> impl Iterator<Item = Setting> {
        let settings = [
            Setting::of("threshold", self.threshold, |it| &mut it.thresholds),
            Setting::of("heap-limit", self.heap_limit, |it| &mut it.heap_limit),
            Setting::of("nursery-size", self.nursery_size, |it| &mut it.nursery_size),
            Setting::of("growth-factor", self.growth_factor, |it| &mut it.growth_factor),
            Setting::of("max-growth", self.max_growth, |it| &mut it.max_growth),
            Setting::of("marking-step", self.marking_step, |it| &mut it.marking_step),
        ];
        settings.into_iter().flatten()
    }
}

/// One setting, as a flag and as options that hold nothing else. Only the heap knows which
/// collector has which, and it tells by checking those.
struct Setting {
    flag: String,
    alone: heap::Options,
}

impl Setting {
    fn of<T: Display>(
        name: &str,
        value: Option<T>,
        field: fn(&mut heap::Options) -> &mut Option<T>,
    ) -> Option<Self> {
        let flag = format!("--{name}={}", value.as_ref()?);
        let mut alone = heap::Options::default();
        *field(&mut alone) = value;
        Some(Self { flag, alone })
    }
}

fn collector() -> impl TypedValueParser<Value = CollectorKind> {
    let value = |kind: &CollectorKind| PossibleValue::new(kind.name()).help(kind.summary());
    PossibleValuesParser::new(CollectorKind::ALL.iter().map(value)).try_map(|name| name.parse())
}

fn size(text: &str) -> Result<usize> {
    Ok(coldfork_format::units::parse_bytes(text)?.try_into()?)
}
