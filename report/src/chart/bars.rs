//! Bars, for a page and for a terminal.

use maud::{Markup, html};

use crate::colour::Colour;

/// One stacked bar, on a scale that ends at `full`. Each part is a colour, a value and a tooltip.
///
/// Bars stand in the cells of a table, so that they fit any width and can be read aloud.
pub(crate) fn bar(parts: impl IntoIterator<Item = (Colour, f64, String)>, full: f64) -> Markup {
    let placed =
        parts.into_iter().filter(|part| part.1 > 0.0).scan(0.0, |end, (colour, value, tip)| {
            // Something too small to see must still not look like nothing.
            let width = (100.0 * value / full).clamp(0.4, 100.0);
            Some((std::mem::replace(end, *end + width), width, colour, tip))
        });
    html! {
        svg.bar {
            @for (x, width, colour, tip) in placed {
                rect x=(format!("{x:.2}%")) width=(format!("{width:.2}%")) height="100%" fill=(colour) {
                    title { (tip) }
                }
            }
        }
    }
}

/// A character for each of `values`, on a scale from zero to the largest.
pub fn sparkline(values: &[u64]) -> String {
    const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let most = values.iter().copied().max().unwrap_or(0).max(1) as f64;
    values.iter().map(|&value| BARS[(value as f64 / most * 7.0).round() as usize]).collect()
}
