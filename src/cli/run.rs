//! `coldfork run`. The launcher that takes its flags is in the Python package.

use std::ffi::OsString;

use anyhow::Context;

use crate::Mode;

/// Replaces this process with the command. If that fails it says why, and returns an exit status.
pub type Launcher = fn(Options) -> anyhow::Result<u8>;

const EXAMPLES: &str = "\
The command keeps this process's pid, signals, streams and exit status. Its heap is frozen just
before its first fork, and before a later one only if it has grown much.

Examples:
  coldfork run -- celery -A shop worker -c 16
  coldfork run --preload shop.models --start-method fork -- python train.py";

/// Which command to run, and what to do in its interpreter.
#[derive(clap::Args)]
#[command(about = None, long_about = None, after_help = EXAMPLES)]
pub struct Options {
    /// What the command does with its heap before it forks
    #[arg(long, value_enum, default_value_t)]
    pub mode: Mode,

    /// Import this before the command starts, so that its children share it. Repeatable
    #[arg(long, value_name = "MODULE", value_delimiter = ',', value_parser = module)]
    pub preload: Vec<String>,

    /// The default start method of multiprocessing, which is forkserver from Python 3.14
    #[arg(long, value_name = "METHOD", value_parser = ["fork", "forkserver", "spawn"])]
    pub start_method: Option<String>,

    /// Write a line to stderr for each freeze
    #[arg(short, long)]
    pub verbose: bool,

    /// A Python interpreter or a script, such as celery or gunicorn, and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = clap::ValueHint::CommandWithArguments)]
    pub command: Vec<OsString>,
}

fn module(text: &str) -> Result<String, &'static str> {
    let is_name = text.split('.').all(|part| !part.is_empty() && !part.contains(['/', ':', ' ']));
    is_name.then(|| text.into()).ok_or("name a module as an import would, like shop.models")
}

pub(super) fn run(options: Options, launcher: Option<Launcher>) -> anyhow::Result<u8> {
    let launch = launcher.context(
        "this coldfork was built without Python, so it cannot freeze a Python program\n\
         help: in the program's environment, run `pip install ./python` from a checkout of \
         coldfork, and use the `coldfork` that it installs",
    )?;
    launch(options)
}
