//! `coldfork compare`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{ArgMatches, ValueEnum, value_parser};
use coldfork_catalog as catalog;
use coldfork_compare::{Header, Outcome, Plan, Progress, REFORKED, Share, Stage, Workload};
use coldfork_config::{self as config, python};
use coldfork_heap::CollectorKind;
use coldfork_master::{Exit, Mode, ReforkAfter};
use indexmap::IndexSet;

use super::output::Outputs;
use super::signals::Signals;

const EXAMPLES: &str = "\
Examples:
  coldfork compare                                   the four modes, on a generated catalog
  coldfork compare --html run.html --profile         with charts, and the code that copies
  coldfork compare --data wordnet.jsonl --hot 100%   your records, every one of them requested
  coldfork compare --gc all --modes enabled,frozen   rank the collectors
  coldfork compare mysite.wsgi:application --path /login/ --path '/search?q=x'";

/// Enough for a full collection in every worker of the generated catalog.
const CATALOG_REQUESTS_PER_WORKER: u64 = 25_000;
/// A Python app is many times slower.
const APP_REQUESTS_PER_WORKER: u64 = 2_500;
const WORKERS: u32 = 4;
/// A tracing collector waits for one worker's garbage to be a share of the whole heap. So a ranking
/// has one worker and a smaller catalog, and these bring every collector to a full collection.
const RANKING_RECORDS: usize = 50_000;
const RANKING_REQUESTS: u64 = 125_000;
const CONNECTIONS_PER_WORKER: u32 = 4;
/// Within the usual limit of 1,024 descriptors.
const MOST_CONNECTIONS_BY_DEFAULT: u32 = 512;
const SEED: u64 = 1;
const ALL: &str = "all";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// The modes to compare
    #[arg(long, alias = "mode", value_name = "MODE,...", value_enum, value_delimiter = ',')]
    #[arg(default_value = "disabled,enabled,frozen,immortal")]
    modes: Vec<Mode>,

    /// The catalog's collector. Name several, or all, to rank them in each mode: that defaults to
    /// 1 worker, 50000 records and 125000 requests, so that each runs a full collection
    #[arg(long, value_name = "COLLECTOR,...", value_delimiter = ',', value_parser = collector())]
    #[arg(default_value = CollectorKind::default().name())]
    gc: Vec<String>,

    /// Workers in each server [default: 4]
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u32).range(1..=512))]
    workers: Option<u32>,

    /// How a worker leaves. Faults at exit are reported apart
    #[arg(long, value_name = "HOW", value_enum, default_value_t)]
    exit: Exit,

    /// Add a run that reforks as `coldfork serve` would, in the last of the modes
    #[arg(long, value_name = "WHEN", default_value = "off")]
    refork_after: ReforkAfter,

    /// Run everything this many times, and show medians
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u32).range(1..=1000))]
    repeat: u32,

    /// Name the functions that copy most in each mode. Sampling slows the runs
    #[arg(long)]
    profile: bool,

    /// Requests in each run [default: 25000 for each worker, or 2500 for a Python app]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    #[arg(help_heading = "Load")]
    requests: Option<u64>,

    /// The share of the catalog that is requested, from its start
    #[arg(long, value_name = "SHARE", default_value = "10%", help_heading = "Load")]
    hot: Share,

    /// What to request of a Python app, with any query; repeatable
    #[arg(long, value_name = "PATH", default_value = "/", help_heading = "Load")]
    path: Vec<String>,

    /// Send this with each request, such as 'Host: example.com'; repeatable
    #[arg(short = 'H', long, value_name = "HEADER", help_heading = "Load")]
    header: Vec<Header>,

    /// Requests in flight [default: 4 for each worker]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000))]
    #[arg(help_heading = "Load")]
    connections: Option<u32>,

    /// Save every figure, for `coldfork report`; - is stdout
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    json: Option<PathBuf>,

    /// Write one row for each run; - is stdout
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    csv: Option<PathBuf>,

    /// Write a page with charts and a map of the heap, that needs no network; - is stdout
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    html: Option<PathBuf>,

    #[command(flatten)]
    python: python::Options,
    #[command(flatten)]
    source: catalog::Source,
    #[command(flatten)]
    tuning: catalog::Tuning,
}

/// What the servers serve.
struct Subject {
    description: String,
    workload: Workload,
    /// Each collector's name, and the flags that make `serve` use it on this subject.
    collectors: Vec<(&'static str, Vec<OsString>)>,
}

/// The program was `given` so many arguments. The rest are those of an interpreter that runs it.
pub(super) fn run(
    args: Args,
    matches: &ArgMatches,
    given: usize,
    host: Option<python::Host>,
) -> Result<()> {
    let wanted = [("--json", &args.json), ("--csv", &args.csv), ("--html", &args.html)];
    let wanted = wanted.map(|(flag, path)| (flag, path.as_deref()));
    let outputs = Outputs::check(&wanted, args.source.data.as_deref())?;
    let Subject { mut description, workload, collectors } = match &args.python.app {
        Some(app) => python::host_or_advice(host).and_then(|_| args.app(app, matches))?,
        None => args.catalog(matches)?,
    };
    let exit = args.exit.to_possible_value().expect("no way to exit is hidden");
    if args.exit != Exit::default() {
        description += &format!(" with --exit {}", exit.get_name());
    }
    let mut modes = IndexSet::<_>::from_iter(args.modes.iter().map(|mode| mode.name()));
    let reforked_mode = *modes.last().expect("the flag takes at least one");
    if args.refork_after != ReforkAfter::Off {
        ensure!(!args.is_ranking(), "--refork-after takes one collector\nhelp: name one with --gc");
        modes.insert(REFORKED);
    }
    let refork_after = args.refork_after.to_string();
    let connections = (CONNECTIONS_PER_WORKER * args.workers()).min(MOST_CONNECTIONS_BY_DEFAULT);
    let plan = Plan {
        subject: description,
        modes: modes.into_iter().collect(),
        collectors: collectors.iter().map(|(name, _)| *name).collect(),
        workers: args.workers(),
        connections: args.connections.unwrap_or(connections),
        repeat: args.repeat,
        profile: args.profile,
    };
    let serve = |mode: &str, gc: &str| {
        let mut command = coldfork_master::own_command(given)?;
        command.args(["serve", "--exit", exit.get_name()]);
        match mode {
            REFORKED => command.args(["--mode", reforked_mode, "--refork-after", &refork_after]),
            _ => command.args(["--mode", mode]),
        };
        command.args(collectors.iter().filter(|(name, _)| *name == gc).flat_map(|(_, it)| it));
        Ok(command)
    };

    let (signals, mut interruption, mut latest) = (Signals::hold()?, None, None);
    let is_interrupted = || {
        interruption = signals.pending()?;
        Ok(interruption.is_some())
    };
    let Outcome { mut comparison, result } =
        plan.run(workload.with_headers(args.header), serve, is_interrupted, |progress| {
            draw(&status(&progress));
            latest = Some(progress);
        });
    signals.release()?;
    draw("");

    comparison.verdict = Some(coldfork_report::comparison::verdict(&comparison));
    let shown = if comparison.is_empty() { Ok(()) } else { outputs.show(&comparison) };
    if let Some(interruption) = interruption {
        std::process::exit(128 + interruption.signal as i32);
    }
    result.with_context(|| match latest {
        Some(Progress { mode, gc, .. }) => format!("cannot measure {mode} under {gc}"),
        None => "cannot begin".into(),
    })?;
    ensure!(
        comparison.errors() == 0,
        "{} requests failed or got a wrong answer",
        comparison.errors()
    );
    shown
}

impl Args {
    fn catalog(&self, matches: &ArgMatches) -> Result<Subject> {
        if let Some(flag) = typed::<python::Options>(matches, &["path"]) {
            bail!(
                "{flag} is for a Python app\nhelp: name one, as in `coldfork compare module:app`"
            );
        }
        let kinds = self.collectors();
        self.source.check()?;
        self.tuning.check(&kinds)?;

        let mut source = self.source.clone();
        if self.is_ranking() && source.data.is_none() {
            source.records.get_or_insert(RANKING_RECORDS);
        }
        let mut description = "a generated catalog".to_owned();
        // Errors name the file as it was typed.
        let as_typed = source.clone();
        if let Some(path) = &mut source.data {
            description = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
            // A name such as /dev/stdin means another file to each server.
            *path = path.canonicalize().ok().filter(|path| path.is_file()).ok_or_else(|| {
                anyhow!(
                    "{} is not a plain file, and each server reads it afresh\n\
                     help: save the records to a file first",
                    path.display()
                )
            })?;
        }
        if !self.tuning.seal {
            description += " with --seal off";
        }
        draw("reading the records' ids");
        let ids = as_typed.ids().inspect_err(|_| draw(""))?;
        let requests = self.requests_or(CATALOG_REQUESTS_PER_WORKER);
        let flags = |kind: CollectorKind| {
            let gc = vec!["--gc".into(), kind.name().into()];
            (kind.name(), [gc, source.to_args(), self.tuning.to_args(kind)].concat())
        };
        Ok(Subject {
            description,
            workload: Workload::catalog(&ids, self.hot, requests, SEED)
                .inspect_err(|_| draw(""))?,
            collectors: kinds.into_iter().map(flags).collect(),
        })
    }

    fn app(&self, app: &str, matches: &ArgMatches) -> Result<Subject> {
        if let Some(flag) = typed::<catalog::Options>(matches, &["hot"]) {
            bail!("{flag} is for the demo catalog, not for {app}\nhelp: leave it out");
        }
        // The app's name is one of these.
        let flags = config::forwarded::<python::Options>(matches);
        Ok(Subject {
            description: app.into(),
            workload: Workload::paths(&self.path, self.requests_or(APP_REQUESTS_PER_WORKER))?,
            collectors: vec![("cpython", flags)],
        })
    }

    fn requests_or(&self, per_worker: u64) -> u64 {
        let least = if self.is_ranking() { RANKING_REQUESTS } else { 0 };
        self.requests.unwrap_or(least.max(per_worker * u64::from(self.workers())))
    }

    fn workers(&self) -> u32 {
        self.workers.unwrap_or(if self.is_ranking() { 1 } else { WORKERS })
    }

    fn is_ranking(&self) -> bool {
        self.collectors().len() > 1
    }

    fn collectors(&self) -> Vec<CollectorKind> {
        let kinds = self.gc.iter().flat_map(|name| {
            CollectorKind::ALL.iter().filter(move |kind| name == ALL || name == kind.name())
        });
        IndexSet::<_>::from_iter(kinds).into_iter().copied().collect()
    }
}

/// The first flag that was typed, among those of `A` and `others`.
fn typed<A: clap::Args>(matches: &ArgMatches, others: &[&str]) -> Option<String> {
    let command = A::augment_args(clap::Command::new(""));
    let own =
        command.get_arguments().filter_map(|arg| Some((arg.get_id().as_str(), arg.get_long()?)));
    let mut flags = own.chain(others.iter().map(|&name| (name, name)));
    let source = Some(clap::parser::ValueSource::CommandLine);
    flags.find(|(id, _)| matches.value_source(id) == source).map(|(_, long)| format!("--{long}"))
}

fn collector() -> PossibleValuesParser {
    let value = |kind: &CollectorKind| PossibleValue::new(kind.name()).help(kind.summary());
    let all = PossibleValue::new(ALL).help("Every one of them");
    PossibleValuesParser::new(CollectorKind::ALL.iter().map(value).chain([all]))
}

fn status(&Progress { run, runs, mode, gc, stage }: &Progress) -> String {
    const BAR: usize = 25;
    let doing = match stage {
        Stage::Loading => "building the heap".into(),
        Stage::Serving(share) => {
            let done = "━".repeat((share * BAR as f64) as usize);
            format!("{done:·<BAR$} {:.0}%", share * 100.0)
        }
        Stage::Draining => "stopping the workers".into(),
    };
    format!("[{run}/{runs}] {mode} under {gc}  {doing}")
}

/// Replaces the line of progress, which only a terminal gets. It is cut so that it cannot wrap.
fn draw(status: &str) {
    if io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb") {
        let size = terminal_size::terminal_size_of(io::stderr());
        let room = size.map_or(80, |(columns, _)| usize::from(columns.0)) - 1;
        let _ = write!(io::stderr(), "\r\x1b[K{status:.room$}");
    }
}
