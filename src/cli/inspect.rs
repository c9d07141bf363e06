//! `coldfork inspect`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use coldfork_probe::Inspection;
use coldfork_report::{View, growth};

use super::cure;
use super::output::{Outputs, terminal};
use super::profile::{explained, parse_period, parse_pid};
use super::signals::Signals;

const EXAMPLES: &str = "\
Examples:
  coldfork inspect $(pgrep -o gunicorn)     the master and its workers
  coldfork inspect 1234 --watch 2s          again and again, until Ctrl-C
  coldfork inspect 1234 --json - | jq '.processes[].copied_bytes'";

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES, override_usage = "coldfork inspect [OPTIONS] <PID>")]
pub(super) struct Args {
    /// The top of the tree, such as a prefork server's master
    #[arg(value_parser = parse_pid, required_unless_present = "named_pid")]
    pid: Option<u32>,

    /// The same, as `profile` spells it
    #[arg(short = 'p', long = "pid", value_name = "PID", value_parser = parse_pid)]
    #[arg(conflicts_with = "pid")]
    named_pid: Option<u32>,

    /// Measure again after each pause of this length, and write the files each time
    #[arg(long, value_name = "TIME", value_parser = parse_period)]
    #[arg(num_args = 0..=1, default_missing_value = "2s")]
    watch: Option<Duration>,

    /// Write every figure as JSON; - is stdout
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Write the report as one page that needs no network; - is stdout
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub(super) fn run(Args { pid, named_pid, watch, json, html }: Args) -> Result<()> {
    let pid = pid.or(named_pid).expect("one of the two is required");
    let outputs =
        Outputs::check(&[("--json", json.as_deref()), ("--html", html.as_deref())], None)?;
    let failure = || format!("cannot inspect process {pid}");
    let first = Inspection::of(pid, cure::serves).map_err(explained).with_context(failure)?;
    let Some(pause) = watch else { return outputs.show(&first) };

    // Taken between rounds, so that Ctrl-C never leaves a file half written.
    let signals = Signals::hold()?;
    let began = Instant::now();
    let (before, after) =
        if io::stdout().is_terminal() { ("\x1b[H\x1b[2J", "") } else { ("", "\n") };
    let (mut inspection, mut grown) = (first.clone(), String::new());
    loop {
        let text = [before, &inspection.to_text(terminal()), &grown, after].concat();
        outputs.write(&inspection, None, &text)?;
        if signals.interrupted_within(pause)? {
            return Ok(());
        }
        inspection = match Inspection::of(pid, cure::serves) {
            Err(error) if error.is_gone() => return Ok(()),
            next => next.map_err(explained).with_context(failure)?,
        };
        grown = format!("\n{}", growth(&first, &inspection, began.elapsed()));
    }
}
