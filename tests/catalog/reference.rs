//! What `bench/catalog/catalog.py` answers, to hold a server against.

use std::fs::File;
use std::process::Command;

use crate::Data;
use crate::harness::{Server, has_tool};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/bench/catalog");

/// Calls the app for each target on stdin, as a WSGI server would.
const DRIVER: &str = r#"
import gc, sys, urllib.parse, catalog
gc.freeze()
for target in sys.stdin:
    path, _, query = target.rstrip("\n").partition("?")
    environ = {"PATH_INFO": urllib.parse.unquote(path, "latin-1"), "QUERY_STRING": query}
    [body] = catalog.app(environ, lambda status, headers: print(status[:3], end=" "))
    print(body.decode())
"#;

pub(crate) fn python() -> Option<Command> {
    let program = std::env::var_os("COLDFORK_TEST_PYTHON");
    let mut command =
        Command::new(program.or_else(|| has_tool("python3").then(|| "python3".into()))?);
    command.arg("-B").current_dir(FOLDER);
    Some(command)
}

pub(crate) fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

pub(crate) struct Reference {
    targets: Vec<String>,
    /// A line for each target: the status, a space and the body.
    answers: String,
}

impl Reference {
    /// `None` where there is no Python.
    pub(crate) fn ask(data: &Data, targets: Vec<String>) -> Option<Self> {
        let questions = Data::new(targets.join("\n"));
        let stdin = File::open(questions.path()).unwrap();
        let answers =
            output(python()?.args(["-c", DRIVER]).env("CATALOG", data.path()).stdin(stdin));
        assert_eq!(answers.lines().count(), targets.len());
        Some(Self { targets, answers })
    }

    /// Asks all of it over one connection, and so of one worker.
    pub(crate) fn check(&self, server: &Server, what: &str) {
        let mut client = server.connect();
        let mut unsent = self.targets.iter();
        // With some requests always on their way, the two sides seldom wait for each other.
        unsent.by_ref().take(16).for_each(|target| client.send_get(target).unwrap());
        for (target, answer) in self.targets.iter().zip(self.answers.lines()) {
            let reply = client.reply().unwrap();
            unsent.next().into_iter().for_each(|target| client.send_get(target).unwrap());
            assert_eq!(format!("{} {}", reply.status, reply.text()), answer, "{target} in {what}");
            assert_eq!(reply.header("content-type"), Some("application/json"));
        }
    }
}
