//! The views of a comparison.
//!
//! | Module | Job |
//! |---|---|
//! | `figures` | Defines each figure of a run, once |
//! | `variant` | Gathers the runs of one mode under one collector, and takes their medians |
//! | `ranking`, `findings`, `verdict` | Orders the collectors, says what the figures mean, and what to change |
//! | `table`, `text` | The table of modes, and the report in a terminal |
//! | `page`, `bars`, `heap_map` | The page and its charts |

mod bars;
mod figures;
mod findings;
mod heap_map;
mod page;
mod ranking;
mod table;
mod text;
mod variant;
mod verdict;

use coldfork_compare::{Comparison, Run};

pub use self::verdict::verdict;
use crate::table::csv;
use crate::terminal::Terminal;
use crate::value::decimal;
use crate::view::{View, json};

pub(crate) const KIND: &str = "comparison";

/// Far more than the four modes under every collector, and few enough to rank and draw at once.
const MOST_VARIANTS: usize = 256;
const LONGEST_NAME: usize = 24;
/// In the timeline or the page map of a run. A comparison takes 26 readings, and maps 1,600 cells.
const MOST_POINTS: usize = 4096;

impl View for Comparison {
    fn to_text(&self, terminal: Terminal) -> String {
        text::of(self, terminal)
    }

    fn to_html(&self) -> String {
        page::of(self)
    }

    fn to_csv(&self) -> String {
        let columns = ["mode", "gc"].into_iter().chain(figures::ALL.iter().map(|it| it.name));
        let row = |run: &Run| {
            let figures = figures::ALL.iter().map(|figure| decimal(figure.of(run)));
            Vec::from_iter([run.mode.clone(), run.gc.clone()].into_iter().chain(figures))
        };
        csv(&Vec::from_iter(columns), self.runs.iter().map(row))
    }

    fn to_json(&self) -> String {
        json(KIND, self)
    }
}

/// What the views rely on, and a file may not keep to. A name that passes needs no escaping in a
/// terminal or a spreadsheet.
pub(crate) fn check(comparison: &Comparison) -> Result<(), String> {
    let is_word = |name: &str| {
        name.len() <= LONGEST_NAME
            && name.starts_with(|first: char| first.is_ascii_alphabetic())
            && name.chars().all(|it| it.is_ascii_alphanumeric() || it == '-')
    };
    let points = |run: &Run| {
        let cells = run.page_map.iter().flat_map(|map| [map.copied.len(), map.dropped.len()]);
        cells.fold(run.timeline.len(), usize::max)
    };
    if comparison.runs.iter().any(|run| points(run) > MOST_POINTS) {
        return Err(format!("a timeline or a page map has more than {MOST_POINTS} points"));
    }
    let variants = variant::variants(comparison);
    if !(1..=MOST_VARIANTS).contains(&variants.len()) {
        return Err(format!(
            "it has {} pairs of mode and collector, and a comparison has 1 to {MOST_VARIANTS}",
            variants.len()
        ));
    }
    match variants.iter().flat_map(|it| [it.mode, it.gc]).find(|name| !is_word(name)) {
        Some(name) => {
            let name = String::from_iter(name.chars().take(2 * LONGEST_NAME));
            Err(format!("{name:?} is not the name of a mode or a collector"))
        }
        None => Ok(()),
    }
}
