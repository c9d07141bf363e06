//! When the faults were taken, and where.

use coldfork_format::units;
use coldfork_probe::profile::{ByKind, Cell, Kind, Profile};
use maud::{Markup, html};

use super::kinds;
use crate::chart::lines::{tenths, text};
use crate::page;
use crate::value::Value;

const WIDTH: f64 = 1160.0;
const MAPPINGS_DRAWN: usize = 12;
const CELLS_DRAWN: usize = 2048;

fn legend(profile: &Profile) -> Markup {
    page::legend(kinds::shown(profile).map(|kind| (kinds::colour(kind), kinds::name(kind))))
}

/// A column with the kinds stacked upwards from `floor`, at `scale` pixels to a fault.
fn column(faults: ByKind, (x, width): (f64, f64), floor: f64, scale: f64, tip: &str) -> Markup {
    let present = Kind::ALL.into_iter().filter(|&kind| faults.of(kind) > 0);
    let count = |kind| format!("{} {}", units::count(faults.of(kind)), kinds::name(kind));
    let parts = present.clone().scan(floor, |y, kind| {
        let height = (faults.of(kind) as f64 * scale).max(1.0);
        *y -= height;
        Some((kind, *y, height))
    });
    html! {
        g {
            title { (tip) ": " (Vec::from_iter(present.map(count)).join(", ")) }
            @for (kind, y, height) in parts {
                rect x=(format!("{x:.2}")) y=(tenths(y)) width=(format!("{width:.2}"))
                    height=(tenths(height)) fill=(kinds::colour(kind)) {}
            }
        }
    }
}

pub(super) fn timeline(profile: &Profile) -> Markup {
    const LEFT: f64 = 64.0;
    const FLOOR: f64 = 190.0;
    const HEIGHT: f64 = 180.0;
    const TIMES: [(f64, &str); 5] =
        [(0.0, "start"), (0.25, "middle"), (0.5, "middle"), (0.75, "middle"), (1.0, "end")];
    let steps = profile.timeline.len().max(1) as f64;
    let time = |step: f64| Value::Seconds(Some(step * profile.step_seconds)).to_string();
    let peak = profile.timeline.iter().map(|faults| faults.total()).max().unwrap_or(0).max(2);
    let width = (WIDTH - LEFT) / steps;
    html! {
        p.muted { "Faults in each " (time(1.0)) ", up to the last." }
        (legend(profile))
        svg viewBox={ "0 0 " (WIDTH) " 214" } role="img" aria-label="Faults over time" {
            @for count in [0, peak / 2, peak] {
                @let y = FLOOR - HEIGHT * count as f64 / peak as f64;
                line x1=(LEFT) x2=(WIDTH) y1=(tenths(y)) y2=(tenths(y)) stroke="var(--line)" {}
                (text(LEFT - 8.0, y + 4.0, "end", &units::count(count)))
            }
            @for (part, anchor) in TIMES {
                (text(LEFT + part * (WIDTH - LEFT), 208.0, anchor, &time(part * steps)))
            }
            @for (step, &faults) in profile.timeline.iter().enumerate().filter(|(_, it)| it.total() > 0) {
                @let place = (LEFT + step as f64 * width, width * 0.9);
                (column(faults, place, FLOOR, HEIGHT / peak as f64, &time(step as f64)))
            }
        }
    }
}

pub(super) fn address_space(profile: &Profile) -> Markup {
    let cells_of = |mapping| {
        let mut cells = Vec::from_iter(profile.cells.iter().filter(|it| it.mapping == mapping));
        cells.sort_by_key(|cell| cell.start);
        cells.truncate(CELLS_DRAWN);
        cells
    };
    html! {
        p.muted {
            "Each mapping from its lowest fault to its highest, over all processes. A column is "
            (units::bytes(profile.cell_bytes)) " of addresses, and its height is the number of "
            "faults. Long stretches without one are cut short."
        }
        (legend(profile))
        @for (index, mapping) in profile.mappings.iter().enumerate().take(MAPPINGS_DRAWN) {
            (strip(&mapping.name, &cells_of(index), profile.cell_bytes))
        }
    }
}

fn strip(name: &str, cells: &[&Cell], cell_bytes: u64) -> Markup {
    const LONGEST_GAP: u64 = 8;
    const WIDEST_CELL: f64 = 12.0;
    const HEIGHT: f64 = 36.0;
    let (Some(first), Some(last)) = (cells.first(), cells.last()) else { return Markup::default() };
    let mut slots = vec![0];
    for pair in cells.windows(2) {
        let apart = (pair[1].start - pair[0].start) / cell_bytes.max(1);
        slots.push(slots[slots.len() - 1] + apart.min(LONGEST_GAP + 1));
    }
    let width = (WIDTH / (slots[slots.len() - 1] + 1) as f64).min(WIDEST_CELL);
    let peak = cells.iter().map(|cell| cell.faults.total()).max().unwrap_or(0).max(1);
    let range = format!("{:#x} to {:#x}", first.start, last.start.saturating_add(cell_bytes));
    html! {
        h3 { (Value::text(name)) " " code.muted { (range) } }
        svg.strip viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } {
            @for (cell, slot) in cells.iter().zip(slots) {
                @let place = (slot as f64 * width, width);
                (column(cell.faults, place, HEIGHT, HEIGHT / peak as f64, &format!("{:#x}", cell.start)))
            }
        }
    }
}
