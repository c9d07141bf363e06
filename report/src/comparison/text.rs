//! The table and its sentences, as text.

use coldfork_compare::Comparison;
use coldfork_format::units;

use super::findings;
use super::ranking::{self, CRITERIA, Ranked};
use super::table::{self, Row};
use super::variant::{Variant, has_several_collectors, variants};
use crate::table::aligned;
use crate::terminal::{Terminal, Text};
use crate::value::shortened;

const GAP: u16 = 3;
const COPIERS: usize = 5;

/// The table of modes, or the ranking of collectors, and what its figures mean.
pub(super) fn of(comparison: &Comparison, terminal: Terminal) -> String {
    let variants = variants(comparison);
    let mut text = Text::new(terminal);
    if let Some(verdict) = &comparison.verdict {
        text.verdict(verdict, &[]);
        text.gap();
    }
    text.paragraph("", &findings::setting(comparison, &variants));
    let ranked = has_several_collectors(&variants);
    if ranked {
        for (mode, collectors) in ranking::rank(&variants) {
            write_table(&mut text, &ranking_rows(mode, &collectors));
        }
        text.gap();
        text.paragraph("", &ranking::method(&variants));
    } else {
        write_table(&mut text, &table::of_modes(&Vec::from_iter(&variants)));
    }

    text.gap();
    // A file from before there were verdicts reads as it did then.
    let remark = match comparison.verdict {
        Some(_) => Some(table::STATISTICS.to_owned()),
        None => findings::summary(&variants),
    };
    if let Some(remark) = remark {
        text.paragraph("", &remark);
        text.gap();
    }
    let indent = variants.iter().map(|variant| variant.mode.len() + 2).max().unwrap_or(0);
    for variant in variants.iter().filter(|_| !ranked) {
        if let Some(explanation) = findings::explanation(variant) {
            text.paragraph(&format!("{:indent$}", variant.mode), &explanation);
        }
    }
    variants.iter().for_each(|variant| write_copiers(&mut text, variant));

    text.gap();
    findings::warnings(&variants).iter().for_each(|warning| text.paragraph("warning: ", warning));
    comparison.notes.iter().for_each(|note| text.paragraph("note: ", note));
    text.finish()
}

fn ranking_rows(mode: &str, collectors: &[Ranked]) -> Vec<Row> {
    let header = Row::new(mode, CRITERIA.iter().map(|by| by.label.into()));
    let rows = collectors.iter().map(|ranked @ Ranked { variant, places }| {
        let cells = CRITERIA.iter().zip(places).map(|(by, place)| match place {
            Some(place) => format!("{} ({place})", variant.show(&by.figure)),
            None => format!("{}    ", variant.show(&by.figure)),
        });
        Row::new(&format!("  {:13}", ranked.name()), cells)
    });
    std::iter::once(header).chain(rows).collect()
}

/// The first row is the header. Columns are of one width, and those that do not fit go in another
/// table below.
fn write_table(text: &mut Text, rows: &[Row]) {
    let labels = rows.iter().map(|row| row.label.len()).max().unwrap_or(0);
    let cells = rows.iter().flat_map(|row| &row.cells);
    let widest = cells.map(|cell| cell.chars().count()).max().unwrap_or(0);
    let fitting = (text.terminal.width.saturating_sub(labels) / (widest + usize::from(GAP))).max(1);
    for first in (0..rows[0].cells.len()).step_by(fitting) {
        let part = |row: &Row| {
            let cells = row.cells.iter().skip(first).take(fitting);
            [row.label.clone()]
                .into_iter()
                .chain(cells.map(|it| format!("{it:>widest$}")))
                .collect()
        };
        let layout = |column| if column == 0 { (0, true) } else { (GAP, false) };
        text.gap();
        for (row, line) in rows.iter().zip(aligned(rows.iter().map(part), layout)) {
            if row.label.starts_with(' ') { text.line(&line) } else { text.heading(&line) }
        }
    }
}

fn write_copiers(text: &mut Text, variant: &Variant) {
    let Some(copiers) = &variant.typical().profile else { return };
    text.gap();
    let (cow, lost) = (units::count(copiers.cow), units::count(copiers.lost));
    let label = format!("{} under {}: ", variant.mode, variant.gc);
    text.paragraph(&label, &format!("{cow} copy-on-write faults, {lost} samples lost"));
    for function in copiers.functions.iter().take(COPIERS) {
        let line = format!("{:>10}  {}", units::count(function.cow), function.name);
        text.line(&shortened(&line, text.terminal.width.saturating_sub(1)));
    }
}
