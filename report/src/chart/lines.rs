//! Line charts, with each line named at its end.

use maud::{Markup, html};

use crate::colour::Colour;
use crate::value::Unit;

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

pub(crate) struct Series {
    pub(crate) name: String,
    pub(crate) colour: Colour,
    pub(crate) points: Vec<(f64, f64)>,
}

#[derive(Clone, Copy)]
pub(crate) enum Scale {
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

pub(crate) struct Chart {
    pub(crate) series: Vec<Series>,
    /// The ticks of the horizontal axis, from zero to its end.
    pub(crate) across: Vec<(f64, String)>,
    pub(crate) across_label: &'static str,
    pub(crate) unit: Unit,
    pub(crate) scale: Scale,
}

impl Chart {
    /// `None` if there is no point to draw.
    pub(crate) fn draw(&self) -> Option<Markup> {
        let values = || self.series.iter().flat_map(|series| &series.points).map(|point| point.1);
        let ticks = self.scale.ticks(values().reduce(f64::min)?, values().reduce(f64::max)?);
        let [low, high] = [ticks[0], ticks[ticks.len() - 1]].map(|end| self.scale.position(end));
        let end = self.across.last()?.0.max(1.0);
        let x = |value: f64| LEFT + (RIGHT - LEFT) * (value / end).min(1.0);
        let y = |value| BOTTOM - (BOTTOM - TOP) * (self.scale.position(value) - low) / (high - low);

        let ends =
            self.series.iter().filter_map(|series| Some((y(series.points.last()?.1), series)));
        Some(html! {
            svg.chart viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } role="img"
                aria-label={ "Lines, by " (self.across_label) } {
                @for &tick in &ticks {
                    line x1=(LEFT) x2=(RIGHT) y1=(tenths(y(tick))) y2=(tenths(y(tick))) {}
                    (text(LEFT - 8.0, y(tick) + 4.0, "end", &self.unit.show(Some(tick)).replace(".0 ", " ")))
                }
                @for (value, label) in &self.across { (text(x(*value), BOTTOM + 18.0, "middle", label)) }
                (text(LEFT.midpoint(RIGHT), HEIGHT - 6.0, "middle", self.across_label))
                @for Series { name, colour, points } in &self.series {
                    g style={ "--series:" (colour) } {
                        polyline points={ @for p in points { (tenths(x(p.0))) "," (tenths(y(p.1))) " " } } {}
                        @for &(across, value) in points {
                            circle cx=(tenths(x(across))) cy=(tenths(y(value))) r="4" {
                                title { (name) ": " (self.unit.show(Some(value))) }
                            }
                        }
                    }
                }
                @for (y, series) in spread_out(ends.collect()) {
                    text.label x=(RIGHT + 10.0) y=(tenths(y + 4.0)) style={ "fill:" (series.colour) } {
                        (series.name)
                    }
                }
            }
        })
    }
}

/// Moves labels apart until none overlaps another or leaves the plot.
fn spread_out(mut labels: Vec<(f64, &Series)>) -> Vec<(f64, &Series)> {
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

/// A label on an axis.
pub(crate) fn text(x: f64, y: f64, anchor: &str, label: &str) -> Markup {
    html! { text x=(tenths(x)) y=(tenths(y)) text-anchor=(anchor) { (label) } }
}

pub(crate) fn tenths(coordinate: f64) -> String {
    format!("{coordinate:.1}")
}
