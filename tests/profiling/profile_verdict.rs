//! The verdict of `coldfork profile`, on programs whose cause is known.

use std::ffi::OsString;
use std::path::Path;

use coldfork_probe::page_size;
use nix::sys::signal::Signal;

use crate::harness::signal;
use crate::stage::{Running, SUBJECTS, Stage, attach, entry, number, succeed};

fn python() -> Option<OsString> {
    let python = std::env::var_os("COLDFORK_TEST_PYTHON");
    assert!(
        python.is_some() || std::env::var_os("CI").is_none(),
        "COLDFORK_TEST_PYTHON is not set"
    );
    python
}

#[test]
fn each_cause_is_named_with_its_python_function() {
    let (Some(python), Some(stage)) = (python(), Stage::with_perf()) else { return };
    for (cause, function) in [
        ("reference-counts", "py::read_rows:"),
        ("collector", "py::main:"),
        ("allocator", "py::fill_holes:"),
        ("rewritten", "py::overwrite:"),
        ("new-memory", "py::leak:"),
        ("not-preloaded", "py::<module>:"),
        ("none", ""),
    ] {
        let mut command = stage.coldfork(&["profile", "--json", "out.json", "--"]);
        let text = succeed(command.arg(&python).args([&format!("{SUBJECTS}/causes.py"), cause]));
        let profile = stage.json("out.json");
        assert_eq!(profile["verdict"]["cause"], cause, "{text}");
        let (verdict, _) = text.split_once(" faults in ").unwrap();
        assert!(verdict.contains("\nCause: ") && verdict.contains("\nCure: "), "{text}");
        // A starved profiler may have lost every stack of the instruction that leads.
        assert!(verdict.contains(function) || number(&profile["stacks_lost"]) > 0, "{text}");
        let maps = profile["processes"].as_array().unwrap().iter();
        assert!(
            !maps
                .map(|it| format!("/tmp/perf-{}.map", it["pid"]))
                .any(|it| Path::new(&it).exists())
        );
    }
}

#[test]
fn an_interpreters_exit_is_counted_but_is_not_growth() {
    let (Some(python), Some(stage)) = (python(), Stage::with_perf()) else { return };
    let mut command = stage.coldfork(&["profile", "--json", "out.json", "--"]);
    let text = succeed(command.arg(python).args([&format!("{SUBJECTS}/causes.py"), "teardown"]));
    let profile = stage.json("out.json");
    assert!(number(&profile["faults"]["cow"]) * page_size() > 16 << 20, "{text}");
    // The exit is known by a stack, which a starved profiler may have lost.
    assert!(profile["verdict"]["cause"] == "none" || number(&profile["stacks_lost"]) > 0, "{text}");
}

#[test]
fn a_stripped_ruby_gets_its_own_causes_and_cures() {
    let Some(stage) = Stage::with_perf() else { return };
    for (work, cause, cure) in [
        ("GC.start", "collector", "GC.compact"),
        ("rows.each { _1[:id] = 0 }", "rewritten", "before the fork"),
    ] {
        let script = format!(
            "GC.disable; rows = Array.new(100_000) {{ {{id: _1, tags: [_1.to_s]}} }}
             Process.wait fork {{ {work}; exit! }}; exit! 0"
        );
        let text = succeed(&mut stage.coldfork(&["profile", "--json=out", "ruby", "-e", &script]));
        let verdict = &stage.json("out")["verdict"];
        assert!(verdict["cause"] == cause && verdict["cure"].to_string().contains(cure), "{text}");
    }
}

#[test]
fn with_a_pid_it_says_how_to_name_python_functions() {
    let (Some(python), Some(stage)) = (python(), Stage::with_perf()) else { return };
    let script = "import os; print('ready', os.getpid(), flush=True); input()";
    let mut subject = Running::start(stage.command(python).args(["-c", script]));
    let mut profiler = attach(&stage, subject.ready(), &["--json", "out.json"]);
    signal(profiler.pid(), Signal::SIGINT);
    assert!(profiler.child.wait().unwrap().success());
    let profile = stage.json("out.json");
    assert!(profile["notes"].to_string().contains("`PYTHONPERFSUPPORT=1`"), "{profile}");
    assert!(profile["verdict"]["cure"].to_string().contains(&format!("inspect {}", subject.pid())));
}

#[test]
fn a_leak_leads_and_shared_memory_costs_nothing() {
    let Some(stage) = Stage::with_perf() else { return };
    let profile = |pages| {
        succeed(&mut stage.coldfork(&["profile", "--json", "out.json", "./pages", "leak", pages]));
        stage.json("out.json")
    };
    let leaking = profile("5000");
    assert_eq!(leaking["verdict"]["cause"], "new-memory");
    assert_eq!(leaking["growth"][0]["name"], "touch");
    assert_eq!(leaking["growth"][0]["bytes"], 5000 * page_size());

    let sharing = profile("1");
    let build = entry(&sharing["functions"], "name", "build");
    assert_eq!([&build["shared"], &build["first_touch"]].map(number), [700, 0]);
    assert_eq!(sharing["verdict"]["cause"], "none");
}

#[test]
fn a_stripped_function_is_one_row_even_without_an_index_to_the_unwind_tables() {
    let Some(stage) = Stage::with_perf() else { return };
    // Unrolled, one function faults at several instructions.
    let flags =
        ["-o", "pages", "-s", "-funroll-all-loops", "-Wl,--no-eh-frame-hdr", "-pthread", "-ldl"];
    stage.compile("pages.c", &flags);
    succeed(&mut stage.coldfork(&["profile", "--json", "out.json", "./pages", "leak", "5000"]));
    let top = &stage.json("out.json")["growth"][0];
    assert!(top["name"].as_str().unwrap().starts_with("pages+0x"), "{top}");
    assert_eq!(top["bytes"], 5000 * page_size());
}
