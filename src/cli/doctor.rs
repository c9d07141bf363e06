//! `coldfork doctor`.

use std::io::{self, Write};

use coldfork_report::checkup;

use super::output::terminal;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Run it as the user, and in the container, that will run coldfork.

Examples:
  coldfork doctor
  sudo -u www-data coldfork doctor")]
pub(super) struct Args {}

pub(super) fn run(Args {}: Args) -> anyhow::Result<()> {
    Ok(io::stdout()
        .write_all(checkup::to_text(&coldfork_probe::checkup(), terminal()).as_bytes())?)
}
