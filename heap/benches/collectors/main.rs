//! The collectors' tables in `docs/benchmarks.md`. Run them with `bench/collectors/run`.
//!
//! Each measurement is this program again, started as `measure WHAT WHO`, so that none inherits
//! another's memory. It prints its figures on one line.

mod arena;
mod pauses;
mod speed;
mod sys;
mod workloads;

use std::env;
use std::process::{Command, ExitCode, Stdio};

fn main() -> ExitCode {
    let arguments: Vec<_> = env::args().skip(1).filter(|it| it != "--bench").collect();
    let tables = match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["measure", what, who] => {
            let figures = pauses::measure(what, who).unwrap_or_else(|| speed::measure(what, who));
            println!("{}", figures.iter().map(f64::to_string).collect::<Vec<_>>().join(" "));
            return ExitCode::SUCCESS;
        }
        [] => vec!["speed", "pauses", "frozen"],
        ref named => named.to_vec(),
    };
    for table in tables {
        match table {
            "speed" => speed::print_table(),
            "pauses" => pauses::print_large_heap_table(),
            "frozen" => pauses::print_frozen_heap_table(),
            _ => {
                eprintln!("error: there is no table named {table:?}");
                eprintln!("  help: choose from speed, pauses and frozen");
                return ExitCode::FAILURE;
            }
        }
        println!();
    }
    ExitCode::SUCCESS
}

fn measurement(what: &str, who: &str) -> Command {
    let mut command = Command::new(env::current_exe().expect("this program has a path"));
    command.args(["measure", what, who]);
    command
}

/// Runs the commands in turn, `rounds` times. Returns the median of each figure of each.
fn medians(rounds: usize, commands: &mut [Command]) -> Vec<Vec<f64>> {
    let mut samples = vec![Vec::new(); commands.len()];
    for _ in 0..rounds {
        for (command, samples) in commands.iter_mut().zip(&mut samples) {
            let output = command.stderr(Stdio::inherit()).output().expect("the command starts");
            assert!(output.status.success(), "{:?} failed", command.get_program());
            let line = String::from_utf8_lossy(&output.stdout);
            let figures = line.split_whitespace().map(|it| it.parse().expect("a figure"));
            samples.push(figures.collect::<Vec<f64>>());
        }
    }
    let of_each_figure = |samples: Vec<Vec<f64>>| {
        let figure = |index| median(samples.iter().map(|sample| sample[index]).collect());
        (0..samples[0].len()).map(figure).collect()
    };
    samples.into_iter().map(of_each_figure).collect()
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

fn print_header(columns: &[&str]) {
    println!("| {} |", columns.join(" | "));
    println!("|---|{}", "--:|".repeat(columns.len() - 1));
}

fn print_row(name: &str, cells: impl IntoIterator<Item = String>) {
    println!("| {name} | {} |", cells.into_iter().collect::<Vec<_>>().join(" | "));
}
