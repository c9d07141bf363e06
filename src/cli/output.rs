//! Where a command's results go: stdout, and the files that its flags name.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use coldfork_probe::Profile;
use coldfork_report::profile::{Folded, to_flame_graph};
use coldfork_report::{Terminal, View};

/// How to lay out text for stdout. A pipe gets 80 columns.
pub(super) fn terminal() -> Terminal {
    let size = terminal_size::terminal_size_of(io::stdout());
    Terminal {
        width: size.map_or(80, |(columns, _)| usize::from(columns.0).min(100)),
        styled: takes_styles(&io::stdout()),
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

    pub(super) fn show(&self, report: &dyn View) -> Result<()> {
        self.write(report, None, &report.to_text(terminal()))
    }

    pub(super) fn show_profile(&self, profile: &Profile) -> Result<()> {
        self.write(profile, Some(profile), &profile.to_text(terminal()))
    }

    /// Writes `report`, or its `stacks`, to each file, then `text` to stdout unless a flag has taken
    /// that. One failure does not keep the others from being written.
    pub(super) fn write(
        &self,
        report: &dyn View,
        stacks: Option<&Profile>,
        text: &str,
    ) -> Result<()> {
        let render = |flag: &str| -> Box<dyn Display> {
            Box::new(match (flag, stacks) {
                ("--folded", Some(profile)) => return Box::new(Folded(profile)),
                ("--flamegraph", Some(profile)) => to_flame_graph(profile),
                ("--json", _) => report.to_json(),
                ("--csv", _) => report.to_csv(),
                _ => report.to_html(),
            })
        };
        let (mut outcome, mut instead) = (Ok(()), None);
        for (flag, path) in &self.0 {
            if is_standard(path) {
                instead = Some(render(flag));
            } else {
                let written = File::create(path).and_then(|file| send(file, &render(flag)));
                let failure = || format!("cannot write {flag} to {}", path.display());
                outcome = outcome.and(written.with_context(failure));
            }
        }
        let printed = send(io::stdout(), instead.as_ref().map_or(&text as &dyn Display, |it| it));
        outcome.and(printed.map_err(Into::into))
    }
}

fn send(to: impl Write, content: &dyn Display) -> io::Result<()> {
    let mut buffered = BufWriter::new(to);
    write!(buffered, "{content}").and_then(|()| buffered.flush())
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

pub(super) fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

fn is_same_file(one: &Path, other: &Path) -> bool {
    let identity = |path| {
        fs::metadata(path).ok().filter(|found| found.is_file()).map(|file| (file.dev(), file.ino()))
    };
    identity(one).is_some_and(|one| Some(one) == identity(other))
}

pub(super) fn takes_styles(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}
