//! `coldfork report`, and the writing of any command's results.

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use coldfork_bench::{Comparison, OpenError, Terminal};
use coldfork_probe::{Saved, units};

use crate::catalog;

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
}

pub(super) fn run(Args { saved, csv, html }: Args) -> Result<()> {
    let wanted = [("--csv", csv.as_deref()), ("--html", html.as_deref())];
    let outputs = Outputs::check(&wanted, Some(&saved))?;
    let failure = || format!("cannot open {}", saved.display());
    let json = read(&saved).with_context(failure)?;
    if let Some(saved) = Saved::from_json(&json).with_context(failure)? {
        return outputs.write(&saved.to_text(terminal().width), |flag| match flag {
            "--csv" => saved.to_csv(),
            _ => saved.to_html(),
        });
    }
    let comparison = Comparison::from_json(&json).map_err(|error| match error {
        OpenError::Json(error) => anyhow!("{error}\n{HELP}"),
        other => other.into(),
    });
    show(&comparison.with_context(failure)?, &outputs)
}

pub(super) fn show(comparison: &Comparison, outputs: &Outputs) -> Result<()> {
    outputs.write(&comparison.to_text(terminal()), |flag| match flag {
        "--json" => comparison.to_json(),
        "--csv" => comparison.to_csv(),
        _ => comparison.to_html(),
    })
}

/// It may have been compressed, or saved again by an editor or a shell in their own encoding.
fn read(path: &Path) -> Result<String> {
    let file = File::open(if is_standard(path) { Path::new("/dev/stdin") } else { path })?;
    let mut bytes = Vec::new();
    catalog::to_utf8(file)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_BYTES, "it is larger than {}", units::bytes(MAX_BYTES));
    let text = String::from_utf8(bytes).map_err(|_| anyhow!("it is not Unicode text\n{HELP}"))?;
    let text = text.trim_start_matches('\u{feff}');
    ensure!(!text.trim().is_empty(), "it is empty\n{HELP}");
    Ok(text.to_owned())
}

/// How to lay out text for stdout. A pipe gets 80 columns.
pub(super) fn terminal() -> Terminal {
    let size = terminal_size::terminal_size_of(io::stdout());
    let plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
        || std::env::var_os("TERM").is_some_and(|name| name == "dumb");
    Terminal {
        width: size.map_or(80, |(columns, _)| usize::from(columns.0).min(100)),
        styled: io::stdout().is_terminal() && !plain,
    }
}

/// Files that could be written when the command began, each with the flag that named it.
pub(super) struct Outputs(Vec<(&'static str, PathBuf)>);

impl Outputs {
    /// Finds now what would otherwise lose a long run's result, or `input`. It changes no file.
    pub(super) fn check(
        wanted: &[(&'static str, Option<&Path>)],
        input: Option<&Path>,
    ) -> Result<Self> {
        let mut outputs: Vec<(&str, PathBuf)> = Vec::new();
        for (flag, path) in wanted.iter().filter_map(|&(flag, path)| Some((flag, path?))) {
            let failure = || format!("cannot write {flag} to {}", path.display());
            if !is_standard(path) {
                let _trial = Trial::write(path).with_context(failure)?;
                if input.is_some_and(|input| is_same_file(input, path)) {
                    return Err(anyhow!("that is the input\nhelp: name another file"))
                        .with_context(failure);
                }
                if let Some((other, _)) = outputs.iter().find(|(_, it)| is_same_file(it, path)) {
                    bail!("{other} and {flag} name the same file\nhelp: give each its own");
                }
            } else if let Some((other, _)) = outputs.iter().find(|(_, it)| is_standard(it)) {
                bail!("{other} and {flag} both go to stdout\nhelp: give one of them a file");
            }
            outputs.push((flag, path.to_owned()));
        }
        Ok(Self(outputs))
    }

    /// Writes `render(flag)` to each file, then `text` to stdout unless a flag has taken that.
    /// One failure does not keep the others from being written.
    pub(super) fn write(&self, text: &str, render: impl Fn(&str) -> String) -> Result<()> {
        let (mut outcome, mut instead) = (Ok(()), None);
        for (flag, path) in &self.0 {
            if is_standard(path) {
                instead = Some(render(flag));
            } else {
                let written = fs::write(path, render(flag));
                let failure = || format!("cannot write {flag} to {}", path.display());
                outcome = outcome.and(written.with_context(failure));
            }
        }
        let printed = io::stdout().write_all(instead.as_deref().unwrap_or(text).as_bytes());
        outcome.and(printed.map_err(Into::into))
    }
}

/// A file opened for writing, and removed again if that made it.
struct Trial(Option<PathBuf>);

impl Trial {
    fn write(path: &Path) -> io::Result<Self> {
        let found = fs::metadata(path).ok();
        // To open and close a named pipe would end its reader's input.
        if found.as_ref().is_none_or(|found| found.is_file() || found.is_dir()) {
            File::options().append(true).create(true).open(path)?;
        }
        // The path may be a link, which is the user's, to a file that is ours.
        Ok(Self(found.is_none().then(|| fs::canonicalize(path)).transpose()?))
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        if let Some(made) = &self.0 {
            let _ = fs::remove_file(made);
        }
    }
}

fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path| {
        fs::metadata(path).ok().filter(|found| found.is_file()).map(|file| (file.dev(), file.ino()))
    };
    identity(one).is_some_and(|one| Some(one) == identity(other))
}
