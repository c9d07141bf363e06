//! Real data. The sweeps of every record take minutes unless they are optimised:
//!
//!     cargo test --release --test catalog -- --ignored --nocapture

use std::path::Path;

use crate::harness::Server;
use crate::reference::{Reference, output, python};
use crate::{Data, MODES, collectors};

const MIB: u64 = 1 << 20;

/// WordNet, and the reference's lookup and walk for one record in every `stride`.
fn wordnet(stride: usize) -> Option<(Data, Reference)> {
    if !Path::new("/usr/share/wordnet/data.noun").exists() {
        crate::harness::skip("WordNet is missing; install the Debian package wordnet-base");
        return None;
    }
    let lines = output(python()?.arg("wordnet-jsonl"));
    let targets = lines.lines().step_by(stride).flat_map(|line| {
        let id = line.split('"').nth(3).unwrap();
        [format!("/records/{id}"), format!("/records/{id}/related")]
    });
    let data = Data::new(&lines);
    let reference = Reference::ask(&data, targets.collect())?;
    Some((data, reference))
}

/// Checks the answers of one worker, and what giving them did to its memory.
fn sweep((data, reference): &(Data, Reference), gc: &str, mode: &str) {
    let server = Server::start(&["-w1", "--data", data.path(), "--gc", gc, "--mode", mode]);
    reference.check(&server, &format!("{gc}, {mode}"));
    let [heap_copied, copied, private] =
        ["heap_copied_bytes", "copied_bytes", "private_bytes"].map(|it| server.of_workers(it)[0]);
    let kib = [heap_copied, copied, private].map(|bytes| bytes >> 10);
    println!("{gc}, {mode}: heap copied, all copied and private are {kib:?} KiB");
    if mode == "immortal" || (mode == "frozen" && gc != "refcount") {
        assert_eq!(heap_copied, 0);
    }
    if (gc, mode) == ("refcount", "immortal") {
        assert!(copied <= MIB && private <= 10 * MIB);
    }
}

#[test]
fn a_sample_of_records() {
    if let Some(wordnet) = wordnet(50) {
        sweep(&wordnet, "refcount", "immortal");
    }
}

#[test]
#[ignore = "slow unless optimised"]
fn every_record_in_every_mode_and_under_every_collector() {
    let Some(wordnet) = wordnet(1) else { return };
    for gc in collectors() {
        MODES.iter().for_each(|mode| sweep(&wordnet, gc, mode));
    }
}
