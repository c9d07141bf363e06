//! The forms that every report takes.

use serde::Serialize;

use crate::terminal::Terminal;

/// The version of every saved form. It rises only when a field goes away or changes its meaning.
pub(crate) const VERSION: u64 = 1;

/// An inspection, a profile or a comparison, in each of its forms.
pub trait View {
    /// The report as a command prints it.
    fn to_text(&self, terminal: Terminal) -> String;
    /// One page that needs no network.
    fn to_html(&self) -> String;
    /// A row for each process, function or run. A figure that the machine did not give is empty.
    fn to_csv(&self) -> String;
    /// Every figure, in a form that `coldfork report` reads back.
    fn to_json(&self) -> String;
}

/// The fields of `body`, after the two that say what the file is.
pub(crate) fn json(kind: &str, body: &impl Serialize) -> String {
    #[derive(Serialize)]
    struct Whole<'a, T> {
        version: u64,
        kind: &'a str,
        #[serde(flatten)]
        body: T,
    }
    serde_json::to_string(&Whole { version: VERSION, kind, body }).expect("it is plain data") + "\n"
}
