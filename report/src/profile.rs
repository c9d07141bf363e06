//! A profile as text, as a page, as a flame graph and as folded stacks.

mod charts;
mod flame;
mod kinds;

use std::fmt::Write;

use coldfork_format::{printable, units};
use coldfork_probe::profile::{ByKind, Function, Kind, Named, Process, Profile, TRUNCATED};

pub use self::flame::to_flame_graph;
use crate::document::{Block, Document};
use crate::table::{Table, csv};
use crate::terminal::Terminal;
use crate::value::Value;
use crate::view::{View, json};

pub(crate) const KIND: &str = "profile";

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
            let ByKind { cow, reused, first_touch, file, .. } = function.faults;
            let names = [&function.name, function.binary.as_deref().unwrap_or_default()];
            let counts = [cow, first_touch, file, reused].map(Value::count);
            names.map(Value::text).into_iter().chain(counts).map(|value| value.to_csv())
        };
        csv(
            &["name", "binary", "cow", "first_touch", "file", "reused"],
            self.functions.iter().map(row),
        )
    }

    fn to_json(&self) -> String {
        json(KIND, self)
    }
}

/// Lines of `KIND;PROCESS;OUTERMOST;…;INNERMOST COUNT`, as flame graph tools read them.
pub fn to_folded(profile: &Profile) -> String {
    let names = Vec::from_iter(profile.frames.iter().map(|name| printable(name).replace(';', ":")));
    let mut folded = String::new();
    for kind in Kind::ALL {
        for stack in profile.stacks.iter().filter(|stack| stack.faults.of(kind) > 0) {
            folded.push_str(&kinds::name(kind).replace(' ', "-"));
            folded.extend(stack.frames.iter().flat_map(|&frame| [";", &names[frame]]));
            let _ = writeln!(folded, " {}", stack.faults.of(kind));
        }
    }
    folded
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
    } else {
        Ok(())
    }
}

fn document(profile: &Profile, figures: Vec<Block>) -> Document {
    let ByKind { cow, reused, first_touch, file, .. } = profile.faults;
    let copied = profile.faults.copies().saturating_mul(profile.page_bytes);
    let mut blocks = vec![
        Block::Paragraph(format!(
            "{} faults in {}: {} copy-on-write ({} copied), {} first touch, {} file. {} samples lost.",
            units::count(profile.faults.total()),
            units::duration(std::time::Duration::from_secs_f64(profile.seconds)),
            units::count(cow),
            units::bytes(copied),
            units::count(first_touch),
            units::count(file),
            units::count(profile.lost),
        )),
        Block::Tiles(vec![
            (Value::count(cow), "copy-on-write faults"),
            (Value::Bytes(Some(copied)), "copied"),
            (Value::count(first_touch), "first touches"),
            (Value::count(file), "file faults"),
            (Value::count(profile.lost), "samples lost"),
        ]),
    ];
    if reused > 0 {
        blocks.push(Block::Paragraph(format!(
            "Of the copy-on-write faults, {} copied nothing: the page was no longer shared, \
                 so it was reused. They are not among the copies below.",
            units::count(reused),
        )));
    }
    blocks.extend(figures);
    let named = |named: &Named| (named.faults, vec![Value::Text(named.name.clone())]);
    let process = |it: &Process| (it.faults, vec![Value::Id(it.pid), Value::Text(it.name.clone())]);
    let functions = profile.functions.iter().map(|it| (it.faults, vec![placed(it)]));
    let processes = profile.processes.iter().filter(|it| it.faults.total() > 0).map(process);
    blocks.extend([
        ranking(profile, "Functions", &["function"], functions),
        ranking(
            profile,
            "Script functions",
            &["function"],
            profile.script_functions.iter().map(named),
        ),
        ranking(profile, "Mappings", &["mapping"], profile.mappings.iter().map(named)),
        ranking(profile, "Processes", &["pid", "name"], processes),
    ]);
    blocks.extend(heaviest_stack(profile));
    blocks.extend(shortfalls(profile).into_iter().chain(profile.notes.clone()).map(Block::Note));
    Document { title: format!("Page faults of {}", profile.target), blocks }
}

fn ranking(
    profile: &Profile,
    title: &'static str,
    names: &[&'static str],
    entries: impl Iterator<Item = (ByKind, Vec<Value>)>,
) -> Block {
    let others = || kinds::shown(profile).filter(|&kind| kind != Kind::Cow);
    let row = |(faults, names): (ByKind, _)| {
        let share = Value::Share(faults.copies(), profile.faults.copies());
        let others = others().map(|kind| Value::count(faults.of(kind)));
        [Value::count(faults.copies()), share].into_iter().chain(others).chain(names).collect()
    };
    let columns = ["copies", "share"].into_iter().chain(others().map(kinds::name));
    let columns = columns.chain(names.iter().copied()).collect();
    Block::Table(Table { title, columns, rows: entries.map(row).collect(), is_ranked: true })
}

fn heaviest_stack(profile: &Profile) -> Option<Block> {
    let stack = profile.stacks.iter().max_by_key(|stack| stack.faults.copies())?;
    let calls =
        stack.frames.get(1..).filter(|calls| calls.len() > 1 && stack.faults.copies() > 0)?;
    let rows = calls.iter().rev().map(|&frame| vec![Value::Text(profile.frames[frame].clone())]);
    Some(Block::Table(Table {
        title: "The stack with the most copies",
        columns: vec!["innermost first"],
        rows: rows.collect(),
        is_ranked: true,
    }))
}

/// What the sampling missed, and the way to miss less.
fn shortfalls(profile: &Profile) -> Vec<String> {
    let mut notes = Vec::new();
    if profile.faults.total() == 0 {
        notes.push(
            "No page faulted. A page is copied only once: profile fresh workers, under load."
                .into(),
        );
    }
    if profile.lost > 0 {
        let lost = units::count(profile.lost);
        notes.push(format!("{lost} samples were lost, so the counts are low."));
    }
    if profile.lacks_stacks() {
        notes.push(format!(
            "Some faults were counted, but their stacks were lost: {} were given the only stack \
                 seen at their instruction and depth, and {} have none. A smaller `--stack-size` \
                 loses fewer, and so does an idle CPU.",
            units::count(profile.stacks_inferred),
            units::count(profile.stacks_lost),
        ));
    }
    let is_cut =
        |frames: &[usize]| frames.get(1).is_some_and(|&it| profile.frames[it] == TRUNCATED);
    let mut cut = ByKind::default();
    profile.stacks.iter().filter(|it| is_cut(&it.frames)).for_each(|it| cut += it.faults);
    if cut.copies() > profile.faults.copies() / 4 {
        let share = Value::Share(cut.copies(), profile.faults.copies());
        notes.push(format!(
            "The stacks of {share} of the copies lack their outer frames. \
                 If they are deep, a larger `--stack-size` reaches further."
        ));
    }
    notes
}

/// A function, and the file that holds it.
fn placed(function: &Function) -> Value {
    match &function.binary {
        Some(binary) => Value::Text(format!("{}  ({binary})", function.name)),
        None => Value::text(&function.name),
    }
}
