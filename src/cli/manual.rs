//! `coldfork completions` and `coldfork man`: the help, for other programs.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Command;
use clap_mangen::roff::{Roff, roman};

#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(coldfork completions bash)")]
pub(super) struct Completions {
    /// The shell that will read it
    shell: clap_complete::Shell,
}

impl Completions {
    pub(super) fn run(self, mut command: Command) -> io::Result<()> {
        // The generator panics if it cannot write.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut command, "coldfork", &mut script);
        io::stdout().write_all(&script)
    }
}

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  coldfork man serve | man -l -\n  \
                        coldfork man ~/.local/share/man/man1")]
pub(super) struct Man {
    /// Print this command's page; or write coldfork.1 and all the rest into this directory
    #[arg(value_name = "COMMAND|DIR")]
    target: Option<PathBuf>,
}

impl Man {
    pub(super) fn run(self, command: Command) -> anyhow::Result<()> {
        let mut command = command.disable_help_subcommand(true);
        command.build();
        let print = |command| Ok(io::stdout().write_all(&page(command)?)?);
        let Some(target) = self.target else { return print(&command) };
        match command.find_subcommand(&target) {
            Some(named) => print(named),
            None => write_pages(&command, &target)
                .with_context(|| format!("cannot write the pages into {}", target.display())),
        }
    }
}

fn write_pages(top: &Command, directory: &Path) -> io::Result<()> {
    fs::create_dir_all(directory)?;
    std::iter::once(top).chain(top.get_subcommands()).try_for_each(|command| {
        let name = clap_mangen::Man::new(command.clone()).get_filename();
        fs::write(directory.join(name), page(command)?)
    })
}

/// The generator would run the notes and the examples together, as one filled paragraph.
fn page(command: &Command) -> io::Result<Vec<u8>> {
    let mut page = Vec::new();
    clap_mangen::Man::new(command.clone().after_help(None::<&str>))
        .source(concat!("coldfork ", env!("CARGO_PKG_VERSION")))
        .render(&mut page)?;

    let closing = command.get_after_help().map(ToString::to_string).unwrap_or_default();
    let (examples, notes): (Vec<_>, Vec<_>) =
        closing.split_terminator("\n\n").partition(|paragraph| paragraph.starts_with("Example"));
    let mut roff = Roff::new();
    if !notes.is_empty() {
        roff.control("SH", ["NOTES"]);
    }
    for paragraph in notes {
        roff.control("PP", []).text([roman(paragraph)]);
    }
    for paragraph in examples {
        roff.control("SH", ["EXAMPLES"]).control("nf", []);
        for line in paragraph.lines().skip(1) {
            roff.text([roman(line.trim_start())]);
        }
        roff.control("fi", []);
    }
    roff.to_writer(&mut page)?;
    Ok(page)
}
