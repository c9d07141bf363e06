//! A user's own service: `examples/anagrams.rs`, as it is now and as each release had it.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal::SIGHUP;

use crate::harness::{LISTEN, Server, isolated};

const CHECKOUT: &str = env!("CARGO_MANIFEST_DIR");
const EXAMPLE: &str = "examples/anagrams.rs";

fn releases() -> impl Iterator<Item = &'static str> {
    include_str!("../releases.txt").lines().filter(|line| !line.starts_with('#'))
}

fn succeed(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    let [stdout, stderr] = [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(output.status.success(), "{command:?}\n{stdout}{stderr}");
    output.stdout
}

/// Writes `file`, as `release` had it, into `folder`.
fn check_out(release: &str, file: &str, folder: &Path) -> PathBuf {
    let path = folder.join(Path::new(file).file_name().unwrap());
    let mut git = Command::new("git");
    fs::write(&path, succeed(git.args(["-C", CHECKOUT, "show", &format!("{release}:{file}")])))
        .unwrap();
    path
}

/// `rustc` or `rustdoc`, with the libraries that this test was built beside. A package of its own
/// would have Cargo build them all again.
fn with_libraries(tool: &str) -> Command {
    let folder = std::env::current_exe().unwrap().parent().unwrap().to_owned();
    let mut search = OsString::from("dependency=");
    search.push(&folder);
    let mut command = Command::new(tool);
    command.current_dir(CHECKOUT).arg("--edition=2024").arg("-L").arg(search);
    let newest = |name: &str| {
        let files = fs::read_dir(&folder).unwrap().map(Result::unwrap).filter(|file| {
            let file = file.file_name().into_string().unwrap();
            file.starts_with(&format!("lib{name}-")) && file.ends_with(".rlib")
        });
        files.max_by_key(|file| file.metadata().unwrap().modified().unwrap()).unwrap().path()
    };
    for name in ["coldfork", "coldfork_heap"] {
        command.arg("--extern").arg(format!("{name}={}", newest(name).display()));
    }
    command
}

fn assert_serves_and_reloads(source: &Path, folder: &Path) {
    let (program, words) = (folder.join("anagrams"), folder.join("words"));
    succeed(with_libraries("rustc").arg(source).arg("-o").arg(&program));
    fs::write(&words, "stop\npots\ncat\n").unwrap();
    let mut command = isolated(Command::new(program));
    command.args(LISTEN).env("WORDS", &words).env("COLDFORK_WORKERS", "1");
    let server = Server::spawn(&mut command).ready();
    assert_eq!(server.get("/Tops").text(), "stop pots\n");
    assert_eq!(server.get("/dog").status, 404);
    assert_eq!(server.of_workers("heap_copied_bytes"), [0]);

    fs::write(&words, "god\n").unwrap();
    server.signal(SIGHUP);
    server.wait_for("worker exited");
    assert_eq!(server.get("/dog").text(), "god\n");
}

#[test]
fn the_example_serves_from_a_shared_heap_and_reloads() {
    let folder = tempfile::tempdir().unwrap();
    assert_serves_and_reloads(&Path::new(CHECKOUT).join(EXAMPLE), folder.path());
}

#[test]
fn so_does_the_example_of_each_release() {
    let mut seen = HashSet::from([fs::read(Path::new(CHECKOUT).join(EXAMPLE)).unwrap()]);
    for release in releases() {
        let folder = tempfile::tempdir().unwrap();
        let example = check_out(release, EXAMPLE, folder.path());
        if seen.insert(fs::read(&example).unwrap()) {
            assert_serves_and_reloads(&example, folder.path());
        }
    }
}

#[test]
fn the_programs_in_each_release_s_manual_still_work() {
    for release in releases() {
        let folder = tempfile::tempdir().unwrap();
        let search = ["-C", CHECKOUT, "grep", "-l", "^```rust", release, "docs"];
        for found in String::from_utf8(succeed(Command::new("git").args(search))).unwrap().lines() {
            let page = check_out(release, found.split_once(':').unwrap().1, folder.path());
            let report = succeed(with_libraries("rustdoc").arg("--test").arg(page));
            assert!(!String::from_utf8_lossy(&report).contains(" 0 passed"));
        }
    }
}
