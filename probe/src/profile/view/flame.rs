//! Flame graphs, with the outermost call on top.
//!
//! They are drawn here, and not by `inferno`, because a page holds several, coloured by kind of
//! fault and in the page's theme. Its graphs are whole documents, with one script and style each.

use std::fmt::Write;

use crate::document::percent;
use crate::html::{self, escape};
use crate::profile::{Kind, Profile};
use crate::{printable, units};

const SCRIPT: &str = include_str!("flame.js");
const STYLE: &str = "\
.flame svg { cursor: pointer; overflow: hidden; }
.flame rect { stroke: var(--bg); }
.flame svg:hover rect { fill-opacity: 1; }
.flame text { fill: var(--fg); font: 11px ui-monospace, monospace; pointer-events: none; }
summary { margin: 8px 0; cursor: pointer; font-weight: 600; }";

const ROW: usize = 17;

/// A frame narrower than one part in this many is left out.
const FINEST: u128 = 2000;
const LONGEST_NAME: usize = 400;

/// A graph for each kind, of which the first is open.
pub(super) fn in_page(profile: &Profile) -> String {
    let kinds = Kind::ALL.into_iter().filter(|&kind| profile.faults.of(kind) > 0);
    let graphs = kinds.enumerate().map(|(index, kind)| {
        let (frames, height) = draw(profile, &[kind]);
        format!(
            "<details{}><summary>{}: {} faults</summary>\
             <svg class=\"flame\" width=\"100%\" height=\"{height}\">\n{frames}</svg></details>\n",
            if index == 0 { " open" } else { "" },
            kind.name(),
            units::count(profile.faults.of(kind)),
        )
    });
    format!(
        "<style>{STYLE}</style><p class=\"muted\">Callers are above, and width is the number of \
         faults. Click a frame to zoom in, and the top one to zoom out.</p>\n{}<script>{SCRIPT}</script>",
        graphs.collect::<String>()
    )
}

pub(super) fn standalone(profile: &Profile) -> String {
    let (frames, height) = draw(profile, &Kind::ALL);
    format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" class=\"flame\" width=\"100%\" height=\"{}\" \
         style=\"background:var(--bg)\">\n<title>Page faults of {}</title>\n\
         <style><![CDATA[{}{STYLE}]]></style>\n{frames}<script><![CDATA[{SCRIPT}]]></script>\n</svg>\n",
        height.max(ROW),
        label(&profile.target),
        html::STYLE,
    )
}

/// The frames of `kinds`, side by side, and their height.
fn draw(profile: &Profile, kinds: &[Kind]) -> (String, usize) {
    // Each row starts with its kind, and then has each frame's rank by name.
    let mut by_name = Vec::from_iter(0..profile.frames.len());
    by_name.sort_by_key(|&frame| &profile.frames[frame]);
    let mut rank = vec![0; by_name.len()];
    by_name.iter().enumerate().for_each(|(position, &frame)| rank[frame] = position);
    let mut rows: Vec<(Vec<usize>, u128)> = Vec::new();
    for (index, &kind) in kinds.iter().enumerate() {
        for stack in profile.stacks.iter().filter(|stack| stack.faults.of(kind) > 0) {
            let path = [index].into_iter().chain(stack.frames.iter().map(|&frame| rank[frame]));
            rows.push((path.collect(), stack.faults.of(kind).into()));
        }
    }
    rows.sort_unstable();
    let total: u128 = rows.iter().map(|(_, count)| count).sum();

    let (mut markup, mut height, mut position) = (String::new(), 0, 0);
    // The frames that the sweep is inside, and where each began.
    let mut open: Vec<(usize, u128)> = Vec::new();
    for (path, count) in rows.into_iter().chain([(Vec::new(), 0)]) {
        let shared = open.iter().zip(&path).take_while(|((open, _), next)| open == *next).count();
        for (depth, &(frame, start)) in open.iter().enumerate().skip(shared) {
            if (position - start) * FINEST >= total {
                let kind = kinds[open[0].0];
                let name = if depth == 0 { kind.name() } else { &profile.frames[by_name[frame]] };
                markup += &Frame { name, kind, depth, start, count: position - start }.draw(total);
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
    fn draw(&self, total: u128) -> String {
        let [x, width] = [self.start, self.count].map(|part| 100.0 * part as f64 / total as f64);
        let [count, total] = [self.count, total].map(|n| n.try_into().unwrap_or(u64::MAX));
        // A function has the same shade wherever it appears.
        let shade = 35 + self.name.bytes().fold(0u8, |sum, byte| sum.wrapping_mul(31) ^ byte) % 30;
        let (name, y, colour) = (label(self.name), self.depth * ROW, self.kind.colour());
        let mut markup = format!(
            "<svg x=\"{x:.4}%\" y=\"{y}\" width=\"{width:.4}%\" height=\"{ROW}\">\
             <title>{name}: {} ({})</title>",
            units::count(count),
            percent(count, total),
        );
        let _ = writeln!(
            markup,
            "<rect width=\"100%\" height=\"{ROW}\" fill=\"var(--{colour})\" fill-opacity=\".{shade}\"/>\
             <text x=\"4\" y=\"12\">{name}</text></svg>"
        );
        markup
    }
}

/// XML forbids two characters that HTML allows.
fn label(name: &str) -> String {
    let name: String = name.chars().take(LONGEST_NAME).collect();
    escape(&printable(&name)).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")
}
