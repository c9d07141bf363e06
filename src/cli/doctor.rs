//! `coldfork doctor`.

use std::io::{self, Write};

use coldfork_probe::Checkup;

use super::output::terminal;

#[derive(Debug, clap::Args)]
#[command(after_help = "\
Run it as the user, and in the container, that will run coldfork.

Examples:
  coldfork doctor
  sudo -u www-data coldfork doctor")]
pub(super) struct Args {}

pub(super) fn run(Args {}: Args) -> anyhow::Result<()> {
    Ok(io::stdout().write_all(Checkup::run().to_text(terminal().width).as_bytes())?)
}
