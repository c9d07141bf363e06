//! Naming a file that is not JSON, where a syntax error would leave its owner guessing.

use anyhow::{Result, bail};
use memchr::memmem;

/// How much of a file's start is looked at.
pub(super) const SAMPLE: usize = 8 << 10;

const NEEDED: &str =
    r#"records must be JSON, one object a line: {"id": "oak", "links": ["beech"]}"#;

/// Fails if the file's first bytes are those of a well-known binary format.
pub(super) fn refuse_binary(head: &[u8]) -> Result<()> {
    let holds = |text: &str| memmem::find(head, text.as_bytes()).is_some();
    let from_sheet = "save the sheet as CSV, and convert that with `mlr --icsv --ojsonl cat`";
    let (what, how) = match head {
        [b'P', b'K', 3, 4, ..] if holds("xl/") => ("an Excel spreadsheet", from_sheet),
        [b'P', b'K', 3, 4, ..] if holds("opendocument.spreadsheet") => {
            ("an OpenDocument spreadsheet", from_sheet)
        }
        [0xd0, 0xcf, 0x11, 0xe0, ..] => ("an Excel spreadsheet or another Office file", from_sheet),
        _ if head.starts_with(b"SQLite format 3\0") => {
            ("an SQLite database", "export a table with `sqlite3 -json FILE 'select * from TABLE'`")
        }
        _ if head.starts_with(b"PAR1\x15") => ("a Parquet table", "export it as JSON"),
        _ => return Ok(()),
    };
    refuse(what, how)
}

/// Fails if text that does not start as JSON does is a table or markup.
pub(super) fn refuse_text(sample: &[u8]) -> Result<()> {
    let sample = String::from_utf8_lossy(sample);
    let lines: Vec<&str> = sample.split(['\n', '\r']).filter(|it| !it.trim().is_empty()).collect();
    // JSON with something wrong in front of it is the parser's to explain.
    let opens = |line: &&str| line.trim_start_matches([' ', '\t', ',']).starts_with(['{', '[']);
    // JSON in a table's cell has its quotes doubled.
    let has_member = sample.matches("\":").count() > sample.matches("\"\":").count();
    if lines.iter().any(opens) || has_member || sample.contains('\0') {
        return Ok(());
    }
    if sample.starts_with('<') {
        return refuse("XML or HTML", "export it as JSON, or check that the download succeeded");
    }
    let tables = [
        (',', "a CSV table", "--icsv"),
        (';', "a CSV table with semicolons", "--icsv --ifs ';'"),
        ('\t', "a tab-separated table", "--itsv"),
        ('|', "a table with bars", "--icsv --ifs '|'"),
    ];
    // The separator is on most lines. A title may stand above the header.
    let lines_with = |separator| lines.iter().filter(|line| line.contains(separator)).count();
    let (separator, what, flags) =
        tables.into_iter().max_by_key(|table| lines_with(table.0)).expect("there are several");
    let is_table = match lines[..] {
        [only] => only.split_once(separator).is_some_and(|it| is_heading(it.0.trim_matches('"'))),
        _ => 2 * lines_with(separator) > lines.len(),
    };
    if is_table {
        return refuse(what, &format!("convert it, for example with `mlr {flags} --ojsonl cat`"));
    }
    if lines.len() > 1 && is_heading(lines[0]) {
        let how = "convert it, for example with `mlr --icsv --ojsonl cat`";
        return refuse("a list, or a CSV table of one column", how);
    }
    Ok(())
}

fn is_heading(word: &str) -> bool {
    word.starts_with(char::is_alphabetic)
        && word.chars().all(|it| it.is_alphanumeric() || it == '_')
        && !["null", "true", "false", "NaN", "Infinity"].contains(&word)
}

fn refuse(what: &str, how: &str) -> Result<()> {
    bail!("the file is {what}, but {NEEDED}\nhelp: {how}")
}
