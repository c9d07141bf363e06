//! What `ps` shows for each process.

use std::{fmt, fs, io};

use coldfork_format::printable;

use crate::{Settings, sys};

/// Shows this process as `coldfork: ROLE [NAME]`. A kernel that refuses goes on showing the
/// command line.
///
/// The kernel is pointed at a new text, where `setproctitle` would write over the arguments. So
/// the program can still read them, and the title can be longer than they are.
pub(crate) fn set(role: impl fmt::Display, settings: &Settings) {
    let title = match &settings.name {
        Some(name) => format!("coldfork: {role} [{}]\0", printable(name)),
        None => format!("coldfork: {role}\0"),
    };
    if let Err(error) = show(title.leak()) {
        tracing::debug!(%error, "cannot set the process's title");
    }
}

fn show(title: &'static str) -> io::Result<()> {
    let stat = fs::read_to_string("/proc/self/stat")?;
    let after_name: Vec<&str> = stat.rsplit(") ").next().unwrap_or_default().split(' ').collect();
    // Numbered as in proc_pid_stat(5), where the name is the second.
    let field = |number: usize| {
        let value = after_name.get(number - 3).and_then(|text| text.parse().ok());
        value.ok_or(io::ErrorKind::InvalidData)
    };
    let layout = sys::Layout {
        code: [field(26)?, field(27)?],
        data: [field(45)?, field(46)?],
        heap_start: field(47)?,
        stack_start: field(28)?,
        environment: [field(50)?, field(51)?],
    };
    sys::set_command_line(&layout, title)
}
