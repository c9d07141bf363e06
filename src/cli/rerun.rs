//! Running this program again, with other arguments.

use std::ffi::OsString;
use std::io;
use std::process::Command;
use std::sync::OnceLock;

/// How many arguments the program was given, as opposed to an interpreter that runs it.
static OWN_ARGUMENTS: OnceLock<usize> = OnceLock::new();

/// Notes the command line, whose first word is the program's name.
pub(super) fn note(args: &[OsString]) {
    OWN_ARGUMENTS.get_or_init(|| args.len().saturating_sub(1));
}

/// A command that runs this program again, to which to add its arguments.
pub(super) fn command() -> io::Result<Command> {
    coldfork_master::own_command(OWN_ARGUMENTS.get().copied().unwrap_or_default())
}
