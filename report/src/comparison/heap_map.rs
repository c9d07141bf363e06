//! The map of a heap's pages.

use coldfork_compare::PageMap;
use coldfork_format::units;
use maud::{Markup, html};

use super::variant::Variant;
use crate::colour::Colour;
use crate::page;
use crate::value::percent;

/// A cell's colour is stronger the more of its pages it stands for. One page is enough to show.
const SHADES: u64 = 4;

pub(super) fn map(map: &PageMap) -> Markup {
    let cells = map.copied.len();
    let columns = ((cells as f64 * 1.5).sqrt().ceil() as usize).max(1);
    let copied: f64 = map.copied.iter().map(|&pages| pages as f64).sum();
    let shade_of =
        |pages: u64| pages.saturating_mul(SHADES).div_ceil(map.pages_per_cell.max(1)).min(SHADES);
    let count = |counts: &[u64], cell: usize| counts.get(cell).copied().unwrap_or(0);
    let is_shared = |cell| count(&map.copied, cell) == 0 && count(&map.dropped, cell) == 0;
    html! {
        svg.pages viewBox={ "0 0 " (columns) " " (cells.div_ceil(columns)) } role="img" {
            title {
                (percent(copied / map.pages.max(1) as f64)) " of " (units::count(map.pages))
                " pages copied. A square is "
                (units::bytes(map.pages_per_cell.saturating_mul(map.page_bytes))) "."
            }
            (layer(&Vec::from_iter((0..cells).map(is_shared)), columns, Colour::SHARED, 0.45))
            @for (counts, colour) in [(&map.dropped, Colour::OTHER), (&map.copied, Colour::COPIED)] {
                @for shade in 1..=SHADES {
                    @let chosen = Vec::from_iter(counts.iter().map(|&pages| shade_of(pages) == shade));
                    (layer(&chosen, columns, colour, (shade + 1) as f64 / (SHADES + 1) as f64))
                }
            }
        }
    }
}

/// Neighbours in a row are one stroke, which the stylesheet's dashes cut into squares.
fn layer(chosen: &[bool], columns: usize, colour: Colour, opacity: f64) -> Markup {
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
    html! {
        @if !strokes.is_empty() { path style={ "stroke:" (colour) ";opacity:" (opacity) } d=(strokes) {} }
    }
}

pub(super) fn legend(modes: &[&Variant]) -> Markup {
    let runs = || modes.iter().map(|mode| mode.typical());
    let maps = || runs().filter_map(|run| run.page_map.as_ref());
    if maps().next().is_none() {
        return Markup::default();
    }
    let what = match runs().all(|run| run.heap_bytes.is_some()) {
        true => "The master's heap in address order, as one worker has it: still shared",
        false => "The master's memory in address order, as one worker has it: still shared",
    };
    let mut keys = vec![(Colour::SHARED, what), (Colour::COPIED, "copied")];
    if maps().flat_map(|map| &map.dropped).any(|&pages| pages > 0) {
        keys.push((Colour::OTHER, "given back to the kernel"));
    }
    page::legend(keys)
}
