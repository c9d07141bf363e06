//! Bars, for a page and for a terminal.

use maud::{Markup, html};

use crate::colour::Colour;

/// One stacked bar, on a scale that ends at `full`. Each part is a colour, a value and a tooltip.
///
/// Bars stand in the cells of a table, so that they fit any width and can be read aloud.
pub(crate) fn bar(parts: impl IntoIterator<Item = (Colour, f64, String)>, full: f64) -> Markup {
    html! {
        .bar {
            @for (colour, value, tip) in parts.into_iter().filter(|part| part.1 > 0.0) {
                // Something too small to see must still not look like nothing.
                @let width = (100.0 * value / full).clamp(0.4, 100.0);
                i style={ "width:" (format!("{width:.1}")) "%;background:" (colour) } title=(tip) {}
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
