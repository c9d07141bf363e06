//! How a command that failed says so.

use std::io::{self, Write};

use coldfork_format::printable;

use super::output::takes_styles;

/// Prints the error, if there is one, and returns the status to exit with.
pub fn exit_status(outcome: anyhow::Result<u8>) -> u8 {
    let error = match outcome {
        Ok(status) => return status,
        Err(error) => error,
    };
    coldfork_master::fail_if_master(&*error);
    if let Some(usage) = error.downcast_ref::<clap::Error>() {
        let _ = usage.print();
        return usage.exit_code() as u8;
    }
    if is_closed_stdout(&error) {
        return 0;
    }
    let _ = print_error(&error);
    1
}

/// Whoever read our output has read enough. Only stdout's errors come with no context: a broken
/// socket or named pipe is a failure.
pub(super) fn is_closed_stdout(error: &anyhow::Error) -> bool {
    let outermost: &(dyn std::error::Error + 'static) = &**error;
    outermost.downcast_ref::<io::Error>().is_some_and(|it| it.kind() == io::ErrorKind::BrokenPipe)
}

/// The error, then its causes, then the fixes that any of them gave.
pub(super) fn print_error(error: &anyhow::Error) -> io::Result<()> {
    let chain: Vec<String> = error.chain().map(ToString::to_string).collect();
    let (fixes, causes): (Vec<_>, Vec<_>) =
        chain.iter().flat_map(|text| text.lines()).partition(|line| line.starts_with("help: "));
    let mut stderr = io::stderr().lock();
    let mut lead = if takes_styles(&stderr) { "\x1b[1;31merror:\x1b[0m " } else { "error: " };
    for line in causes.into_iter().chain(fixes) {
        writeln!(stderr, "{lead}{}", printable(line))?;
        lead = "  ";
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_broken_pipe_is_a_success_only_on_stdout() {
        let broken = || anyhow::Error::from(io::Error::from(io::ErrorKind::BrokenPipe));
        assert_eq!(exit_status(Err(broken())), 0);
        assert_eq!(exit_status(Err(broken().context("cannot write --json to a.fifo"))), 1);
    }
}
