//! A user's own service: `examples/anagrams.rs`, which `cargo test` builds.

use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal::SIGHUP;

use crate::harness::{LISTEN, Server, isolated};

#[test]
fn the_example_serves_from_a_shared_heap_and_reloads() {
    let program = Path::new(env!("CARGO_BIN_EXE_coldfork")).with_file_name("examples/anagrams");
    if !program.exists() {
        return crate::harness::skip("`cargo test` builds the examples only if no target is named");
    }
    let words = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&words, "stop\npots\ncat\n").unwrap();
    let mut command = isolated(Command::new(program));
    command.args(LISTEN).env("WORDS", words.path()).env("COLDFORK_WORKERS", "1");
    let server = Server::spawn(&mut command).ready();
    assert_eq!(server.get("/Tops").text(), "stop pots\n");
    assert_eq!(server.get("/dog").status, 404);
    assert_eq!(server.of_workers("heap_copied_bytes"), [0]);

    std::fs::write(&words, "god\n").unwrap();
    server.signal(SIGHUP);
    server.wait_for("worker exited");
    assert_eq!(server.get("/dog").text(), "god\n");
}
