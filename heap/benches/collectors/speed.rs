//! Three workloads on every collector, beside CPython, PyPy and the `gc-arena` crate.

use std::env;
use std::process::Command;

use coldfork_heap::{Collector, CollectorKind, CollectorVisitor, Heap};

use crate::sys::cpu_time;
use crate::workloads::{self, Runtime};
use crate::{arena, measurement, medians, print_header, print_row};

const ROUNDS: usize = 3;
const WORKLOADS: [&str; 3] = ["trees", "cycles", "mutation"];

/// Each peer's name, the variable that gives its path, and its path on Debian.
const PYTHONS: [[&str; 3]; 2] =
    [["CPython", "CPYTHON", "/usr/bin/python3"], ["PyPy", "PYPY", "/usr/bin/pypy3"]];

pub(crate) fn print_table() {
    let mut names: Vec<_> = CollectorKind::ALL.iter().map(|kind| kind.name()).collect();
    names.push("gc-arena");
    let mut commands: Vec<_> =
        names.iter().flat_map(|who| WORKLOADS.map(|what| measurement(what, who))).collect();
    for [name, variable, default] in PYTHONS {
        let path = env::var(variable).unwrap_or(default.to_owned());
        if Command::new(&path).arg("--version").output().is_err() {
            eprintln!("warning: {name} is left out: install {default}, or set {variable}");
            continue;
        }
        names.push(name);
        commands.extend(WORKLOADS.map(|what| {
            let mut command = Command::new(&path);
            command.args(["-I", "-c", include_str!("workloads.py"), what]);
            command
        }));
    }

    let results = medians(ROUNDS, &mut commands);
    let rows: Vec<_> = names.into_iter().zip(results.chunks(WORKLOADS.len())).collect();
    print_header(&["CPU time, ms", "Binary trees", "Cyclic garbage", "Old-heap mutation"]);
    for (name, row) in &rows {
        let same_work = row.iter().zip(&results).all(|(ours, first)| ours[1] == first[1]);
        assert!(same_work, "{name} computed other checksums: {row:?}");
        print_row(name, row.iter().map(|figures| format!("{:.0}", figures[0] * 1e3)));
    }
    let row = |wanted| rows.iter().find(|(name, _)| *name == wanted).map(|(_, row)| *row);
    for (ours, peer) in [("refcount", "CPython"), ("minimark", "PyPy"), ("minimark", "gc-arena")] {
        let Some((fast, slow)) = row(ours).zip(row(peer)) else { continue };
        let ratios = fast.iter().zip(slow).map(|(fast, slow)| format!("{:.1}×", slow[0] / fast[0]));
        print_row(&format!("**{ours}'s speed over {peer}'s**"), ratios);
    }
}

/// Seconds, and a checksum.
pub(crate) fn measure(what: &str, who: &str) -> Vec<f64> {
    match who {
        "gc-arena" => time(what, arena::Peer::new()),
        _ => who.parse::<CollectorKind>().expect("a collector").visit(Timed(what)),
    }
}

struct Timed<'a>(&'a str);

impl CollectorVisitor for Timed<'_> {
    type Output = Vec<f64>;

    fn visit<C: Collector>(self) -> Vec<f64> {
        time(self.0, workloads::Ours::new(Heap::<C>::new()))
    }
}

fn time(what: &str, mut runtime: impl Runtime) -> Vec<f64> {
    let workload = match what {
        "trees" => workloads::trees,
        "cycles" => workloads::cycles,
        "mutation" => {
            runtime.fill_table(workloads::OLD_NODES);
            workloads::mutation
        }
        _ => panic!("there is no workload named {what:?}"),
    };
    // Once untimed, which is when PyPy compiles it.
    workload(&mut runtime, 4);
    let start = cpu_time();
    let checksum = workload(&mut runtime, 1);
    vec![(cpu_time() - start).as_secs_f64(), checksum as f64]
}
