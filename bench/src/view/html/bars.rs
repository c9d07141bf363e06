//! Bar charts. They are tables, so that they fit any width and can be read aloud.

use coldfork_probe::html::escape;
use coldfork_probe::units;

use super::{colour, legend, section};
use crate::summary::Variant;
use crate::summary::figures::{COW, EXIT_FAULTS, FAULTS, FIRST_TOUCH, Unit};
use crate::summary::ranking::{CRITERIA, Ranked, rank};

/// Segments, as a colour and a value each, on a scale that ends at `full`.
fn bar(segments: &[(&str, f64)], full: f64) -> String {
    let segment = |&(colour, value): &(&str, f64)| {
        // Something too small to see must still not look like nothing.
        let width = (100.0 * value / full).clamp(0.4, 100.0);
        (value > 0.0).then(|| format!("<i style=\"width:{width:.1}%;background:{colour}\"></i>"))
    };
    format!("<div class=\"bar\">{}</div>", segments.iter().filter_map(segment).collect::<String>())
}

pub(super) fn faults(modes: &[&Variant]) -> String {
    const KINDS: [(&str, &str); 4] = [
        ("var(--copied)", "copy-on-write"),
        ("var(--shared)", "first touch"),
        ("var(--c6)", "kind not known"),
        ("var(--fg)", "at exit"),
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

    let mut rows = String::new();
    for (mode, split) in modes.iter().zip(&splits) {
        let segments: Vec<_> = KINDS.iter().map(|kind| kind.0).zip(*split).collect();
        rows += &format!(
            "<tr><th scope=\"row\">{}</th><td style=\"width:100%\">{}</td><td class=\"n\">{}</td>\
             <td class=\"n\">{}</td><td class=\"n\">{}</td></tr>\n",
            mode.mode,
            bar(&segments, full),
            mode.show(&FAULTS),
            mode.show(&COW),
            mode.show(&EXIT_FAULTS),
        );
    }
    let seen = (0..KINDS.len()).filter(|&kind| splits.iter().any(|split| split[kind] > 0.0));
    format!(
        "<div class=\"scroll\"><table class=\"bars\"><thead><tr><th></th><th></th>\
         <th class=\"n\">all</th><th class=\"n\">copies</th><th class=\"n\">at exit</th></tr>\
         </thead>\n<tbody>\n{rows}</tbody></table></div>\n{}",
        legend(&seen.map(|kind| KINDS[kind]).collect::<Vec<_>>()),
    )
}

/// Each criterion has one scale in all modes, so that the modes can be compared as well.
pub(super) fn ranking(variants: &[Variant]) -> String {
    let scales = CRITERIA.each_ref().map(|by| {
        variants.iter().filter_map(|variant| variant.median(&by.figure)).fold(0.0, f64::max)
    });
    let header: String = CRITERIA.iter().map(|by| format!("<th>{}</th>", by.label)).collect();
    let mut html = String::new();
    for (mode, collectors) in rank(variants) {
        html += &format!(
            "<h2>{mode}</h2>\n<div class=\"scroll\"><table class=\"bars ranking\">\
             <thead><tr><th>collector</th>{header}</tr></thead>\n<tbody>\n"
        );
        for ranked @ Ranked { variant, places } in &collectors {
            html += &format!("<tr><th scope=\"row\">{}</th>", ranked.name());
            for ((by, place), full) in CRITERIA.iter().zip(places).zip(scales) {
                let value = variant.median(&by.figure);
                html += &format!(
                    "<td><div class=\"cell\"><span class=\"n\">{} <span class=\"muted\">{}</span>\
                     </span>{}</div></td>",
                    by.figure.unit.show(value),
                    place.map(|place| format!("({place})")).unwrap_or_default(),
                    bar(&[(colour(mode), value.unwrap_or(0.0))], full),
                );
            }
            html += "</tr>\n";
        }
        html += "</tbody></table></div>\n";
    }
    html
}

/// Nothing, unless the runs were profiled.
pub(super) fn copiers(modes: &[&Variant]) -> String {
    let profiles = || modes.iter().filter_map(|m| Some((m.mode, m.typical().profile.as_ref()?)));
    let functions = profiles().flat_map(|(_, copiers)| &copiers.functions);
    let full = functions.map(|function| function.cow as f64).fold(1.0, f64::max);
    let sections = profiles().map(|(mode, copiers)| {
        let rows = copiers.functions.iter().map(|function| {
            format!(
                "<tr><td style=\"width:65%\"><code>{}</code></td><td class=\"n\">{}</td>\
                 <td style=\"width:25%\">{}</td></tr>\n",
                escape(&function.name),
                units::count(function.cow),
                bar(&[(colour(mode), function.cow as f64)], full),
            )
        });
        let [cow, lost] = [copiers.cow, copiers.lost].map(|n| Unit::Count.show(Some(n as f64)));
        section(
            &format!("What copied pages in {mode}"),
            &format!("{cow} copy-on-write faults in all workers, with {lost} samples lost."),
            Some(format!("<table class=\"bars\">\n{}</table>\n", rows.collect::<String>())),
        )
    });
    format!("<div class=\"pair\">\n{}</div>\n", sections.collect::<String>())
}
