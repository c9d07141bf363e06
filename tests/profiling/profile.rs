//! `coldfork profile`, on programs whose faults are known.

use nix::sys::signal::Signal;

use crate::harness::{eventually, has_tool, signal};
use crate::stage::{
    Running, SUBJECTS, Stage, attach, entry, fail, folded_count, is_root, number, succeed,
};

const OUTPUTS: [&str; 4] = ["--json", "out.json", "--folded", "out.folded"];

fn with_library() -> Option<Stage> {
    let stage = Stage::with_perf()?;
    stage.compile("late.c", &["-shared", "-fPIC", "-o", "late.so"]);
    Some(stage)
}

fn profile(stage: &Stage, command: &[&str]) -> String {
    succeed(stage.coldfork(&["profile"]).args(OUTPUTS).arg("--").args(command))
}

fn copies(function: &serde_json::Value) -> u64 {
    number(&function["cow"]) - number(&function["reused"])
}

#[track_caller]
fn assert_exact(stage: &Stage) {
    let profile = stage.json("out.json");
    assert_eq!((number(&profile["version"]), number(&profile["lost"])), (1, 0));
    let function = |name: &str| entry(&profile["functions"], "name", name);
    for (name, cow, first_touch) in [
        ("copy", 300, 0),
        ("touch", 0, 500),
        ("read_then_write", 0, 80),
        ("dirty_file", 0, 0),
        ("copy_in_thread", 70, 0),
        ("copy_in_library", 90, 0),
        ("undo", 20 * 3, 0),
    ] {
        let counts = (copies(function(name)), number(&function(name)["first_touch"]));
        assert_eq!(counts, (cow, first_touch), "{name}");
    }
    assert_eq!(function("dirty_file")["file"], 25);
    assert_eq!(function("write_alone")["cow"], 1000);
    assert_eq!(function("write_alone")["first_touch"], 0);
    assert_eq!(function("copy_in_library")["binary"], "late.so");

    let folded = stage.read("out.folded");
    for kind in ["cow", "reused", "first_touch", "file"] {
        for list in ["functions", "mappings", "processes", "timeline", "cells", "stacks"] {
            let parts = profile[list].as_array().unwrap().iter().map(|part| number(&part[kind]));
            assert_eq!(parts.sum::<u64>(), profile["faults"][kind], "{kind} in {list}");
        }
    }
    let writes = ["copy-on-write;", "reused;"].map(|kind| folded_count(&folded, &[kind]));
    assert_eq!(writes[0] + writes[1], profile["faults"]["cow"]);
    // A starved profiler may lose stacks, but must then say so, and never give a wrong one.
    for (calls, function, faults) in
        [(";outer;middle", "copy", 300), (";enter_library", "copy_in_library", 90)]
    {
        let whole = format!("{calls};{function} ");
        let whole = folded_count(&folded, &["copy-on-write;pages;_start;", ";main;", &whole]);
        let lost = folded_count(&folded, &["copy-on-write;", &format!("[stack lost];{function} ")]);
        assert_eq!(whole + lost, faults, "{folded}");
        assert!(lost <= number(&profile["stacks_lost"]));
    }
}

#[test]
fn counts_are_exact_through_execs_forks_threads_and_late_libraries() {
    let Some(stage) = with_library() else { return };
    let text = profile(&stage, &["sh", "-c", "./pages faults ./late.so; true"]);
    assert_exact(&stage);
    // The parent's writes, once its children have gone, are more than any that copied.
    let functions = &stage.json("out.json")["functions"];
    assert_eq!(entry(functions, "name", "write_alone")["reused"], 1000);
    let first_row = text.lines().skip_while(|line| *line != "Functions").nth(2).unwrap();
    assert!(first_row.trim_start().starts_with("300 ") && first_row.contains(" copy "), "{text}");
}

#[test]
fn counts_are_exact_for_an_ordinary_user() {
    let Some(stage) = with_library().map(Stage::unprivileged) else { return };
    let probe = stage.coldfork(&["profile", "--", "true"]).output().unwrap();
    if String::from_utf8_lossy(&probe.stderr).contains("perf events are denied") {
        return crate::harness::skip("perf events are denied to ordinary users");
    }
    profile(&stage, &["./pages", "faults", "./late.so"]);
    assert_exact(&stage);
}

#[test]
fn attaching_covers_running_threads_and_children_and_a_deleted_program() {
    let Some(stage) = with_library() else { return };
    let mut subject = stage.start(&["faults-when-told", "./late.so"]);
    subject.ready();
    std::fs::remove_file(stage.path("pages")).unwrap();
    let mut profiler = attach(&stage, subject.pid(), &OUTPUTS);
    subject.go_on();
    subject.go_on();
    assert!(profiler.child.wait().unwrap().success());
    assert_exact(&stage);
}

#[test]
fn a_stripped_program_is_named_from_its_debug_file() {
    let Some(stage) = with_library().filter(|_| has_tool("objcopy")) else { return };
    stage.compile("pages.c", &["-o", "pages", "-no-pie", "-pthread", "-ldl"]);
    succeed(stage.command("objcopy").args(["--only-keep-debug", "pages", "pages.debug"]));
    succeed(stage.command("objcopy").args(["-S", "--add-gnu-debuglink=pages.debug", "pages"]));
    profile(&stage, &["./pages", "faults", "./late.so"]);
    assert_exact(&stage);

    // The debug file of another build must not be believed.
    std::fs::copy(stage.path("late.so"), stage.path("pages.debug")).unwrap();
    let text = profile(&stage, &["./pages", "faults", "./late.so"]);
    let top = &stage.json("out.json")["functions"][0];
    assert!(top["name"].as_str().unwrap().starts_with("pages+0x") && copies(top) == 300, "{top}");
    assert!(text.contains("stripped"), "{text}");
}

#[test]
fn rust_without_frame_pointers_has_whole_stacks() {
    let Some(stage) = Stage::with_perf().filter(|_| has_tool("rustc")) else { return };
    let flags = ["--edition=2024", "-O", "-Cforce-frame-pointers=no"];
    succeed(stage.command("rustc").args(flags).arg(format!("{SUBJECTS}/ledger.rs")));
    profile(&stage, &["./ledger"]);
    let calls = ";ledger::main;ledger::audit;ledger::Ledger::stamp ";
    let folded = stage.read("out.folded");
    let whole = folded_count(&folded, &["copy-on-write;ledger;_start;", calls]);
    let lost = folded_count(&folded, &["copy-on-write;ledger;[stack lost];ledger::Ledger::stamp "]);
    assert_eq!(whole + lost, 256, "{folded}");
    assert!(lost == 0 || !is_root(), "root's rings hold all of this program's stacks");
}

#[test]
fn every_fault_is_either_counted_or_reported_lost() {
    let Some(stage) = Stage::with_perf() else { return };
    let mut subject = stage.start(&["flood"]);
    subject.ready();
    let mut profiler = attach(&stage, subject.pid(), &OUTPUTS);
    signal(profiler.pid(), Signal::SIGSTOP);
    subject.go_on();
    subject.line("done");
    signal(profiler.pid(), Signal::SIGINT);
    signal(profiler.pid(), Signal::SIGCONT);
    assert!(profiler.child.wait().unwrap().success());

    let profile = stage.json("out.json");
    let counted = number(&entry(&profile["functions"], "name", "touch")["first_touch"]);
    assert!((200_000..200_020).contains(&(counted + number(&profile["lost"]))), "{counted}");
    assert!(number(&profile["stacks_inferred"]) > counted / 2);
    assert!(profiler.line("note: ").contains("lost"));
}

#[test]
fn the_status_of_the_command_passes_through() {
    let Some(stage) = Stage::with_perf() else { return };
    let status = |command: &[&str]| fail(stage.coldfork(&["profile", "--"]).args(command)).0;
    assert_eq!(status(&["sh", "-c", "exit 7"]), 7);
    assert_eq!(status(&["sh", "-c", "kill -TERM $$"]), 143);
    assert_eq!(status(&["./no-such-program"]), 127);
    assert_eq!(status(&["/"]), 126);
    assert!(fail(&mut stage.coldfork(&["profile", "1234"])).1.contains("give --pid 1234"));
}

#[test]
fn an_interrupted_command_still_has_its_profile() {
    let Some(stage) = Stage::with_perf() else { return };
    for (scene, status) in [("flood", 130), ("stubborn", 0)] {
        let command = ["profile", "--json", scene, "--", "./pages", scene];
        let mut profiler = Running::start(&mut stage.coldfork(&command));
        profiler.ready();
        signal(profiler.pid(), Signal::SIGINT);
        profiler.line("Page faults of");
        assert!(number(&stage.json(scene)["faults"]["file"]) > 0);
        if scene == "stubborn" {
            profiler.go_on();
        }
        let exit = eventually("it exits", || profiler.child.try_wait().unwrap());
        assert_eq!(exit.code(), Some(status));
    }
}

#[test]
fn a_daemon_that_outlives_the_command_is_named() {
    let Some(stage) = Stage::with_perf() else { return };
    let command = ["profile", "--json", "out.json", "./pages", "daemon"];
    let mut profiler = Running::start(&mut stage.coldfork(&command));
    eventually("it exits", || profiler.child.try_wait().unwrap());
    let profile = stage.json("out.json");
    let mut processes = profile["processes"].as_array().unwrap().iter();
    let daemon = processes.find(|it| it["parent"] != profiler.pid()).unwrap();
    let advice = format!("`coldfork profile --pid {}`", daemon["pid"]);
    assert!(profile["notes"].to_string().contains(&advice), "{}", profile["notes"]);
}

#[test]
fn functions_of_one_name_in_two_programs_stay_apart() {
    let Some(stage) = with_library() else { return };
    std::fs::copy(stage.path("pages"), stage.path("twin")).unwrap();
    profile(&stage, &["sh", "-c", "./pages faults ./late.so; ./twin faults ./late.so"]);
    let profile = stage.json("out.json");
    let copiers = profile["functions"].as_array().unwrap().iter().filter(|it| it["name"] == "copy");
    let copiers = copiers.map(|it| (it["binary"].as_str().unwrap(), copies(it)));
    assert_eq!(Vec::from_iter(copiers), [("pages", 300), ("twin", 300)]);
}

#[test]
fn stdout_holds_one_format() {
    let Some(stage) = Stage::with_perf() else { return };
    let json = succeed(&mut stage.coldfork(&["profile", "--json", "-", "--", "echo", "noise"]));
    assert_eq!(serde_json::from_str::<serde_json::Value>(&json).unwrap()["target"], "echo noise");
}

#[test]
fn mistakes_are_refused_before_the_command_runs() {
    let stage = Stage::new();
    for (args, expected) in [
        (&["--json", "no/folder", "--", "touch", "ran"][..], "cannot write --json"),
        (&["--stack-size", "1MiB", "--", "touch", "ran"], "at most 64KiB"),
        (&["--pid", "1", "--", "touch", "ran"], "cannot be used with"),
        (&["--pid", "2147483647"], "no running process 2147483647\n  help: "),
        (&["--pid", "0"], "expected one process id"),
        (&[], "required"),
    ] {
        let (status, stderr) = fail(stage.coldfork(&["profile"]).args(args));
        assert!(status != 0 && stderr.contains(expected), "{args:?}: {stderr}");
    }
    assert!(!stage.path("ran").exists());
}
