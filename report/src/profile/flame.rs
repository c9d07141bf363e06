//! Flame graphs, with the outermost call on top.
//!
//! They are drawn here, and not by `inferno`, because a page holds several, coloured by kind of
//! fault and in the page's theme. Its graphs are whole documents, with one script and style each.

use coldfork_format::units;
use coldfork_probe::profile::{Kind, Profile};
use maud::{Markup, PreEscaped, html};

use super::kinds;
use crate::page;
use crate::value::{Value, shortened};

const SCRIPT: &str = include_str!("flame.js");

const ROW: usize = 17;

/// A frame narrower than one part in this many is left out.
const FINEST: u128 = 2000;
/// No browser would draw more, and a file could ask for terabytes.
const LARGEST_GRAPH: usize = 12 << 20;
const LONGEST_NAME: usize = 400;

/// A graph for each kind, of which the first is open.
pub(super) fn in_page(profile: &Profile) -> Markup {
    let present = Kind::ALL.into_iter().filter(|&kind| profile.faults.of(kind) > 0);
    html! {
        p.muted {
            "Callers are above, and width is the number of faults. Click a frame to zoom in, and "
            "the top one to zoom out."
        }
        @for (index, kind) in present.enumerate() {
            @let (frames, height) = draw(profile, &[kind]);
            details open[index == 0] {
                summary { (kinds::name(kind)) ": " (units::counted(profile.faults.of(kind), "fault")) }
                svg.flame width="100%" height=(height) { (frames) }
            }
        }
        script { (PreEscaped(SCRIPT)) }
    }
}

/// An SVG file, with a tower for each kind of fault.
pub fn to_flame_graph(profile: &Profile) -> String {
    let (frames, height) = draw(profile, &Kind::ALL);
    let verbatim = |code: &str| PreEscaped(format!("<![CDATA[{code}]]>"));
    let graph = html! {
        svg.flame xmlns="http://www.w3.org/2000/svg" width="100%" height=(height.max(ROW))
            style="background:var(--bg)" {
            title { "Page faults of " (label(&profile.target)) }
            style { (verbatim(&page::STYLES.concat())) }
            (frames)
            script { (verbatim(SCRIPT)) }
        }
    };
    graph.0 + "\n"
}

/// The frames of `kinds`, side by side, and their height.
fn draw<'a>(profile: &'a Profile, kinds: &[Kind]) -> (Markup, usize) {
    // Each row starts with its kind, and then has each frame's rank by name.
    let mut by_name = Vec::from_iter(0..profile.frames.len());
    by_name.sort_by_key(|&frame| &profile.frames[frame]);
    let mut rank = vec![0; by_name.len()];
    by_name.iter().enumerate().for_each(|(position, &frame)| rank[frame] = position);
    let mut rows: Vec<(usize, &[usize], u128)> = Vec::new();
    for (index, &kind) in kinds.iter().enumerate() {
        let stacks = profile.stacks.iter().filter(|stack| stack.faults.of(kind) > 0);
        rows.extend(stacks.map(|stack| (index, &*stack.frames, stack.faults.of(kind).into())));
    }
    let path = |kind: usize, frames: &'a [usize]| {
        [kind].into_iter().chain(frames.iter().map(|&frame| rank[frame]))
    };
    rows.sort_unstable_by(|a, b| path(a.0, a.1).cmp(path(b.0, b.1)));
    let total: u128 = rows.iter().map(|(.., count)| count).sum();

    let (mut markup, mut height, mut position) = (Markup::default(), 0, 0);
    let rows =
        rows.into_iter().map(|(kind, frames, count)| (Vec::from_iter(path(kind, frames)), count));
    // The frames that the sweep is inside, and where each began.
    let mut open: Vec<(usize, u128)> = Vec::new();
    for (path, count) in rows.chain([(Vec::new(), 0)]) {
        let shared = open.iter().zip(&path).take_while(|((open, _), next)| open == *next).count();
        for (depth, &(frame, start)) in open.iter().enumerate().skip(shared) {
            if (position - start) * FINEST >= total && markup.0.len() < LARGEST_GRAPH {
                let kind = kinds[open[0].0];
                let name =
                    if depth == 0 { kinds::name(kind) } else { &profile.frames[by_name[frame]] };
                let frame = Frame { name, kind, depth, start, count: position - start };
                markup.0 += &frame.draw(total).0;
                height = height.max((depth + 1) * ROW);
            }
        }
        open.truncate(shared);
        open.extend(path[shared..].iter().map(|&frame| (frame, position)));
        position += count;
    }
    (markup, height)
}

struct Frame<'a> {
    name: &'a str,
    kind: Kind,
    depth: usize,
    start: u128,
    count: u128,
}

impl Frame<'_> {
    /// An inner `svg` clips its label, at any width of the window.
    fn draw(&self, total: u128) -> Markup {
        let [x, width] = [self.start, self.count].map(|part| 100.0 * part as f64 / total as f64);
        let [count, total] = [self.count, total].map(|n| n.try_into().unwrap_or(u64::MAX));
        // A function has the same shade wherever it appears.
        let shade = 35 + self.name.bytes().fold(0u8, |sum, byte| sum.wrapping_mul(31) ^ byte) % 30;
        let name = label(self.name);
        html! {
            svg x=(format!("{x:.4}%")) y=(self.depth * ROW) width=(format!("{width:.4}%")) height=(ROW) {
                title { (name) ": " (units::count(count)) " (" (Value::Share(count, total)) ")" }
                rect width="100%" height=(ROW) fill=(kinds::colour(self.kind)) fill-opacity={ "." (shade) } {}
                text x="4" y="12" { (name) }
            }
        }
    }
}

/// XML forbids two characters that HTML allows.
fn label(name: &str) -> String {
    shortened(name, LONGEST_NAME).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
