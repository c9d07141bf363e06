//! The findings of `coldfork doctor`.

use coldfork_probe::Finding;

use crate::table::aligned;
use crate::terminal::{Terminal, wrap};

/// The room that a finding's status and subject take.
const INDENT: usize = 28;

/// A line for each finding and for each fix.
pub fn to_text(findings: &[(&str, Finding)], terminal: Terminal) -> String {
    let room = terminal.width.saturating_sub(INDENT).max(30);
    let row = |(subject, finding): &(&str, Finding)| {
        let mut lines = wrap(&finding.detail, room);
        lines.extend(finding.fix.iter().flat_map(|fix| wrap(&format!("help: {fix}"), room)));
        vec![format!("{:7}", finding.status), (*subject).to_owned(), lines.join("\n")]
    };
    let layout = |column| (if column == 0 { 0 } else { 2 }, true);
    aligned(findings.iter().map(row), layout).join("\n") + "\n"
}
