//! When the faults were taken, and where.

use std::fmt::Write;
use std::time::Duration;

use crate::document::legend;
use crate::html::escape;
use crate::profile::{ByKind, Cell, Kind, Profile};
use crate::units;

const WIDTH: f64 = 1160.0;
const MAPPINGS_DRAWN: usize = 12;

fn kinds_legend(profile: &Profile) -> String {
    legend(&Vec::from_iter(profile.kinds().map(|kind| (kind.colour(), kind.name()))))
}

/// A column with the kinds stacked upwards from `floor`, at `scale` pixels to a fault.
fn column(faults: ByKind, (x, width): (f64, f64), floor: f64, scale: f64, tip: &str) -> String {
    let kinds = Kind::ALL.into_iter().filter(|&kind| faults.of(kind) > 0);
    let count = |kind: Kind| format!("{} {}", units::count(faults.of(kind)), kind.name());
    let counts = Vec::from_iter(kinds.clone().map(count));
    let mut markup = format!("<g><title>{tip}: {}</title>", counts.join(", "));
    let mut y = floor;
    for kind in kinds {
        let height = (faults.of(kind) as f64 * scale).max(1.0);
        y -= height;
        let _ = write!(
            markup,
            "<rect x=\"{x:.2}\" y=\"{y:.1}\" width=\"{width:.2}\" height=\"{height:.1}\" fill=\"var(--{})\"/>",
            kind.colour()
        );
    }
    markup + "</g>\n"
}

pub(super) fn timeline(profile: &Profile) -> String {
    const LEFT: f64 = 64.0;
    const FLOOR: f64 = 190.0;
    const HEIGHT: f64 = 180.0;
    let steps = profile.timeline.len().max(1) as f64;
    let time = |step: f64| {
        units::duration(
            Duration::try_from_secs_f64(step * profile.step_seconds).unwrap_or_default(),
        )
    };
    let peak = profile.timeline.iter().map(|faults| faults.total()).max().unwrap_or(0).max(2);
    let mut marks = String::new();
    for count in [0, peak / 2, peak] {
        let y = FLOOR - HEIGHT * count as f64 / peak as f64;
        let _ = writeln!(
            marks,
            "<path d=\"M{LEFT} {y:.1}H{WIDTH}\" stroke=\"var(--line)\"/>\
             <text x=\"56\" y=\"{y:.1}\" dy=\"4\" text-anchor=\"end\">{}</text>",
            units::count(count)
        );
    }
    for (part, anchor) in
        [(0.0, "start"), (0.25, "middle"), (0.5, "middle"), (0.75, "middle"), (1.0, "end")]
    {
        let (x, time) = (LEFT + part * (WIDTH - LEFT), time(part * steps));
        let _ = writeln!(marks, "<text x=\"{x}\" y=\"208\" text-anchor=\"{anchor}\">{time}</text>");
    }
    let width = (WIDTH - LEFT) / steps;
    for (step, &faults) in profile.timeline.iter().enumerate().filter(|(_, it)| it.total() > 0) {
        let place = (LEFT + step as f64 * width, width * 0.9);
        marks += &column(faults, place, FLOOR, HEIGHT / peak as f64, &time(step as f64));
    }
    format!(
        "<p class=\"muted\">Faults in each {}, up to the last.</p>{}\
         <svg viewBox=\"0 0 {WIDTH} 214\" role=\"img\" aria-label=\"Faults over time\">\n{marks}</svg>",
        time(1.0),
        kinds_legend(profile)
    )
}

pub(super) fn address_space(profile: &Profile) -> String {
    let strips =
        profile.mappings.iter().enumerate().take(MAPPINGS_DRAWN).map(|(index, mapping)| {
            let mut cells: Vec<_> =
                profile.cells.iter().filter(|cell| cell.mapping == index).collect();
            cells.sort_by_key(|cell| cell.start);
            strip(&mapping.name, &cells, profile.cell_bytes)
        });
    format!(
        "<p class=\"muted\">Each mapping from its lowest fault to its highest, over all processes. \
         A column is {} of addresses, and its height is the number of faults. Long stretches \
         without one are cut short.</p>{}{}",
        units::bytes(profile.cell_bytes),
        kinds_legend(profile),
        strips.collect::<String>()
    )
}

fn strip(name: &str, cells: &[&Cell], cell_bytes: u64) -> String {
    const LONGEST_GAP: u64 = 8;
    const WIDEST_CELL: f64 = 12.0;
    const HEIGHT: f64 = 36.0;
    let (Some(first), Some(last)) = (cells.first(), cells.last()) else { return String::new() };
    let mut slots = vec![0];
    for pair in cells.windows(2) {
        let apart = (pair[1].start - pair[0].start) / cell_bytes.max(1);
        slots.push(slots[slots.len() - 1] + apart.min(LONGEST_GAP + 1));
    }
    let width = (WIDTH / (slots[slots.len() - 1] + 1) as f64).min(WIDEST_CELL);
    let peak = cells.iter().map(|cell| cell.faults.total()).max().unwrap_or(0).max(1);
    let columns = cells.iter().zip(slots).map(|(cell, slot)| {
        let (place, tip) = ((slot as f64 * width, width), format!("{:#x}", cell.start));
        column(cell.faults, place, HEIGHT, HEIGHT / peak as f64, &tip)
    });
    format!(
        "<h3>{} <code class=\"muted\">{:#x} to {:#x}</code></h3>\
         <svg viewBox=\"0 0 {WIDTH} {HEIGHT}\" \
         style=\"background:var(--panel)\">\n{}</svg>\n",
        escape(name),
        first.start,
        last.start.saturating_add(cell_bytes),
        columns.collect::<String>()
    )
}
