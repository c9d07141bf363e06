//! Line charts, with each line named at its end.

use super::colour;
use crate::summary::figures::Unit;

const WIDTH: f64 = 560.0;
const HEIGHT: f64 = 290.0;
/// The plot within the picture. The margins hold the labels.
const LEFT: f64 = 62.0;
const RIGHT: f64 = WIDTH - 78.0;
const TOP: f64 = 12.0;
const BOTTOM: f64 = HEIGHT - 44.0;
const LINE_HEIGHT: f64 = 14.0;
/// How far a logarithmic scale reaches on either side of one.
const MOST_DECADES: i32 = 6;

pub(super) struct Series {
    mode: String,
    points: Vec<(f64, f64)>,
}

impl Series {
    pub(super) fn new(mode: &str, points: impl Iterator<Item = (f64, f64)>) -> Self {
        Self { mode: mode.into(), points: points.collect() }
    }
}

#[derive(Clone, Copy)]
pub(super) enum Scale {
    /// From zero, in powers of two, as suits bytes.
    Linear,
    /// In powers of ten, from a microsecond at the least.
    Logarithmic,
}

impl Scale {
    fn position(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Logarithmic => value.log10().clamp(f64::from(-MOST_DECADES), MOST_DECADES.into()),
        }
    }

    /// Two or more round values that span `low` to `high`.
    fn ticks(self, low: f64, high: f64) -> Vec<f64> {
        match self {
            Self::Linear => {
                let step = (high.max(4096.0) / 6.0).log2().ceil().exp2();
                (0..=(high / step).ceil().max(1.0) as u8).map(|n| f64::from(n) * step).collect()
            }
            Self::Logarithmic => {
                let first = (self.position(low).floor() as i32).min(MOST_DECADES - 1);
                let last = (self.position(high).ceil() as i32).max(first + 1);
                (first..=last).map(|power| 10f64.powi(power)).collect()
            }
        }
    }
}

pub(super) struct Chart {
    pub(super) series: Vec<Series>,
    /// The ticks of the horizontal axis, from zero to its end.
    pub(super) across: Vec<(f64, String)>,
    pub(super) across_label: &'static str,
    pub(super) unit: Unit,
    pub(super) scale: Scale,
}

impl Chart {
    /// `None` if there is no point to draw.
    pub(super) fn draw(&self) -> Option<String> {
        let values = || self.series.iter().flat_map(|series| &series.points).map(|point| point.1);
        let ticks = self.scale.ticks(values().reduce(f64::min)?, values().reduce(f64::max)?);
        let [low, high] = [ticks[0], ticks[ticks.len() - 1]].map(|end| self.scale.position(end));
        let end = self.across.last()?.0.max(1.0);
        let x = |value: f64| LEFT + (RIGHT - LEFT) * (value / end).min(1.0);
        let y = |value| BOTTOM - (BOTTOM - TOP) * (self.scale.position(value) - low) / (high - low);

        let mut svg = format!(
            "<svg class=\"chart\" viewBox=\"0 0 {WIDTH} {HEIGHT}\" role=\"img\" \
             aria-label=\"Each mode, by {}\">\n",
            self.across_label
        );
        for &tick in &ticks {
            let y = y(tick);
            svg += &format!("<line x1=\"{LEFT}\" x2=\"{RIGHT}\" y1=\"{y:.1}\" y2=\"{y:.1}\"/>");
            let label = self.unit.show(Some(tick)).replace(".0 ", " ");
            svg += &text(LEFT - 8.0, y + 4.0, "end", &label);
        }
        for (value, label) in &self.across {
            svg += &text(x(*value), BOTTOM + 18.0, "middle", label);
        }
        svg += &text(LEFT.midpoint(RIGHT), HEIGHT - 6.0, "middle", self.across_label);

        let mut ends = Vec::new();
        for Series { mode, points } in &self.series {
            let line: String =
                points.iter().map(|p| format!("{:.1},{:.1} ", x(p.0), y(p.1))).collect();
            svg += &format!("<g style=\"--series:{}\"><polyline points=\"{line}\"/>", colour(mode));
            svg.extend(points.iter().map(|&(across, value)| {
                format!(
                    "<circle cx=\"{:.1}\" cy=\"{:.1}\" r=\"4\"><title>{mode}: {}</title></circle>",
                    x(across),
                    y(value),
                    self.unit.show(Some(value)),
                )
            }));
            svg += "</g>\n";
            ends.extend(points.last().map(|point| (y(point.1), mode.as_str())));
        }
        for (y, mode) in spread_out(ends) {
            svg += &format!(
                "<text class=\"label\" x=\"{}\" y=\"{:.1}\" style=\"fill:{}\">{mode}</text>\n",
                RIGHT + 10.0,
                y + 4.0,
                colour(mode),
            );
        }
        Some(svg + "</svg>\n")
    }
}

/// Moves labels apart until none overlaps another or leaves the plot.
fn spread_out(mut labels: Vec<(f64, &str)>) -> Vec<(f64, &str)> {
    labels.sort_by(|a, b| a.0.total_cmp(&b.0));
    let mut free = TOP;
    for (y, _) in &mut labels {
        *y = y.max(free);
        free = *y + LINE_HEIGHT;
    }
    free = BOTTOM;
    for (y, _) in labels.iter_mut().rev() {
        *y = y.min(free);
        free = *y - LINE_HEIGHT;
    }
    labels
}

fn text(x: f64, y: f64, anchor: &str, text: &str) -> String {
    format!("<text x=\"{x:.1}\" y=\"{y:.1}\" text-anchor=\"{anchor}\">{text}</text>\n")
}
