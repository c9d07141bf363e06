//! The map of a heap's pages.

use coldfork_probe::units;

use crate::comparison::PageMap;
use crate::summary::{Variant, findings};

const SHARED: &str = "var(--line)";
const COPIED: &str = "var(--copied)";
const DROPPED: &str = "var(--c6)";
/// A cell's colour is stronger the more of its pages it stands for. One page is enough to show.
const SHADES: u64 = 4;

pub(super) fn map(map: &PageMap) -> String {
    let cells = map.copied.len();
    let columns = ((cells as f64 * 1.5).sqrt().ceil() as usize).max(1);
    let copied: f64 = map.copied.iter().map(|&pages| pages as f64).sum();
    let mut svg = format!(
        "<svg class=\"pages\" viewBox=\"0 0 {columns} {}\" role=\"img\"><title>{} of {} pages \
         copied. A square is {}.</title>\n",
        cells.div_ceil(columns),
        findings::percent(copied / map.pages.max(1) as f64),
        units::count(map.pages),
        units::bytes(map.pages_per_cell.saturating_mul(map.page_bytes)),
    );
    svg += &layer(&vec![true; cells], columns, SHARED, 1.0);
    for (counts, colour) in [(&map.dropped, DROPPED), (&map.copied, COPIED)] {
        let shade_of = |&pages: &u64| {
            pages.saturating_mul(SHADES).div_ceil(map.pages_per_cell.max(1)).min(SHADES)
        };
        for shade in 1..=SHADES {
            let chosen: Vec<_> = counts.iter().map(|pages| shade_of(pages) == shade).collect();
            svg += &layer(&chosen, columns, colour, shade as f64 / SHADES as f64);
        }
    }
    svg + "</svg>\n"
}

/// Neighbours in a row are one stroke, which the stylesheet's dashes cut into squares.
fn layer(chosen: &[bool], columns: usize, colour: &str, opacity: f64) -> String {
    let mut strokes = String::new();
    for (y, row) in chosen.chunks(columns).enumerate() {
        let mut x = 0;
        for run in row.chunk_by(|a, b| a == b) {
            if run[0] {
                strokes += &format!("M{x} {y}.5h{}.9", run.len() - 1);
            }
            x += run.len();
        }
    }
    match strokes.is_empty() {
        true => strokes,
        false => format!("<path style=\"stroke:{colour};opacity:{opacity}\" d=\"{strokes}\"/>\n"),
    }
}

pub(super) fn legend(modes: &[&Variant]) -> String {
    let runs = || modes.iter().map(|mode| mode.typical());
    let maps = || runs().filter_map(|run| run.page_map.as_ref());
    if maps().next().is_none() {
        return String::new();
    }
    let what = match runs().all(|run| run.heap_bytes.is_some()) {
        true => "The master's heap in address order, as one worker has it: still shared",
        false => "The master's memory in address order, as one worker has it: still shared",
    };
    let mut keys = vec![(SHARED, what), (COPIED, "copied")];
    if maps().flat_map(|map| &map.dropped).any(|&pages| pages > 0) {
        keys.push((DROPPED, "given back to the kernel"));
    }
    super::legend(&keys)
}
