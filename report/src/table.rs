//! Tables, as text, as markup and as CSV.

use coldfork_format::units;
use comfy_table::{CellAlignment, presets};
use maud::{Markup, html};

use crate::value::Value;

/// Rows past these are left to the JSON.
const ROWS_IN_TEXT: usize = 10;
const ROWS_IN_PAGE: usize = 40;
/// Of a table in which every row counts.
const MOST_ROWS: usize = 2000;

pub(crate) struct Table {
    pub(crate) title: &'static str,
    pub(crate) columns: Vec<&'static str>,
    pub(crate) rows: Vec<Vec<Value>>,
    /// Whether the rows are in order of importance, so that the last may be left out.
    pub(crate) is_ranked: bool,
}

impl Table {
    /// The rows to show, and a line about the rest.
    fn head(&self, most: usize) -> (&[Vec<Value>], Option<String>) {
        match self.rows.split_at_checked(if self.is_ranked { most } else { MOST_ROWS }) {
            Some((head, rest)) if !rest.is_empty() => {
                (head, Some(format!("and {} more", units::count(rest.len() as u64))))
            }
            _ => (&self.rows, None),
        }
    }

    fn holds_text(&self, column: usize) -> bool {
        self.rows.first().is_some_and(|row| row[column].is_text())
    }

    /// The lines under its title.
    pub(crate) fn lines(&self) -> Vec<String> {
        let (rows, more) = self.head(ROWS_IN_TEXT);
        let header = self.columns.iter().map(ToString::to_string).collect();
        let body = rows.iter().map(|row| row.iter().map(Value::to_string).collect());
        let mut lines = aligned([header].into_iter().chain(body), |it| (2, self.holds_text(it)));
        lines.extend(more.map(|more| format!("  {more}")));
        lines
    }

    pub(crate) fn to_html(&self) -> Markup {
        let (rows, more) = self.head(ROWS_IN_PAGE);
        html! {
            h2 { (self.title) }
            .scroll { table {
                thead { tr {
                    @for (column, name) in self.columns.iter().enumerate() {
                        th.n[!self.holds_text(column)] { (name) }
                    }
                } }
                tbody {
                    @for row in rows { tr {
                        @for value in row {
                            @if value.is_text() { td { code.name { (value) } } }
                            @else { td.n { (value) } }
                        }
                    } }
                }
            } }
            @if let Some(more) = more { p.muted { (more) } }
        }
    }
}

/// A header, then a line for each of `rows`, whose fields are ready to be written.
pub(crate) fn csv<Row: IntoIterator<Item = String>>(
    columns: &[&str],
    rows: impl IntoIterator<Item = Row>,
) -> String {
    let rows = rows.into_iter().map(|row| Vec::from_iter(row).join(","));
    [columns.join(",")].into_iter().chain(rows).map(|line| line + "\n").collect()
}

/// Lines up printable cells. For each column, `layout` gives the spaces before it, and whether it
/// is flush left.
pub(crate) fn aligned(
    rows: impl IntoIterator<Item = Vec<String>>,
    layout: impl Fn(usize) -> (u16, bool),
) -> Vec<String> {
    let mut table = comfy_table::Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    for (index, column) in table.column_iter_mut().enumerate() {
        let (gap, is_left) = layout(index);
        let side = if is_left { CellAlignment::Left } else { CellAlignment::Right };
        column.set_padding((gap, 0)).set_cell_alignment(side);
    }
    table.lines().map(|line| line.trim_end().to_owned()).collect()
}

/// A column of a table that has to fit a screen.
#[derive(Clone, Debug)]
pub struct Column {
    /// Its first line.
    pub title: &'static str,
    /// A narrow screen loses the highest ranks first, and never rank zero.
    pub rank: u8,
    /// One for each row.
    pub cells: Vec<Value>,
}

/// The lines of a table with as many of `columns` as fit in `width`.
pub fn fitted(mut columns: Vec<Column>, width: usize) -> Vec<String> {
    loop {
        let header = columns.iter().map(|column| column.title.to_owned()).collect();
        let height = columns.iter().map(|column| column.cells.len()).min().unwrap_or(0);
        let rows =
            (0..height).map(|row| columns.iter().map(|it| it.cells[row].to_string()).collect());
        let gap = |column| (if column == 0 { 0 } else { 2 }, false);
        let lines = aligned([header].into_iter().chain(rows), gap);
        let highest = columns.iter().map(|column| column.rank).max().unwrap_or(0);
        if highest == 0 || lines.iter().all(|line| line.chars().count() <= width) {
            return lines;
        }
        columns.retain(|column| column.rank < highest);
    }
}
