//! A profile as text, as a page, as a flame graph and as folded stacks.

mod charts;
mod flame;

use std::fmt::Write;

use super::naming::TRUNCATED;
use super::{ByKind, Function, Kind, Named, Process, Profile};
use crate::document::{Block, Document, Table, Value, percent};
use crate::{printable, units};

impl Profile {
    /// The top functions and mappings, for a terminal of `width` columns.
    pub fn to_text(&self, width: usize) -> String {
        self.document(Vec::new()).to_text(width)
    }

    /// One page that needs no network, with flame graphs, a timeline and the address space.
    pub fn to_html(&self) -> String {
        let figures = vec![
            Block::Figure("Faults over time", charts::timeline(self)),
            Block::Figure("Call stacks", flame::in_page(self)),
            Block::Figure("The address space", charts::address_space(self)),
        ];
        self.document(figures).to_html()
    }

    /// An SVG file, with a tower for each kind of fault.
    pub fn to_flame_graph(&self) -> String {
        flame::standalone(self)
    }

    /// Lines of `KIND;PROCESS;OUTERMOST;…;INNERMOST COUNT`, as flame graph tools read them.
    pub fn to_folded(&self) -> String {
        let names: Vec<_> =
            self.frames.iter().map(|name| printable(name).replace(';', ":")).collect();
        let mut folded = String::new();
        for kind in Kind::ALL {
            for stack in self.stacks.iter().filter(|stack| stack.faults.of(kind) > 0) {
                folded.push_str(&kind.name().replace(' ', "-"));
                folded.extend(stack.frames.iter().flat_map(|&frame| [";", &names[frame]]));
                let _ = writeln!(folded, " {}", stack.faults.of(kind));
            }
        }
        folded
    }

    /// A row for each function.
    pub fn to_csv(&self) -> String {
        let row = |function: &Function| {
            let ByKind { cow, reused, first_touch, file } = function.faults;
            let counts = [cow, first_touch, file, reused].map(Value::Count);
            function_names(function).into_iter().chain(counts).collect()
        };
        let columns = vec!["name", "binary", "cow", "first_touch", "file", "reused"];
        let rows = self.functions.iter().map(row).collect();
        Table { title: "", columns, rows, is_ranked: true }.to_csv()
    }

    fn document(&self, figures: Vec<Block>) -> Document {
        let ByKind { cow, reused, first_touch, file } = self.faults;
        let copied = self.faults.copies().saturating_mul(self.page_bytes);
        let mut blocks = vec![
            Block::Paragraph(format!(
                "{} faults in {}: {} copy-on-write ({} copied), {} first touch, {} file. {} samples lost.",
                units::count(self.faults.total()),
                units::duration(std::time::Duration::from_secs_f64(self.seconds)),
                units::count(cow),
                units::bytes(copied),
                units::count(first_touch),
                units::count(file),
                units::count(self.lost),
            )),
            Block::Tiles(vec![
                (Value::Count(cow), "copy-on-write faults"),
                (Value::Bytes(Some(copied)), "copied"),
                (Value::Count(first_touch), "first touches"),
                (Value::Count(file), "file faults"),
                (Value::Count(self.lost), "samples lost"),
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
        let process =
            |it: &Process| (it.faults, vec![Value::Id(it.pid), Value::Text(it.name.clone())]);
        let functions = self.functions.iter().map(|it| (it.faults, function_names(it).into()));
        let processes = self.processes.iter().filter(|it| it.faults.total() > 0).map(process);
        blocks.extend([
            self.ranking("Functions", &["function", "in"], functions),
            self.ranking(
                "Script functions",
                &["function"],
                self.script_functions.iter().map(named),
            ),
            self.ranking("Mappings", &["mapping"], self.mappings.iter().map(named)),
            self.ranking("Processes", &["pid", "name"], processes),
        ]);
        blocks.extend(self.heaviest_stack());
        blocks.extend(self.shortfalls().into_iter().chain(self.notes.clone()).map(Block::Note));
        Document { title: format!("Page faults of {}", self.target), blocks }
    }

    /// The kinds to show. Most profiles of a running server have no reused page.
    fn kinds(&self) -> impl Iterator<Item = Kind> {
        Kind::ALL.into_iter().filter(|&kind| kind != Kind::Reused || self.faults.reused > 0)
    }

    fn ranking(
        &self,
        title: &'static str,
        names: &[&'static str],
        entries: impl Iterator<Item = (ByKind, Vec<Value>)>,
    ) -> Block {
        let others = || self.kinds().filter(|&kind| kind != Kind::Cow);
        let row = |(faults, names): (ByKind, _)| {
            let share = Value::Share(faults.copies(), self.faults.copies());
            let others = others().map(|kind| Value::Count(faults.of(kind)));
            [Value::Count(faults.copies()), share].into_iter().chain(others).chain(names).collect()
        };
        let columns = ["copies", "share"].into_iter().chain(others().map(Kind::name));
        let columns = columns.chain(names.iter().copied()).collect();
        Block::Table(Table { title, columns, rows: entries.map(row).collect(), is_ranked: true })
    }

    fn heaviest_stack(&self) -> Option<Block> {
        let stack = self.stacks.iter().max_by_key(|stack| stack.faults.copies())?;
        let calls =
            stack.frames.get(1..).filter(|calls| calls.len() > 1 && stack.faults.copies() > 0)?;
        let rows = calls.iter().rev().map(|&frame| vec![Value::Text(self.frames[frame].clone())]);
        Some(Block::Table(Table {
            title: "The stack with the most copies",
            columns: vec!["innermost first"],
            rows: rows.collect(),
            is_ranked: true,
        }))
    }

    /// What the sampling missed, and the way to miss less.
    fn shortfalls(&self) -> Vec<String> {
        let mut notes = Vec::new();
        if self.faults.total() == 0 {
            notes.push(
                "No page faulted. A page is copied only once: profile fresh workers, under load."
                    .into(),
            );
        }
        if self.lost > 0 {
            let lost = units::count(self.lost);
            notes.push(format!("{lost} samples were lost, so the counts are low."));
        }
        if self.lacks_stacks() {
            notes.push(format!(
                "Some faults were counted, but their stacks were lost: {} were given the only stack \
                 seen at their instruction and depth, and {} have none. A smaller `--stack-size` \
                 loses fewer, and so does an idle CPU.",
                units::count(self.stacks_inferred),
                units::count(self.stacks_lost),
            ));
        }
        let is_cut =
            |frames: &[usize]| frames.get(1).is_some_and(|&it| self.frames[it] == TRUNCATED);
        let mut cut = ByKind::default();
        self.stacks.iter().filter(|it| is_cut(&it.frames)).for_each(|it| cut += it.faults);
        if cut.copies() > self.faults.copies() / 4 {
            let share = percent(cut.copies(), self.faults.copies());
            notes.push(format!(
                "The stacks of {share} of the copies lack their outer frames. \
                 If they are deep, a larger `--stack-size` reaches further."
            ));
        }
        notes
    }
}

fn function_names(function: &Function) -> [Value; 2] {
    [function.name.clone(), function.binary.clone().unwrap_or_default()].map(Value::Text)
}

impl Kind {
    /// Its colour in the stylesheet.
    fn colour(self) -> &'static str {
        match self {
            Self::Cow => "copied",
            Self::FirstTouch => "fresh",
            Self::File => "file",
            Self::Reused => "c6",
        }
    }
}
