//! A report that is laid out once, and shown as text or as a page.

use std::fmt::Write;

use crate::html::{self, escape};
use crate::{printable, units};

/// Rows past these are left to the JSON.
const ROWS_IN_TEXT: usize = 10;
const ROWS_IN_PAGE: usize = 40;

/// A longer name pushes the rest of its row along, and not the whole column.
const WIDEST_COLUMN: usize = 44;
const LONGEST_NAME: usize = 160;

pub(crate) struct Document {
    pub(crate) title: String,
    pub(crate) blocks: Vec<Block>,
}

pub(crate) enum Block {
    Paragraph(String),
    /// Something that the reader should know before trusting the figures.
    Note(String),
    /// Headline figures and their captions, for the page alone.
    Tiles(Vec<(Value, &'static str)>),
    Table(Table),
    /// A heading, and markup for the page alone.
    Figure(&'static str, String),
}

pub(crate) struct Table {
    pub(crate) title: &'static str,
    pub(crate) columns: Vec<&'static str>,
    pub(crate) rows: Vec<Vec<Value>>,
    /// Whether the rows are in order of importance, so that the last may be left out.
    pub(crate) is_ranked: bool,
}

#[derive(Clone)]
pub(crate) enum Value {
    Text(String),
    Id(u32),
    Count(u64),
    /// `None` could not be measured.
    Bytes(Option<u64>),
    /// A part of a whole.
    Share(u64, u64),
}

impl Value {
    fn shown(&self) -> String {
        match *self {
            Self::Text(ref text) => match text.char_indices().nth(LONGEST_NAME) {
                Some((end, _)) => printable(&text[..end]) + "…",
                None => printable(text),
            },
            Self::Id(id) => id.to_string(),
            Self::Count(count) => units::count(count),
            Self::Bytes(bytes) => bytes.map_or_else(|| "n/a".to_owned(), units::bytes),
            Self::Share(part, whole) => percent(part, whole),
        }
    }

    fn is_text(&self) -> bool {
        matches!(self, Self::Text(_))
    }
}

pub(crate) fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".to_owned() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

/// The key to a figure: the name of each colour in the stylesheet, and what it stands for.
pub(crate) fn legend(keys: &[(&str, &str)]) -> String {
    let key = |(colour, name): &(&str, &str)| {
        format!("<span><i style=\"background:var(--{colour})\"></i>{name}</span>")
    };
    format!("<div class=\"legend\">{}</div>", keys.iter().map(key).collect::<String>())
}

impl Document {
    /// Prose is wrapped to `width`. Tables keep their names whole.
    pub(crate) fn to_text(&self, width: usize) -> String {
        let blocks = self.blocks.iter().filter_map(|block| match block {
            Block::Paragraph(text) => Some(wrap(text, width)),
            Block::Note(text) => Some(wrap(&format!("note: {text}"), width)),
            Block::Table(table) if !table.rows.is_empty() => Some(table.to_text()),
            Block::Table(_) | Block::Tiles(_) | Block::Figure(..) => None,
        });
        let title = Value::Text(self.title.clone()).shown() + "\n";
        [title].into_iter().chain(blocks).collect::<Vec<_>>().join("\n")
    }

    pub(crate) fn to_html(&self) -> String {
        let blocks = self.blocks.iter().map(|block| match block {
            Block::Paragraph(text) => format!("<p>{}</p>\n", with_code(text)),
            Block::Note(text) => format!("<p class=\"note\">{}</p>\n", with_code(text)),
            Block::Tiles(tiles) => {
                let tile = |(value, caption): &(Value, &str)| {
                    let value = escape(&value.shown());
                    format!("<div class=\"tile\"><b>{value}</b><span>{caption}</span></div>")
                };
                format!(
                    "<div class=\"tiles\">{}</div>\n",
                    tiles.iter().map(tile).collect::<String>()
                )
            }
            Block::Table(table) if table.rows.is_empty() => String::new(),
            Block::Table(table) => table.to_html(),
            Block::Figure(heading, markup) => format!("<h2>{heading}</h2>\n{markup}\n"),
        });
        let title = Value::Text(self.title.clone()).shown();
        html::page(&title, &format!("<h1>{}</h1>\n{}", escape(&title), blocks.collect::<String>()))
    }
}

impl Table {
    /// The rows to show, and a line about the rest.
    fn head(&self, most: usize) -> (&[Vec<Value>], Option<String>) {
        match self.rows.split_at_checked(most) {
            Some((head, rest)) if self.is_ranked && !rest.is_empty() => {
                (head, Some(format!("and {} more", units::count(rest.len() as u64))))
            }
            _ => (&self.rows, None),
        }
    }

    fn to_text(&self) -> String {
        let (rows, more) = self.head(ROWS_IN_TEXT);
        let header = self.columns.iter().map(|&name| name.to_owned()).collect();
        let body = rows.iter().map(|row| row.iter().map(Value::shown).collect());
        let lines: Vec<Vec<String>> = [header].into_iter().chain(body).collect();
        let width = |column: usize| {
            let widths = lines.iter().map(|line| line[column].chars().count());
            widths.max().unwrap_or_default().min(WIDEST_COLUMN)
        };
        let widths: Vec<_> = (0..self.columns.len()).map(width).collect();
        let mut text = format!("{}\n", self.title);
        for line in &lines {
            for ((cell, &width), first) in line.iter().zip(&widths).zip(&rows[0]) {
                let _ = match first {
                    Value::Text(_) => write!(text, "  {cell:<width$}"),
                    _ => write!(text, "  {cell:>width$}"),
                };
            }
            text.truncate(text.trim_end_matches(' ').len());
            text.push('\n');
        }
        text + &more.map(|more| format!("  {more}\n")).unwrap_or_default()
    }

    fn to_html(&self) -> String {
        let (rows, more) = self.head(ROWS_IN_PAGE);
        let mut markup =
            format!("<h2>{}</h2>\n<div class=\"scroll\"><table><thead><tr>", self.title);
        for (name, first) in self.columns.iter().zip(&rows[0]) {
            let _ = write!(
                markup,
                "<th{}>{name}</th>",
                if first.is_text() { "" } else { " class=\"n\"" }
            );
        }
        markup.push_str("</tr></thead><tbody>\n");
        for row in rows {
            let cell = |value: &Value| match value {
                Value::Text(_) => format!(
                    "<td><code style=\"white-space:pre-wrap\">{}</code></td>",
                    escape(&value.shown())
                ),
                _ => format!("<td class=\"n\">{}</td>", value.shown()),
            };
            let _ = writeln!(markup, "<tr>{}</tr>", row.iter().map(cell).collect::<String>());
        }
        let more = more.map(|more| format!("<p class=\"muted\">{more}</p>")).unwrap_or_default();
        markup + "</tbody></table></div>" + &more + "\n"
    }

    /// Every row, with plain numbers.
    pub(crate) fn to_csv(&self) -> String {
        let cell = |value: &Value| match *value {
            Value::Text(ref text) => {
                // A spreadsheet would run it as a formula.
                let guard =
                    if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
                format!("\"{guard}{}\"", printable(text).replace('"', "\"\""))
            }
            Value::Count(number) | Value::Bytes(Some(number)) => number.to_string(),
            Value::Bytes(None) => String::new(),
            Value::Id(_) | Value::Share(..) => value.shown(),
        };
        let rows = self.rows.iter().map(|row| row.iter().map(cell).collect::<Vec<_>>().join(","));
        [self.columns.join(",")].into_iter().chain(rows).map(|line| line + "\n").collect()
    }
}

/// Breaks lines between words, but not before a unit, nor inside a command in backticks.
pub(crate) fn wrap(text: &str, width: usize) -> String {
    let (mut wrapped, mut column, mut in_code) = (String::new(), 0, false);
    let text = printable(text);
    let mut previous = ' ';
    let words = text.split(|character| {
        in_code ^= character == '`';
        let follows_number = std::mem::replace(&mut previous, character).is_ascii_digit();
        character == ' ' && !in_code && !follows_number
    });
    for word in words {
        let length = word.chars().count();
        if column > 0 {
            let fits = column + length < width;
            wrapped.push(if fits { ' ' } else { '\n' });
            column = if fits { column + 1 } else { 0 };
        }
        wrapped.push_str(word);
        column += length;
    }
    wrapped + "\n"
}

fn with_code(text: &str) -> String {
    let part = |(index, part): (usize, &str)| match index % 2 {
        0 => escape(part),
        _ => format!("<code>{}</code>", escape(part)),
    };
    text.split('`').enumerate().map(part).collect()
}
