//! A profile as text, as a page, as a flame graph and as folded stacks.

mod charts;
mod flame;
mod kinds;
mod layout;

use std::fmt;

use coldfork_format::printable;
use coldfork_probe::profile::{ByKind, Function, Kind, Profile};

pub use self::flame::to_flame_graph;
use self::layout::document;
use crate::document::Block;
use crate::table::csv;
use crate::terminal::Terminal;
use crate::value::Value;
use crate::view::{View, json};

pub(crate) const KIND: &str = "profile";

/// In a stack or the timeline. A profile has up to 1,026 and 240.
const MOST_POINTS: usize = 4096;

impl View for Profile {
    fn to_text(&self, terminal: Terminal) -> String {
        document(self, Vec::new()).to_text(terminal)
    }

    fn to_html(&self) -> String {
        let figures = vec![
            Block::Figure("Faults over time", charts::timeline(self)),
            Block::Figure("Call stacks", flame::in_page(self)),
            Block::Figure("The address space", charts::address_space(self)),
        ];
        document(self, figures).to_html()
    }

    fn to_csv(&self) -> String {
        let row = |function: &Function| {
            let ByKind { cow, reused, first_touch, file, shared, access_flag } = function.faults;
            let names = [&function.name, function.binary.as_deref().unwrap_or_default()];
            let counts = [cow, first_touch, file, reused, shared, access_flag].map(Value::count);
            names.map(Value::text).into_iter().chain(counts).map(|value| value.to_csv())
        };
        csv(
            &["name", "binary", "cow", "first_touch", "file", "reused", "shared", "access_flag"],
            self.functions.iter().map(row),
        )
    }

    fn to_json(&self) -> String {
        json(KIND, self)
    }
}

/// Lines of `KIND;PROCESS;OUTERMOST;…;INNERMOST COUNT`, as flame graph tools read them.
///
/// They are made as they are written, since they repeat each name in every stack that has it.
pub struct Folded<'a>(pub &'a Profile);

impl fmt::Display for Folded<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Profile { frames, stacks, .. } = self.0;
        let names = Vec::from_iter(frames.iter().map(|name| printable(name).replace(';', ":")));
        for kind in Kind::ALL {
            for stack in stacks.iter().filter(|stack| stack.faults.of(kind) > 0) {
                out.write_str(&kinds::name(kind).replace(' ', "-"))?;
                stack.frames.iter().try_for_each(|&frame| write!(out, ";{}", names[frame]))?;
                writeln!(out, " {}", stack.faults.of(kind))?;
            }
        }
        Ok(())
    }
}

/// What the views rely on, and a file may not keep to.
pub(crate) fn check(profile: &Profile) -> Result<(), &'static str> {
    let mut frames = profile.stacks.iter().flat_map(|stack| &stack.frames);
    if frames.any(|&frame| frame >= profile.frames.len()) {
        Err("a stack names a frame that is not listed")
    } else if profile.cells.iter().any(|cell| cell.mapping >= profile.mappings.len()) {
        Err("a cell names a mapping that is not listed")
    } else if ![profile.seconds, profile.step_seconds].iter().all(|time| (0.0..1e10).contains(time))
    {
        Err("a time is out of range")
    } else if profile.stacks.iter().any(|stack| stack.frames.len() > MOST_POINTS) {
        Err("a stack is deeper than any that is sampled")
    } else if profile.timeline.len() > MOST_POINTS {
        Err("its timeline has more steps than any that is recorded")
    } else {
        Ok(())
    }
}
