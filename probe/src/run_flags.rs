//! The flags of the `coldfork run` that a program runs under already, which a cure must keep.

use crate::launch::quoted;
use crate::proc;

/// The launcher's message to its command: the pid, and then a Python tuple of the mode, the list of
/// modules, the start method and the verbosity.
const VARIABLE: &str = "_COLDFORK_RUN=";

#[derive(Clone, Debug)]
pub(crate) struct RunFlags {
    preload: Vec<String>,
    starts_by_fork: bool,
}

impl RunFlags {
    /// The launcher has become the command, so its flags are left only in the first environment.
    pub(crate) fn of(pid: u32) -> Option<Self> {
        let environment = proc::read(pid, "environ").ok()?;
        let message = environment.split('\0').find_map(|entry| entry.strip_prefix(VARIABLE))?;
        let (modules, rest) = message.split_once('[')?.1.split_once(']')?;
        let preload = modules.split('\'').skip(1).step_by(2).map(str::to_owned).collect();
        Some(Self { preload, starts_by_fork: rest.contains("'fork'") })
    }

    /// From the words between `coldfork run` and its command.
    pub(crate) fn among(words: &[String]) -> Self {
        let words = Vec::from_iter(words.iter().flat_map(|word| word.splitn(2, '=')));
        let values = |flag| words.windows(2).filter(move |it| it[0] == flag).map(|it| it[1]);
        Self {
            preload: values("--preload").flat_map(|it| it.split(',')).map(str::to_owned).collect(),
            starts_by_fork: values("--start-method").any(|it| it == "fork"),
        }
    }
}

/// Adds `flags` to the `coldfork run` that `cure` says to paste.
pub(crate) fn keep(flags: Option<&RunFlags>, cure: String) -> String {
    let Some(RunFlags { preload, starts_by_fork }) = flags else { return cure };
    let modules = Vec::from_iter(preload.iter().map(String::as_str).filter(|it| quoted(it) == *it));
    let mut start = "`coldfork run".to_owned();
    if !modules.is_empty() {
        start += &format!(" --preload {}", modules.join(","));
    }
    if *starts_by_fork && !cure.contains("--start-method") {
        start += " --start-method fork";
    }
    cure.replace("`coldfork run --", &format!("{start} --"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_cure_keeps_the_first() {
        let words = ["--preload=a,b.c", "-v", "--start-method", "fork", "--preload", "`id`"];
        let flags = RunFlags::among(&words.map(String::from));
        assert_eq!(
            keep(Some(&flags), "Under `coldfork run`, use `coldfork run --preload d -- x`.".into()),
            "Under `coldfork run`, use \
             `coldfork run --preload a,b.c --start-method fork --preload d -- x`."
        );
    }
}
