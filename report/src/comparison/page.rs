//! The page of a comparison. It has no script.

use coldfork_compare::{Comparison, Moment};
use coldfork_format::units;
use maud::{Markup, html};

use super::figures::{P50, P90, P99, P999, PRIVATE, SLOWEST};
use super::variant::{Variant, group, has_several_collectors, variants};
use super::verdict::verdict;
use super::{bars, findings, heap_map, ranking, table};
use crate::chart::lines::{Chart, Scale, Series};
use crate::colour::Colour;
use crate::page::{self, note, prose, section};
use crate::value::Unit;

/// The table, the charts, and a map of the heap's pages in each mode.
pub(super) fn of(comparison: &Comparison) -> String {
    let variants = variants(comparison);
    let ranked = has_several_collectors(&variants);
    let title = match ranked {
        true => "How each garbage collector behaves after a fork",
        false => "What the garbage collector does to shared memory",
    };
    let verdict = comparison.verdict.clone().unwrap_or_else(|| verdict(comparison));
    let body = html! {
        (page::verdict(&verdict, Markup::default()))
        p.muted.setting { (prose(&findings::setting(comparison, &variants))) " " (table::STATISTICS) }
        @for warning in findings::warnings(&variants) { (note(&warning)) }
        @if ranked {
            p.muted { (ranking::method(&variants)) }
            (bars::ranking(&variants))
            h2 { "Each collector, mode by mode" }
        }
        @for (gc, modes) in group(&variants, |variant| variant.gc) {
            @if ranked { details { summary { (gc) } (of_collector(&modes)) } }
            @else { (of_collector(&modes)) }
        }
        @for text in &comparison.notes { (note(text)) }
        @if !comparison.machine.is_empty() {
            p.muted { "Measured by coldfork on " (prose(&comparison.machine)) "." }
        }
    };
    page::whole(title, body)
}

/// Everything about the modes of one collector.
fn of_collector(modes: &[&Variant]) -> Markup {
    html! {
        .modes { @for mode in modes { (card(mode)) } }
        (heap_map::legend(modes))
        .pair {
            (section(
                "Private memory over time",
                "What one more worker costs: the mean over the workers.",
                over_time(modes, |moment| moment.private_bytes),
            ))
            (section(
                "Copied memory over time",
                "The part of that mean which a worker inherited, and then wrote to.",
                over_time(modes, |moment| moment.copied_bytes),
            ))
            (section(
                "Page faults per worker",
                "Means over the workers. A copy-on-write fault unshares a page. A first touch maps a new one.",
                Some(bars::faults(modes)),
            ))
            (section("Latency", "Percentiles of all requests, on a logarithmic scale.", latency(modes)))
        }
        (bars::copiers(modes))
        h2 { "The figures" }
        (figures(modes))
    }
}

fn card(mode: &Variant) -> Markup {
    html! {
        .mode style={ "--series:" (Colour::of_mode(mode.mode)) } {
            h3 { (mode.mode) }
            p.meaning { (prose(meaning(mode.mode))) }
            b { (mode.show(&PRIVATE)) }
            span.muted { "private memory per worker (mean)" }
            @if let Some(map) = &mode.typical().page_map { (heap_map::map(map)) }
            @if let Some(text) = findings::explanation(mode) { p { (text) } }
        }
    }
}

/// A mode, for a reader who knows Python and not coldfork.
fn meaning(mode: &str) -> &'static str {
    match mode {
        "disabled" => "The garbage collector is off, as after Python's `gc.disable()`.",
        "enabled" => "The garbage collector runs over everything, as it does by default.",
        "frozen" => "The garbage collector skips what was inherited, as after `gc.freeze()`.",
        "immortal" => "As frozen, and inherited objects have no count: `coldfork.freeze()`.",
        "reforked" => "The workers are forked from one that has served: `--refork-after`.",
        _ => "",
    }
}

fn series(mode: &Variant, points: impl Iterator<Item = (f64, f64)>) -> Series {
    Series { name: mode.mode.into(), colour: Colour::of_mode(mode.mode), points: points.collect() }
}

/// Time is counted in requests, so that a slow mode and a fast one line up.
fn over_time(modes: &[&Variant], bytes: fn(&Moment) -> Option<u64>) -> Option<Markup> {
    let point = |moment: &Moment| Some((moment.requests as f64, bytes(moment)? as f64));
    let line = |mode: &&Variant| series(mode, mode.typical().timeline.iter().filter_map(point));
    let end = modes.iter().map(|mode| mode.typical().requests).max()?;
    let ticks = (0..=4).map(|quarter| (end as f64 * f64::from(quarter) / 4.0).round());
    Chart {
        series: modes.iter().map(line).collect(),
        across: ticks.map(|requests| (requests, units::count(requests as u64))).collect(),
        across_label: "requests served",
        unit: Unit::Bytes,
        scale: Scale::Linear,
    }
    .draw()
}

fn latency(modes: &[&Variant]) -> Option<Markup> {
    let steps = [("50%", P50), ("90%", P90), ("99%", P99), ("99.9%", P999), ("all", SLOWEST)];
    let positions = || (0..).map(f64::from).zip(&steps);
    let line = |mode: &&Variant| {
        series(mode, positions().filter_map(|(x, step)| Some((x, mode.median(&step.1)?))))
    };
    Chart {
        series: modes.iter().map(line).collect(),
        across: positions().map(|(x, step)| (x, step.0.into())).collect(),
        across_label: "share of requests answered within this time",
        unit: Unit::Seconds,
        scale: Scale::Logarithmic,
    }
    .draw()
}

fn figures(modes: &[&Variant]) -> Markup {
    let rows = table::of_modes(modes);
    html! {
        .scroll { table.figures {
            thead { tr { th {} th {} @for mode in &rows[0].cells { th.n { (mode) } } } }
            tbody {
                @for row in &rows[1..] {
                    tr.part[row.label.starts_with(' ')] {
                        th scope="row" { (row.label.trim()) }
                        td.muted.statistic { (row.statistic) }
                        @for cell in &row.cells { td.n { (cell) } }
                    }
                }
            }
        } }
    }
}
