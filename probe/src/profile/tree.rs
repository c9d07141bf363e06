//! The threads to attach to, in a tree that goes on forking meanwhile.

use crate::{Error, Result, proc};

/// A server that is starting settles within a few. A tree that never does gets a note.
const ATTEMPTS: usize = 8;

#[derive(Default)]
pub(super) struct Tree {
    /// Each comes after its parent.
    pub(super) processes: Vec<u32>,
    /// Sorted.
    threads: Vec<u32>,
    /// What will be missing from the profile, and why.
    pub(super) notes: Vec<String>,
}

impl Tree {
    /// Calls `open` with every thread under `roots`.
    ///
    /// A thread that starts meanwhile inherits the events only if its parent had them by then, and
    /// nothing says whether it did. To open them on it too might count it twice, so this starts over.
    pub(super) fn open_on<T>(
        roots: &[u32],
        open: impl Fn(&[u32]) -> Result<T>,
    ) -> Result<(Self, T)> {
        let (mut tree, mut attempts) = (Self::under(roots)?, 1);
        loop {
            let events = open(&tree.threads)?;
            let Ok(now) = Self::under(roots) else { return Ok((tree, events)) };
            let is_new = |thread: &&u32| tree.threads.binary_search(thread).is_err();
            match now.threads.iter().find(is_new) {
                None => return Ok((tree, events)),
                Some(thread) if attempts == ATTEMPTS => {
                    tree.notes.push(format!(
                        "Threads or processes such as {thread} started while the sampling was \
                         being set up, and may be missing. `coldfork profile -- COMMAND` misses none."
                    ));
                    return Ok((tree, events));
                }
                Some(_) => (tree, attempts) = (now, attempts + 1),
            }
        }
    }

    fn under(roots: &[u32]) -> Result<Self> {
        let mut tree = Self::default();
        for &root in roots {
            proc::bare_mappings(root)?;
            // To sample ourselves would feed back: reading samples takes faults.
            for pid in proc::descendants(root)?.into_iter().filter(|&pid| pid != std::process::id())
            {
                match proc::bare_mappings(pid) {
                    Ok(_) if !tree.processes.contains(&pid) => tree.processes.push(pid),
                    Ok(_) | Err(Error::Gone(_)) => {}
                    Err(error) => tree.notes.push(format!("Not sampled, because {error}.")),
                }
            }
        }
        tree.threads =
            tree.processes.iter().flat_map(|&pid| proc::threads(pid)).flatten().collect();
        tree.threads.sort_unstable();
        Ok(tree)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::io::{BufRead, BufReader, Write};
    use std::process::{Command, Stdio};

    use super::*;

    /// Attaches to a shell that starts a child during each of the first `forks` attempts. Returns
    /// how many threads the last attempt was given, and the notes.
    fn attach_amid(forks: usize) -> (usize, Vec<String>) {
        let script = "while read _; do sleep 600 & all=\"$all $!\"; echo; done; kill $all";
        let mut shell = Command::new("sh");
        shell.args(["-c", script]).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut shell = shell.spawn().unwrap();
        let pipes = (shell.stdin.take().unwrap(), BufReader::new(shell.stdout.take().unwrap()));
        let pipes = RefCell::new(pipes);
        let (tree, threads) = Tree::open_on(&[shell.id()], |threads| {
            if threads.len() <= forks {
                let (ask, answer) = &mut *pipes.borrow_mut();
                ask.write_all(b"\n").unwrap();
                answer.read_line(&mut String::new()).unwrap();
            }
            Ok(threads.len())
        })
        .unwrap();
        drop(pipes);
        shell.wait().unwrap();
        (threads, tree.notes)
    }

    #[test]
    fn a_child_that_starts_meanwhile_is_attached_to_or_owned_up_to() {
        assert_eq!(attach_amid(2), (3, Vec::new()));
        let (_, notes) = attach_amid(ATTEMPTS);
        assert!(notes[0].contains("may be missing"));
    }
}
