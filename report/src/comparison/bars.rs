//! The bar charts of a comparison.

use coldfork_format::units;
use maud::{Markup, html};

use super::figures::{COW, EXIT_FAULTS, FAULTS, FIRST_TOUCH};
use super::ranking::{CRITERIA, rank};
use super::variant::Variant;
use crate::chart::bar;
use crate::colour::Colour;
use crate::page::{legend, section};
use crate::value::{Unit, Value};

const MOST_COPIERS: usize = 40;

pub(super) fn faults(modes: &[&Variant]) -> Markup {
    const KINDS: [(Colour, &str); 4] = [
        (Colour::COPIED, "copy-on-write"),
        (Colour::NEW, "first touch"),
        (Colour::OTHER, "kind not known"),
        (Colour::AT_EXIT, "at exit"),
    ];
    let split = |mode: &&Variant| {
        let [all, cow, first_touch, exit] =
            [FAULTS, COW, FIRST_TOUCH, EXIT_FAULTS].map(|f| mode.median(&f).unwrap_or(0.0));
        // The counter and the samples start a few faults apart.
        let unknown = Some(all - cow - first_touch).filter(|&rest| rest > all / 20.0);
        [cow, first_touch, unknown.unwrap_or(0.0), exit]
    };
    let splits: Vec<_> = modes.iter().map(split).collect();
    let full = splits.iter().map(|split| split.iter().sum()).fold(1.0, f64::max);
    let part = |((colour, kind), count)| {
        (colour, count, format!("{kind}: {}", Unit::Count.show(Some(count))))
    };
    let seen = (0..KINDS.len()).filter(|&kind| splits.iter().any(|split| split[kind] > 0.0));
    html! {
        .scroll { table.bars {
            thead { tr { th {} th {} th.n { "all" } th.n { "copies" } th.n { "at exit" } } }
            tbody {
                @for (mode, split) in modes.iter().zip(&splits) {
                    tr {
                        th scope="row" { (mode.mode) }
                        td.wide { (bar(KINDS.into_iter().zip(*split).map(part), full)) }
                        @for figure in [FAULTS, COW, EXIT_FAULTS] { td.n { (mode.show(&figure)) } }
                    }
                }
            }
        } }
        (legend(seen.map(|kind| KINDS[kind])))
    }
}

/// Each criterion has one scale in all modes, so that the modes can be compared as well.
pub(super) fn ranking(variants: &[Variant]) -> Markup {
    let scales = CRITERIA.each_ref().map(|by| {
        variants.iter().filter_map(|variant| variant.median(&by.figure)).fold(0.0, f64::max)
    });
    html! {
        @for (mode, collectors) in rank(variants) {
            h2 { (mode) }
            .scroll { table.bars.ranking {
                thead { tr { th { "collector" } @for by in &CRITERIA { th { (by.label) } } } }
                tbody {
                    @for ranked in &collectors { tr {
                        th scope="row" { (ranked.name()) }
                        @for ((by, place), full) in CRITERIA.iter().zip(ranked.places).zip(scales) {
                            @let value = ranked.variant.median(&by.figure);
                            td { .cell {
                                span.n {
                                    (by.figure.unit.show(value))
                                    @if let Some(place) = place { span.muted { " (" (place) ")" } }
                                }
                                (bar([(Colour::of_mode(mode), value.unwrap_or(0.0), by.label.into())], full))
                            } }
                        }
                    } }
                }
            } }
        }
    }
}

/// Nothing, unless the runs were profiled.
pub(super) fn copiers(modes: &[&Variant]) -> Markup {
    let profiles = || modes.iter().filter_map(|m| Some((m.mode, m.typical().profile.as_ref()?)));
    let functions = profiles().flat_map(|(_, copiers)| &copiers.functions);
    let full = functions.map(|function| function.cow as f64).fold(1.0, f64::max);
    let sections = profiles().map(|(mode, copiers)| {
        let [cow, lost] = [copiers.cow, copiers.lost].map(units::count);
        let table = html! {
            table.bars { @for function in copiers.functions.iter().take(MOST_COPIERS) { tr {
                td style="width:65%" { code { (Value::text(&function.name)) } }
                td.n { (units::count(function.cow)) }
                td style="width:25%" { (bar([(Colour::COPIED, function.cow as f64, "copy-on-write".into())], full)) }
            } } }
        };
        section(
            &format!("What copied pages in {mode}"),
            &format!("{cow} copy-on-write faults in all workers, with {lost} samples lost."),
            Some(table),
        )
    });
    html! { .pair { @for section in sections { (section) } } }
}
