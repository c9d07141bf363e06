//! A report that is laid out once, and shown as text or as a page.

use coldfork_probe::Verdict;
use maud::{Markup, html};

use crate::page;
use crate::table::{Table, aligned};
use crate::terminal::{Terminal, Text};
use crate::value::Value;

pub(crate) struct Document {
    pub(crate) title: String,
    pub(crate) blocks: Vec<Block>,
}

pub(crate) enum Block {
    /// With the few rows that show where the memory is, each a size and then names.
    Verdict(Verdict, Vec<Vec<Value>>),
    Paragraph(String),
    /// Something that the reader should know before trusting the figures.
    Note(String),
    /// Headline figures and their captions, for the page alone.
    Tiles(Vec<(Value, &'static str)>),
    /// It is left out if it has no rows.
    Table(Table),
    /// A heading and a chart, for the page alone.
    Figure(&'static str, Markup),
}

impl Document {
    /// Prose is wrapped. Tables keep their names whole.
    pub(crate) fn to_text(&self, terminal: Terminal) -> String {
        let mut text = Text::new(terminal);
        text.heading(&Value::text(&self.title).to_string());
        for block in &self.blocks {
            text.gap();
            match block {
                Block::Verdict(verdict, evidence) => {
                    let rows =
                        evidence.iter().map(|row| row.iter().map(Value::to_string).collect());
                    let layout = |column| if column == 0 { (7, false) } else { (2, true) };
                    let lines =
                        if evidence.is_empty() { Vec::new() } else { aligned(rows, layout) };
                    text.verdict(verdict, &lines);
                }
                Block::Paragraph(paragraph) => text.paragraph("", paragraph),
                Block::Note(note) => text.paragraph("note: ", note),
                Block::Table(table) if !table.rows.is_empty() => {
                    text.heading(table.title);
                    table.lines().iter().for_each(|line| text.line(line));
                }
                Block::Table(_) | Block::Tiles(_) | Block::Figure(..) => {}
            }
        }
        text.finish()
    }

    pub(crate) fn to_html(&self) -> String {
        page::whole(&self.title, html! { @for block in &self.blocks { (block.to_html()) } })
    }
}

impl Block {
    /// A table whose rows are in order of importance.
    pub(crate) fn ranking(
        title: &'static str,
        columns: &[&'static str],
        rows: impl Iterator<Item = Vec<Value>>,
    ) -> Self {
        Self::Table(Table { title, columns: columns.into(), rows: rows.collect(), is_ranked: true })
    }

    fn to_html(&self) -> Markup {
        match self {
            Self::Verdict(verdict, evidence) => page::verdict(
                verdict,
                html! {
                    @if !evidence.is_empty() { table { @for row in evidence { tr {
                        @for value in row {
                            @if value.is_text() { td { code { (value) } } } @else { td.n { (value) } }
                        }
                    } } } }
                },
            ),
            Self::Paragraph(text) => html! { p { (page::prose(text)) } },
            Self::Note(text) => page::note(text),
            Self::Tiles(tiles) => page::tiles(tiles),
            Self::Table(table) => html! { @if !table.rows.is_empty() { (table.to_html()) } },
            Self::Figure(heading, chart) => html! { h2 { (heading) } (chart) },
        }
    }
}
