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

    pub(crate) fn to_csv(&self) -> String {
        let row = |function: &Function| {
            let counts = Kind::ALL.map(|kind| Value::Count(function.faults.of(kind)));
            function_names(function).into_iter().chain(counts).collect()
        };
        let columns = vec!["name", "binary", "cow", "first_touch", "file"];
        let rows = self.functions.iter().map(row).collect();
        Table { title: "", columns, rows, is_ranked: true }.to_csv()
    }

    fn document(&self, figures: Vec<Block>) -> Document {
        let ByKind { cow, first_touch, file } = self.faults;
        let copied = cow.saturating_mul(self.page_bytes);
        let mut blocks = vec![
            Block::Paragraph(format!(
                "{} faults in {}: {} copy-on-write ({}), {} first touch, {} file. {} samples lost.",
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
                (Value::Bytes(Some(copied)), "in the pages that they wrote"),
                (Value::Count(first_touch), "first touches"),
                (Value::Count(file), "file faults"),
                (Value::Count(self.lost), "samples lost"),
            ]),
        ];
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

    fn ranking(
        &self,
        title: &'static str,
        names: &[&'static str],
        entries: impl Iterator<Item = (ByKind, Vec<Value>)>,
    ) -> Block {
        let row = |(ByKind { cow, first_touch, file }, names)| {
            let share = Value::Share(cow, self.faults.cow);
            let counts = [Value::Count(cow), share, Value::Count(first_touch), Value::Count(file)];
            counts.into_iter().chain(names).collect()
        };
        let columns = [&["copies", "share", "first touch", "file"], names].concat();
        Block::Table(Table { title, columns, rows: entries.map(row).collect(), is_ranked: true })
    }

    fn heaviest_stack(&self) -> Option<Block> {
        let stack = self.stacks.iter().max_by_key(|stack| stack.faults.cow)?;
        let calls =
            stack.frames.get(1..).filter(|calls| calls.len() > 1 && stack.faults.cow > 0)?;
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
        const MORE_ROOM: &str = "For larger buffers, raise `ulimit -l` or use `sudo`.";
        let mut notes = Vec::new();
        if self.faults.total() == 0 {
            notes.push(
                "No page faulted. A page is copied only once: profile fresh workers, under load."
                    .into(),
            );
        }
        if self.lost > 0 {
            let lost = units::count(self.lost);
            notes.push(format!("{lost} samples were lost, so the counts are low. {MORE_ROOM}"));
        }
        if self.stacks_lost.saturating_add(self.stacks_inferred) > self.faults.total() / 100 {
            notes.push(format!(
                "Some faults were counted, but their stacks were lost: {} were given the only stack \
                 seen at their instruction and depth, and {} have none. {MORE_ROOM} A smaller \
                 `--stack-size` helps too.",
                units::count(self.stacks_inferred),
                units::count(self.stacks_lost),
            ));
        }
        let is_cut =
            |frames: &[usize]| frames.get(1).is_some_and(|&it| self.frames[it] == TRUNCATED);
        let mut cut = ByKind::default();
        self.stacks.iter().filter(|it| is_cut(&it.frames)).for_each(|it| cut += it.faults);
        if cut.cow > self.faults.cow / 4 {
            let share = percent(cut.cow, self.faults.cow);
            notes.push(format!(
                "The stacks of {share} of the copies lack their outer frames. \
                 A larger `--stack-size` reaches further."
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
        }
    }
}
