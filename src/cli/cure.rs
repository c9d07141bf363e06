//! What `inspect` and `profile` must know of `serve`, in order to print it as a cure.

use std::ffi::OsString;

use clap::{Args, Command};
use coldfork_config as config;

/// Whether the Python package's `coldfork serve` takes these arguments. No file of Python is run.
pub(super) fn serves(arguments: &[String]) -> bool {
    let command = super::serve::Args::augment_args(Command::new("serve"));
    let words = ["serve"].into_iter().chain(arguments.iter().map(String::as_str));
    let words = Vec::from_iter(words.map(OsString::from));
    let readers = config::Readers { gunicorn: |_, _, _| Ok(Vec::new()), uvicorn: |_| Ok(()) };
    config::resolve(&command, &words, Some(readers))
        .is_ok_and(|resolved| command.try_get_matches_from(resolved.args).is_ok())
}
