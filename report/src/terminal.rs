//! Text that is wrapped for a terminal.

use coldfork_format::printable;
use coldfork_probe::Verdict;

/// Where text is going.
#[derive(Clone, Copy, Debug)]
pub struct Terminal {
    /// Sentences wrap at this many columns.
    pub width: usize,
    /// Whether escape sequences may be used.
    pub styled: bool,
}

impl Terminal {
    /// A file or a pipe.
    pub fn plain(width: usize) -> Self {
        Self { width, styled: false }
    }
}

/// A report, as it is written line by line.
pub(crate) struct Text {
    pub(crate) terminal: Terminal,
    written: String,
}

impl Text {
    pub(crate) fn new(terminal: Terminal) -> Self {
        Self { terminal, written: String::new() }
    }

    pub(crate) fn finish(mut self) -> String {
        self.written.truncate(self.written.trim_end().len());
        self.written + "\n"
    }

    /// One empty line, however often it is asked for.
    pub(crate) fn gap(&mut self) {
        if !self.written.is_empty() && !self.written.ends_with("\n\n") {
            self.written.push('\n');
        }
    }

    /// `line` must be printable.
    pub(crate) fn line(&mut self, line: &str) {
        self.written.extend([line, "\n"]);
    }

    pub(crate) fn heading(&mut self, line: &str) {
        self.line(&self.bold(line));
    }

    /// Wraps `text`, which may be anyone's, and hangs it beside `label`.
    pub(crate) fn paragraph(&mut self, label: &str, text: &str) {
        let room = self.terminal.width.saturating_sub(label.len());
        let new_line = format!("\n{}", " ".repeat(label.len()));
        self.line(&(self.bold(label) + &wrap(text, room).join(&new_line)));
    }

    /// `evidence` is printable lines, which stand between the cause and the cure.
    pub(crate) fn verdict(&mut self, verdict: &Verdict, evidence: &[String]) {
        self.paragraph("", &verdict.summary);
        self.paragraph(
            "Cause: ",
            &format!("{}. {}", verdict.cause.title(), verdict.cause.explanation()),
        );
        evidence.iter().for_each(|line| self.line(line));
        self.paragraph("Cure:  ", &verdict.cure);
    }

    fn bold(&self, text: &str) -> String {
        match self.terminal.styled && !text.trim().is_empty() {
            true => format!("\x1b[1m{text}\x1b[0m"),
            false => text.into(),
        }
    }
}

/// Breaks `text` into printable lines of at most `width`, unless one word is longer.
pub(crate) fn wrap(text: &str, width: usize) -> Vec<String> {
    let (mut lines, mut used) = (Vec::<String>::new(), 0);
    for word in words(text) {
        let length = word.chars().count();
        match lines.last_mut() {
            Some(line) if used + 1 + length <= width => {
                line.extend([" ", &word]);
                used += 1 + length;
            }
            _ => {
                lines.push(word);
                used = length;
            }
        }
    }
    lines
}

/// A number stays with its unit, a flag with its number, and a command in backticks stays whole,
/// so that it can be copied.
fn words(text: &str) -> Vec<String> {
    let (mut words, mut in_code) = (Vec::<String>::new(), false);
    for word in text.split([' ', '\n']).map(printable) {
        let bare = word.trim_end_matches([',', '.', ')', ':']);
        let is_unit = matches!(bare, "B" | "KiB" | "MiB" | "GiB" | "TiB" | "µs" | "ms" | "s");
        let is_number = bare.parse::<u64>().is_ok();
        let joins = |last: &str| {
            in_code
                || is_unit && last.ends_with(|it: char| it.is_ascii_digit())
                || is_number && last.starts_with("--")
        };
        let toggles = word.matches('`').count() % 2 == 1;
        match words.last_mut() {
            Some(last) if joins(last) => last.extend([" ", &word]),
            _ if word.is_empty() => {}
            _ => words.push(word),
        }
        in_code ^= toggles;
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_commands_are_never_broken() {
        let lines = wrap("It holds 98 MiB. Run `coldfork run -- app  'a b'` \x1b[2J", 11);
        assert_eq!(
            lines,
            ["It holds", "98 MiB. Run", "`coldfork run -- app  'a b'`", r"\u{1b}[2J"]
        );
    }
}
