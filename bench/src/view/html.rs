//! The report: one file, with no script, that loads nothing.

mod bars;
mod lines;
mod pages;

use coldfork_probe::html::{escape, page};
use coldfork_probe::units;

use self::lines::{Chart, Scale, Series};
use super::table;
use crate::Comparison;
use crate::comparison::Moment;
use crate::summary::figures::{P50, P90, P99, P999, PRIVATE, SLOWEST, Unit};
use crate::summary::{Variant, findings, group, has_several_collectors, ranking, variants};

const STYLE: &str = include_str!("html/report.css");

impl Comparison {
    /// A page with the table, the charts, and a map of the heap's pages in each mode.
    pub fn to_html(&self) -> String {
        let variants = variants(self);
        let ranked = has_several_collectors(&variants);
        let title = match ranked {
            true => "How each collector behaves after a fork",
            false => "What each mode does to shared memory",
        };
        let mut body = format!("<style>\n{STYLE}</style>\n<h1>{title}</h1>\n");
        body += &paragraph("muted setting", &findings::setting(self, &variants));
        body.extend(findings::verdict(&variants).map(|verdict| paragraph("lead", &verdict)));
        body.extend(findings::warnings(&variants).iter().map(|text| paragraph("note", text)));

        if ranked {
            body += &paragraph("muted", &ranking::method(&variants));
            body += &bars::ranking(&variants);
            body += "<h2>Each collector, mode by mode</h2>\n";
        }
        for (gc, modes) in group(&variants, |variant| variant.gc) {
            body += &match ranked {
                true => format!("<details><summary>{gc}</summary>\n{}</details>\n", of(&modes)),
                false => of(&modes),
            };
        }

        body.extend(self.notes.iter().map(|text| paragraph("note", text)));
        if !self.machine.is_empty() {
            body += &paragraph("muted", &format!("Measured by coldfork on {}.", self.machine));
        }
        page(&format!("coldfork: {}", title.to_lowercase()), &body)
    }
}

/// Everything about the modes of one collector.
fn of(modes: &[&Variant]) -> String {
    let cards: String = modes.iter().map(|mode| card(mode)).collect();
    let charts = [
        section(
            "Private memory over time",
            "What one more worker costs.",
            over_time(modes, |moment| moment.private_bytes),
        ),
        section(
            "Copied memory over time",
            "The part of it that the worker inherited, and then wrote to.",
            over_time(modes, |moment| moment.copied_bytes),
        ),
        section(
            "Page faults per worker",
            "A copy-on-write fault unshares a page. A first touch maps a new one.",
            Some(bars::faults(modes)),
        ),
        section("Latency", "By percentile, on a logarithmic scale.", latency(modes)),
    ];
    format!(
        "<div class=\"modes\">\n{cards}</div>\n{}<div class=\"pair\">\n{}</div>\n{}\
         <h2>The figures</h2>\n{}",
        pages::legend(modes),
        charts.concat(),
        bars::copiers(modes),
        figures(modes),
    )
}

fn card(mode: &Variant) -> String {
    format!(
        "<div class=\"mode\" style=\"--series:{}\"><h3>{}</h3>\n\
         <b>{}</b> <span class=\"muted\">private memory per worker</span>\n{}{}</div>\n",
        colour(mode.mode),
        mode.mode,
        mode.show(&PRIVATE),
        mode.typical().page_map.as_ref().map(pages::map).unwrap_or_default(),
        findings::explanation(mode).map(|text| paragraph("", &text)).unwrap_or_default(),
    )
}

/// Time is counted in requests, so that a slow mode and a fast one line up.
fn over_time(modes: &[&Variant], bytes: fn(&Moment) -> Option<u64>) -> Option<String> {
    let series = |mode: &&'_ Variant| {
        let point = |moment: &Moment| Some((moment.requests as f64, bytes(moment)? as f64));
        Series::new(mode.mode, mode.typical().timeline.iter().filter_map(point))
    };
    let end = modes.iter().map(|mode| mode.typical().requests).max()?;
    let ticks = (0..=4).map(|quarter| (end as f64 * f64::from(quarter) / 4.0).round());
    Chart {
        series: modes.iter().map(series).collect(),
        across: ticks.map(|requests| (requests, units::count(requests as u64))).collect(),
        across_label: "requests served",
        unit: Unit::Bytes,
        scale: Scale::Linear,
    }
    .draw()
}

fn latency(modes: &[&Variant]) -> Option<String> {
    let steps = [("50%", P50), ("90%", P90), ("99%", P99), ("99.9%", P999), ("all", SLOWEST)];
    let positions = || (0..).map(f64::from).zip(&steps);
    let series = |mode: &&Variant| {
        Series::new(mode.mode, positions().filter_map(|(x, step)| Some((x, mode.median(&step.1)?))))
    };
    Chart {
        series: modes.iter().map(series).collect(),
        across: positions().map(|(x, step)| (x, step.0.into())).collect(),
        across_label: "share of requests answered within this time",
        unit: Unit::Seconds,
        scale: Scale::Logarithmic,
    }
    .draw()
}

fn figures(modes: &[&Variant]) -> String {
    let rows = table::of_modes(modes);
    let header: String =
        rows[0].cells.iter().map(|mode| format!("<th class=\"n\">{mode}</th>")).collect();
    let mut body = String::new();
    for row in &rows[1..] {
        let class = if row.label.starts_with(' ') { " class=\"part\"" } else { "" };
        body += &format!("<tr{class}><th scope=\"row\">{}</th>", row.label.trim());
        body.extend(row.cells.iter().map(|cell| format!("<td class=\"n\">{cell}</td>")));
        body += "</tr>\n";
    }
    format!(
        "<div class=\"scroll\"><table class=\"figures\">\n<thead><tr><th></th>{header}</tr></thead>\n\
         <tbody>\n{body}</tbody></table></div>\n"
    )
}

fn section(title: &str, caption: &str, drawing: Option<String>) -> String {
    let drawing = drawing.unwrap_or_else(|| paragraph("note", "This was not measured."));
    format!("<section><h2>{title}</h2>\n{}{drawing}</section>\n", paragraph("muted", caption))
}

fn paragraph(class: &str, text: &str) -> String {
    format!("<p class=\"{class}\">{}</p>\n", escape(text))
}

/// Each colour with what it stands for.
fn legend(keys: &[(&str, &str)]) -> String {
    let key = |(colour, meaning): &(&str, &str)| {
        format!("<span><i style=\"background:{colour}\"></i>{meaning}</span>")
    };
    format!("<div class=\"legend\">{}</div>\n", keys.iter().map(key).collect::<String>())
}

/// A mode has one colour in every chart and every report.
fn colour(mode: &str) -> &'static str {
    match mode {
        "disabled" => "var(--c5)",
        "enabled" => "var(--c3)",
        "frozen" => "var(--c1)",
        "immortal" => "var(--c4)",
        _ => "var(--c6)",
    }
}
