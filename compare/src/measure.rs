//! Running a comparison.

mod page_map;
mod run;
mod server;
mod stats;

use std::process::Command;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use coldfork_format::units::counted;
use tokio::task::LocalSet;

use self::run::Bench;
use crate::comparison::{Comparison, Run};
use crate::load::{Answers, Workload};
use crate::plan::{Plan, Progress};

/// Sooner than anyone would notice.
const ASK_EVERY: Duration = Duration::from_millis(25);

/// The runs that finished, and what stopped the rest.
#[derive(Debug)]
pub struct Outcome {
    /// Every run that finished.
    pub comparison: Comparison,
    /// `Ok` if that is all of them.
    pub result: Result<()>,
}

impl Plan {
    /// Sends `workload` to one fresh server after another.
    ///
    /// `serve(mode, gc)` gives a `coldfork serve` command line, to which the listeners, the worker
    /// count and the log format are added. The comparison ends early once it `is_interrupted`.
    /// No process is left, however it ends.
    pub fn run(
        &self,
        workload: Workload,
        serve: impl Fn(&str, &str) -> std::io::Result<Command>,
        is_interrupted: impl FnMut() -> Result<bool>,
        mut progress: impl FnMut(Progress),
    ) -> Outcome {
        let mut comparison = Comparison {
            subject: self.subject.clone(),
            workload: format!("{workload}, on {}", counted(self.connections.into(), "connection")),
            machine: machine(),
            ..Comparison::default()
        };
        if cfg!(debug_assertions) {
            comparison.note("This is a debug build: use --release for true speeds.".into());
        }
        if std::thread::available_parallelism().is_ok_and(|n| n.get() <= self.workers as usize) {
            let note = "The workers and the load generator outnumber the CPUs, so pauses and \
                        latencies include waiting for one.";
            comparison.note(note.into());
        }
        let answers = Rc::new(Answers::new(&workload));
        let bench = Bench { plan: self, workload: Rc::new(workload), answers };

        let runs = self.repeat as usize * self.collectors.len() * self.modes.len();
        let all_runs = async {
            for (run, (mode, gc)) in (1..).zip(self.schedule()) {
                let mut progress = |stage| progress(Progress { run, runs, mode, gc, stage });
                let command = serve(mode, gc).context("cannot start the server")?;
                let (run, notes) = bench.run(command, mode, &mut progress).await?;
                if run.mode != mode && !comparison.unavailable_modes.iter().any(|it| it == mode) {
                    comparison.unavailable_modes.push(mode.into());
                    // It takes this one's place in the order, where a refork finds its baseline.
                    comparison.runs.sort_by_key(|earlier| earlier.mode == run.mode);
                }
                if !run.workers.is_empty() {
                    comparison.runs.push(Run { gc: gc.into(), ..run });
                }
                notes.into_iter().for_each(|note| comparison.note(note));
            }
            Ok(())
        };
        let result = until(is_interrupted, all_runs);
        if result.is_err() {
            let done = comparison.runs.len();
            comparison.note(format!("The comparison was cut short, after {done} of {runs} runs."));
        }
        Outcome { comparison, result }
    }

    fn schedule(&self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let collectors = (0..self.repeat).flat_map(|_| &self.collectors);
        collectors.flat_map(|&gc| self.modes.iter().map(move |&mode| (mode, gc)))
    }
}

fn until(
    mut is_interrupted: impl FnMut() -> Result<bool>,
    work: impl Future<Output = Result<()>>,
) -> Result<()> {
    let interruption = async {
        while !is_interrupted()? {
            tokio::time::sleep(ASK_EVERY).await;
        }
        bail!("interrupted")
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.context("cannot start the load generator")?;
    LocalSet::new().block_on(&runtime, async {
        tokio::select! {
            biased;
            error = interruption => error,
            result = work => result,
        }
    })
}

/// Such as `2 CPUs, AMD EPYC 9B45, Linux 6.18.0`.
fn machine() -> String {
    let cpus = std::thread::available_parallelism().ok().map(|cpus| match cpus.get() {
        1 => "1 CPU".to_owned(),
        cpus => format!("{cpus} CPUs"),
    });
    let model = std::fs::read_to_string("/proc/cpuinfo").ok().and_then(|text| {
        let line = text.lines().find(|line| line.starts_with("model name"))?;
        Some(line.split_once(':')?.1.trim().to_owned())
    });
    let kernel = nix::sys::utsname::uname().ok();
    let kernel = kernel.map(|names| format!("Linux {}", names.release().display()));
    [cpus, model, kernel].into_iter().flatten().collect::<Vec<_>>().join(", ")
}
