//! The table and its sentences, as text.

use coldfork_probe::{printable, units};

use super::table::{self, Row};
use crate::Comparison;
use crate::summary::ranking::{self, CRITERIA, Ranked};
use crate::summary::{Variant, findings, has_several_collectors, variants};

const GAP: usize = 3;
const COPIERS: usize = 5;

/// Where the text is going.
#[derive(Clone, Copy, Debug)]
pub struct Terminal {
    /// Sentences wrap at this many columns, and a wider table is cut into several.
    pub width: usize,
    /// Whether escape sequences may be used.
    pub styled: bool,
}

impl Comparison {
    /// The table of modes, or the ranking of collectors, and what its figures mean.
    pub fn to_text(&self, terminal: Terminal) -> String {
        let variants = variants(self);
        let mut page = Page { terminal, text: String::new() };
        page.paragraph("", &findings::setting(self, &variants));
        let ranked = has_several_collectors(&variants);
        if ranked {
            for (mode, collectors) in ranking::rank(&variants) {
                page.table(&ranking_rows(mode, &collectors));
            }
            page.gap();
            page.paragraph("", &ranking::method(&variants));
        } else {
            page.table(&table::of_modes(&variants.iter().collect::<Vec<_>>()));
        }

        page.gap();
        if let Some(verdict) = findings::verdict(&variants) {
            page.paragraph("", &verdict);
            page.gap();
        }
        let indent = variants.iter().map(|variant| variant.mode.len() + 2).max().unwrap_or(0);
        for variant in variants.iter().filter(|_| !ranked) {
            if let Some(explanation) = findings::explanation(variant) {
                page.paragraph(&format!("{:indent$}", variant.mode), &explanation);
            }
        }
        variants.iter().for_each(|variant| page.copiers(variant));

        page.gap();
        findings::warnings(&variants).iter().for_each(|text| page.paragraph("warning: ", text));
        self.notes.iter().for_each(|text| page.paragraph("note: ", text));
        page.text.trim_end().to_owned() + "\n"
    }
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

struct Page {
    terminal: Terminal,
    text: String,
}

impl Page {
    fn bold(&self, text: &str) -> String {
        match self.terminal.styled && !text.trim().is_empty() {
            true => format!("\x1b[1m{text}\x1b[0m"),
            false => text.into(),
        }
    }

    fn gap(&mut self) {
        if !self.text.ends_with("\n\n") {
            self.text.push('\n');
        }
    }

    /// Wraps `text`, which may be anyone's, and hangs it beside `label`.
    fn paragraph(&mut self, label: &str, text: &str) {
        let room = self.terminal.width.saturating_sub(label.len());
        let mut lines: Vec<String> = Vec::new();
        for word in words(text) {
            match lines.last_mut() {
                Some(line) if width(line) + 1 + width(&word) <= room => {
                    *line += &format!(" {word}")
                }
                _ => lines.push(word),
            }
        }
        let new_line = format!("\n{}", " ".repeat(label.len()));
        self.text += &format!("{}{}\n", self.bold(label), lines.join(&new_line));
    }

    /// The first row is the header. Columns that do not fit go in another table below.
    fn table(&mut self, rows: &[Row]) {
        let labels = rows.iter().map(|row| width(&row.label)).max().unwrap_or(0);
        let cells = rows.iter().flat_map(|row| &row.cells);
        let column = GAP + cells.map(|cell| width(cell)).max().unwrap_or(0);
        let fitting = (self.terminal.width.saturating_sub(labels) / column).max(1);
        for first in (0..rows[0].cells.len()).step_by(fitting) {
            self.gap();
            for (number, row) in rows.iter().enumerate() {
                let mut line = format!("{:labels$}", row.label);
                for cell in row.cells.iter().skip(first).take(fitting) {
                    line += &format!("{cell:>column$}");
                }
                line.truncate(line.trim_end().len());
                let stands_out = number == 0 || !row.label.starts_with(' ');
                self.text += &if stands_out { self.bold(&line) } else { line };
                self.text.push('\n');
            }
        }
    }

    fn copiers(&mut self, variant: &Variant) {
        let Some(copiers) = &variant.typical().profile else { return };
        self.gap();
        let (cow, lost) = (units::count(copiers.cow), units::count(copiers.lost));
        let label = format!("{} under {}: ", variant.mode, variant.gc);
        self.paragraph(&label, &format!("{cow} copy-on-write faults, {lost} samples lost"));
        for function in copiers.functions.iter().take(COPIERS) {
            let line = format!("{:>10}  {}", units::count(function.cow), printable(&function.name));
            if width(&line) > self.terminal.width {
                self.text.extend(line.chars().take(self.terminal.width.saturating_sub(1)));
                self.text.push('…');
            } else {
                self.text += &line;
            }
            self.text.push('\n');
        }
    }
}

/// A number stays on one line with its unit, and a flag with its number.
fn words(text: &str) -> Vec<String> {
    let mut words: Vec<String> = Vec::new();
    for word in text.split_whitespace().map(printable) {
        let bare = word.trim_end_matches([',', '.', ')', ':']);
        let is_unit = matches!(bare, "B" | "KiB" | "MiB" | "GiB" | "µs" | "ms" | "s");
        let is_number = bare.parse::<u64>().is_ok();
        match words.last_mut() {
            Some(last) if is_unit && last.ends_with(|c: char| c.is_ascii_digit()) => {
                *last += &format!(" {word}");
            }
            Some(last) if is_number && last == "--requests" => *last += &format!(" {word}"),
            _ => words.push(word),
        }
    }
    words
}

fn width(text: &str) -> usize {
    text.chars().count()
}
