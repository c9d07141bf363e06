//! How to run this program again, from what is on disk by then.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs, io};

/// This process's command line, as the kernel has it. For a script, the program is its
/// interpreter.
#[derive(Debug)]
pub(crate) struct Program {
    path: PathBuf,
    directory: Option<PathBuf>,
    pub(crate) arguments: Vec<OsString>,
}

impl Program {
    /// Call it early: it relies on the program not having been replaced yet.
    pub(crate) fn current() -> io::Result<Self> {
        let line = fs::read("/proc/self/cmdline")?;
        let line = line.strip_suffix(&[0]).unwrap_or(&line);
        let mut words =
            line.split(|&byte| byte == 0).map(|word| OsStr::from_bytes(word).to_owned());
        let name = PathBuf::from(words.next().unwrap_or_default());

        // Links stay unresolved, in both paths. A deploy may repoint one before a reload, and an
        // interpreter finds its virtual environment by the link that started it.
        let directory = env::var_os("PWD").map(PathBuf::from).filter(|pwd| same_file(pwd, "."));
        let base = directory.clone().or_else(|| env::current_dir().ok()).unwrap_or_default();
        let folders = match env::var_os("PATH") {
            Some(path) if name.components().count() == 1 => env::split_paths(&path).collect(),
            _ => vec![PathBuf::new()],
        };
        let mut candidates = folders.iter().map(|folder| base.join(folder).join(&name));
        let path = match candidates.find(|path| same_file(path, "/proc/self/exe")) {
            Some(path) => path,
            None => env::current_exe()?,
        };
        Ok(Self { path, directory, arguments: words.collect() })
    }

    /// The program with its first `arguments`.
    pub(crate) fn command(&self, arguments: usize) -> Command {
        let mut command = Command::new(&self.path);
        command.args(&self.arguments[..arguments]);
        // A user may be in a folder that they could not enter by its path.
        if let Some(directory) = self.directory.as_ref().filter(|path| !same_file(path, ".")) {
            command.current_dir(directory);
        }
        command
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }
}

/// A command that runs this program again, without its last `own_arguments`. What is left is
/// nothing for a binary, and the script for an interpreter.
pub fn own_command(own_arguments: usize) -> io::Result<Command> {
    let program = Program::current()?;
    Ok(program.command(program.arguments.len().saturating_sub(own_arguments)))
}

fn same_file(one: &Path, other: &str) -> bool {
    match (fs::metadata(one), fs::metadata(other)) {
        (Ok(one), Ok(other)) => (one.dev(), one.ino()) == (other.dev(), other.ino()),
        _ => false,
    }
}
