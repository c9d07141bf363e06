//! Real runtimes: CPython, gunicorn beside other tools' figures, and coldfork's own server.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use coldfork_probe::{descendants, page_size};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::harness::{Client, Server, eventually, has_tool, signal};
use crate::inspect::inspect;
use crate::stage::{Running, SUBJECTS, Stage, attach, entry, folded_count, number, succeed};

const RECORDS: usize = 40_000;

/// Profiles `child.py` under `-X perf`, and returns the profile and its folded stacks.
fn python_child(scene: &str) -> Option<(Value, String)> {
    let Some(python) = std::env::var_os("COLDFORK_TEST_PYTHON") else {
        crate::harness::skip("COLDFORK_TEST_PYTHON is not set; `make test` sets it");
        return None;
    };
    let stage = Stage::with_perf()?;
    let mut command = stage.coldfork(&["profile", "--json", "out.json", "--folded", "out", "--"]);
    succeed(command.arg(python).args(["-X", "perf", &format!("{SUBJECTS}/child.py"), scene]));
    let profile = stage.json("out.json");
    for process in profile["processes"].as_array().unwrap() {
        let _ = fs::remove_file(format!("/tmp/perf-{}.map", process["pid"]));
    }
    Some((profile, stage.read("out")))
}

#[test]
fn a_child_that_only_collects_is_blamed_on_the_collector() {
    let Some((profile, folded)) = python_child("collect") else { return };
    let collecting = folded_count(&folded, &["copy-on-write;", ";py::serve:", ";py::collect:"]);
    assert!(collecting > number(&profile["faults"]["cow"]) * 3 / 4, "{folded}");
    // Which of these the compiler leaves as a function differs by build. A stripped one has none.
    let top = profile["functions"][0]["name"].as_str().unwrap();
    let collector = ["gc_collect", "deduce_unreachable", "update_refs", "+0x"];
    assert!(collector.iter().any(|name| top.contains(name)), "{top}");
}

#[test]
fn a_frozen_child_that_only_reads_is_blamed_on_the_reader() {
    let Some((profile, folded)) = python_child("read") else { return };
    let reading = folded_count(&folded, &["copy-on-write;", ";py::serve:", ";py::read_rows:"]);
    assert!(reading > number(&profile["faults"]["cow"]) * 3 / 4, "{folded}");
    assert!(profile["script_functions"][0]["name"].as_str().unwrap().starts_with("py::read_rows:"));
}

/// Starts gunicorn on the reference app under `wrapper`, reads every record, and returns its pid.
fn loaded_gunicorn(stage: &Stage, wrapper: &[&str]) -> (Running, Gunicorn) {
    let record = |id: usize| {
        let links: Vec<_> = (1..=3).map(|link| (id + link * RECORDS / 400) % RECORDS).collect();
        json!({ "id": id, "words": [format!("{id:0200}")], "links": links }).to_string() + "\n"
    };
    fs::write(stage.path("data"), (0..RECORDS).map(record).collect::<String>()).unwrap();
    let mut command = stage.command(wrapper[0]);
    command.args(&wrapper[1..]).args([
        "gunicorn",
        "--preload",
        "-w2",
        "-b127.0.0.1:0",
        "catalog:app",
    ]);
    command.env("PYTHONPATH", concat!(env!("CARGO_MANIFEST_DIR"), "/bench/catalog"));
    command.env("CATALOG", "data").env("PYTHONDONTWRITEBYTECODE", "1").env("HOME", stage.path(""));
    let mut running = Running::start(command.stderr(Stdio::piped()));
    let mut log =
        BufReader::new(running.child.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    let listening =
        log.find_map(|line| Some(line.split_once("at: http://")?.1.to_owned())).unwrap();
    let (address, pid) = listening.split_once(" (").unwrap();
    let gunicorn = Gunicorn(pid.trim_end_matches(')').parse().unwrap());
    log.filter(|line| line.contains("Booting worker")).nth(1).unwrap();
    for id in 0..RECORDS / 400 {
        let target = format!("/records/{id}/related?depth=8&limit=1000");
        for target in [target, format!("/records/{}/related?depth=8", id * 397)] {
            assert_eq!(Client::connect(address).unwrap().get(&target).unwrap().status, 200);
        }
    }
    (running, gunicorn)
}

/// To drop it stops it, and its workers.
struct Gunicorn(u32);

impl Drop for Gunicorn {
    fn drop(&mut self) {
        signal(self.0, Signal::SIGTERM);
    }
}

#[track_caller]
fn assert_within_2_percent(what: &str, ours: u64, theirs: u64) {
    eprintln!("{what}: {ours} against {theirs}");
    assert!(theirs > 0 && ours.abs_diff(theirs) * 50 <= theirs, "{what}: {ours} against {theirs}");
}

#[test]
fn on_gunicorn_the_total_agrees_with_perf_stat() {
    let Some(stage) = Stage::with_perf().filter(|_| has_tool("gunicorn") && has_tool("perf"))
    else {
        return;
    };
    let coldfork = [env!("CARGO_BIN_EXE_coldfork"), "profile", "--json", "out.json", "--"];
    let perf = ["perf", "stat", "-e", "page-faults", "-x,", "-o", "stat", "--"];
    let (mut profiler, gunicorn) = loaded_gunicorn(&stage, &[&coldfork[..], &perf].concat());
    let perf_itself = descendants(profiler.pid()).unwrap()[1];
    drop(gunicorn);
    assert!(profiler.child.wait().unwrap().success());

    let profile = stage.json("out.json");
    let under_perf =
        profile["processes"].as_array().unwrap().iter().filter(|it| it["pid"] != perf_itself);
    let faults =
        under_perf.flat_map(|it| ["cow", "first_touch", "file"].map(|kind| number(&it[kind])));
    let counted = stage.read("stat").lines().find_map(|line| line.split_once(',')?.0.parse().ok());
    assert_within_2_percent("faults", faults.sum(), counted.unwrap());
}

#[test]
fn on_gunicorn_the_copies_agree_with_frame_numbers() {
    let stage = Stage::new();
    if !has_tool("gunicorn") {
        return;
    }
    let (mut running, gunicorn) = loaded_gunicorn(&stage, &["env"]);
    let (master, inspection) = (gunicorn.0, inspect(&stage, gunicorn.0));
    let workers = descendants(master).unwrap().split_off(1);
    for (worker, sibling) in [(workers[0], workers[1]), (workers[1], workers[0])] {
        let figure = |name| number(&entry(&inspection["processes"], "pid", worker)[name]);
        let (copied, by_master) = (figure("copied_bytes"), figure("parent_copied_bytes"));
        match differing_frames(master, worker, sibling) {
            (0, _) => crate::harness::skip("frame numbers take CAP_SYS_ADMIN"),
            (all, unique) => {
                assert_within_2_percent("copied", copied, unique * page_size());
                assert_within_2_percent("by either", copied + by_master, all * page_size());
            }
        }
    }
    drop(gunicorn);
    running.child.wait().unwrap();
}

/// The private pages that both have resident in different frames, and those of them that no sibling
/// has either. It shares no code with `inspect`, and does not read the exclusive bit.
fn differing_frames(parent: u32, child: u32, sibling: u32) -> (u64, u64) {
    let pagemaps =
        [parent, child, sibling].map(|pid| File::open(format!("/proc/{pid}/pagemap")).unwrap());
    let maps = fs::read_to_string(format!("/proc/{child}/maps")).unwrap();
    let pages =
        maps.lines().filter(|line| line.contains("p ") && !line.contains("[v")).flat_map(|line| {
            let mut bounds =
                line.split(['-', ' ']).map(|hex| u64::from_str_radix(hex, 16).unwrap());
            bounds.next().unwrap() / page_size()..bounds.next().unwrap() / page_size()
        });
    let frame = |pagemap: &File, page: u64| {
        let mut entry = [0; 8];
        pagemap.read_exact_at(&mut entry, page * 8).unwrap();
        Some(u64::from_ne_bytes(entry)).filter(|entry| entry >> 63 == 1).map(|entry| entry << 9)
    };
    let frames = pages.map(|page| pagemaps.each_ref().map(|pagemap| frame(pagemap, page)));
    let differing = frames.filter(|[old, own, _]| old.is_some() && own.is_some() && old != own);
    differing
        .fold((0, 0), |(all, unique), [_, own, other]| (all + 1, unique + u64::from(own != other)))
}

#[test]
fn on_a_hot_subset_the_collector_leads_in_enabled_and_copies_nothing_in_immortal() {
    let Some(stage) = Stage::with_perf() else { return };
    for mode in ["enabled", "immortal"] {
        let server =
            Server::start(&["-w1", "--records=8000", "--threshold=700,2,2", "--mode", mode]);
        let mut profiler = attach(&stage, server.of_workers("pid")[0] as u32, &["--json", mode]);
        let mut client = server.connect();
        eventually("a full collection has run", || {
            for number in 0..100 {
                client.get(&format!("/records/item-{number}/related")).unwrap();
            }
            (server.of_workers("full_collections")[0] > 0).then_some(())
        });
        signal(profiler.pid(), Signal::SIGINT);
        assert!(profiler.child.wait().unwrap().success());
    }
    let is_collector =
        |function: &Value| function["name"].as_str().unwrap().contains("::collector::");
    let (enabled, immortal) = (stage.json("enabled"), stage.json("immortal"));
    assert!(is_collector(&enabled["functions"][0]), "{}", enabled["functions"][0]);
    assert!(number(&enabled["functions"][0]["cow"]) > number(&enabled["faults"]["cow"]) / 2);
    // Its command line is a title, which is enough to know the cure.
    assert!(
        enabled["verdict"]["cure"].as_str().unwrap().contains("--mode immortal"),
        "{}",
        enabled["verdict"]
    );
    // A worker's own statistics lie in a few pages of the allocator's, and are not the heap's.
    let by_collector =
        immortal["functions"].as_array().unwrap().iter().filter(|it| is_collector(it));
    assert!(
        by_collector.map(|it| number(&it["cow"])).sum::<u64>() <= 2,
        "{}",
        immortal["functions"]
    );
}
