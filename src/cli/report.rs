//! `coldfork report`.

use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use coldfork_format::units;
use coldfork_report::Saved;

use super::output::{Outputs, is_standard};

const EXAMPLES: &str = "\
Examples:
  coldfork compare --json run.json
  coldfork report run.json                     the table again
  coldfork report run.json --html run.html     and the page with its charts";

const HELP: &str = "help: give a file that compare, profile or inspect wrote with --json";
const MAX_BYTES: u64 = 256 << 20;

#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// What compare, profile or inspect wrote with --json; - is stdin
    #[arg(value_name = "FILE")]
    saved: PathBuf,

    /// Write the figures as CSV; - is stdout
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,

    /// Write the report as one page that needs no network; - is stdout
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Write a profile's flame graph as SVG; - is stdout
    #[arg(long, value_name = "FILE")]
    flamegraph: Option<PathBuf>,

    /// Write a profile's folded stacks; - is stdout
    #[arg(long, value_name = "FILE")]
    folded: Option<PathBuf>,
}

pub(super) fn run(Args { saved, csv, html, flamegraph, folded }: Args) -> Result<()> {
    let wanted = [
        ("--csv", csv.as_deref()),
        ("--html", html.as_deref()),
        ("--flamegraph", flamegraph.as_deref()),
        ("--folded", folded.as_deref()),
    ];
    let outputs = Outputs::check(&wanted, Some(&saved))?;
    let failure = || format!("cannot open {}", saved.display());
    let opened = open(&saved).with_context(failure)?;
    if let Saved::Profile(profile) = &opened {
        return outputs.show_profile(profile);
    }
    ensure!(
        flamegraph.is_none() && folded.is_none(),
        "{} is not a profile, so it has no stacks\nhelp: leave out --flamegraph and --folded",
        saved.display()
    );
    outputs.show(opened.view())
}

/// It may have been compressed, or saved again by an editor or a shell in their own encoding.
fn open(path: &Path) -> Result<Saved> {
    let file = File::open(if is_standard(path) { Path::new("/dev/stdin") } else { path })?;
    // Pages that are not filled cost nothing, while a list that doubles could take twice the limit.
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(MAX_BYTES as usize + 1).ok();
    let read = coldfork_catalog::to_utf8(file)?.take(MAX_BYTES + 1).read_to_end(&mut bytes);
    read.map_err(|error| match error.kind() {
        ErrorKind::InvalidData => anyhow!("it is not Unicode text\n{HELP}"),
        _ => error.into(),
    })?;
    ensure!(
        bytes.len() as u64 <= MAX_BYTES,
        "it is larger than {}\n{HELP}",
        units::bytes(MAX_BYTES)
    );
    bytes.shrink_to_fit();
    let text = str::from_utf8(&bytes)?;
    ensure!(!text.trim().is_empty(), "it is empty\n{HELP}");
    Saved::from_json(text)
}
