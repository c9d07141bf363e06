//! `coldfork completions` and `coldfork man`: the help, for other programs.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Context;
use clap::Command;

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
#[command(
    after_help = "Examples:\n  coldfork man | man -l -\n  coldfork man ~/.local/share/man/man1"
)]
pub(super) struct Man {
    /// Write coldfork.1, coldfork-serve.1 and the rest into this folder
    folder: Option<PathBuf>,
}

impl Man {
    pub(super) fn run(self, command: Command) -> anyhow::Result<()> {
        let Some(folder) = self.folder else {
            return Ok(clap_mangen::Man::new(command).render(&mut io::stdout())?);
        };
        (std::fs::create_dir_all(&folder).and_then(|()| clap_mangen::generate_to(command, &folder)))
            .with_context(|| format!("cannot write the pages into {}", folder.display()))
    }
}
