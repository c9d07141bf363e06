//! A server's settings, which are also its flags.

mod checks;

use std::path::PathBuf;
use std::time::Duration;

use clap::builder::BoolishValueParser;
use clap::{ArgAction, value_parser};
use coldfork_format::units::{parse_bytes, parse_duration};
use coldfork_worker::{AccessTemplate, HttpOptions, Limits, LogFormat, TlsFiles};
use serde::{Deserialize, Serialize};

use crate::{Bind, LogLevel, ReforkAfter};

/// The most workers in a generation. The scoreboard has room for those that start and drain too.
pub(crate) const MAX_WORKERS: u32 = 512;

/// How a server runs. Each field is a flag of the same name.
///
/// Start from `Settings::default()`, or flatten it into a `clap` parser.
#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "Server", about = None, long_about = None)]
#[non_exhaustive]
pub struct Settings {
    /// How many workers [default: $WEB_CONCURRENCY, or the CPUs that this process may use, as far
    /// as its memory limit allows]
    #[arg(short, long, value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_WORKERS as i64))]
    pub workers: Option<u32>,

    /// Fork more workers while requests wait, up to this many in all
    #[arg(long, value_name = "N")]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_WORKERS as i64))]
    pub max_workers: Option<u32>,

    /// Let such a worker go once the server has had no need of it for this long
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = idle_timeout)]
    pub worker_idle_timeout: Duration,

    /// Where to listen: HOST:PORT, :PORT, unix:PATH or fd://N; repeatable [default: systemd's
    /// sockets, or :$PORT, or 127.0.0.1:8000]
    #[arg(short, long, value_name = "ADDRESS")]
    pub bind: Vec<Bind>,

    /// Serve /stats, /metrics, /ready and the live page here, with no authentication
    #[arg(long, value_name = "ADDRESS")]
    pub admin: Option<Bind>,

    /// How many connections may wait to be accepted
    #[arg(long, value_name = "N", default_value_t = 4096)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub backlog: u32,

    /// The permissions of a unix socket, in octal
    #[arg(long, value_name = "MODE", default_value = "666", value_parser = octal_mode)]
    pub socket_mode: u32,

    /// Load and run the app as this user, by name or id
    #[arg(short, long)]
    pub user: Option<String>,

    /// Load and run the app in this group, by name or id [default: the user's]
    #[arg(short, long)]
    pub group: Option<String>,

    /// Keep the supervisor's pid in this file
    #[arg(short, long, value_name = "FILE")]
    pub pid: Option<PathBuf>,

    /// What `ps` calls this server [default: the app]
    #[arg(short, long, value_name = "NAME")]
    pub name: Option<String>,

    /// Go into the background, and return once the server is ready
    #[arg(short = 'D', long, value_name = "BOOL", default_value_t = false, action = ArgAction::Set)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    #[arg(value_parser = BoolishValueParser::new())]
    pub daemon: bool,

    /// With --daemon, go on writing to stdout and stderr, unless they are a terminal
    #[arg(long)]
    pub keep_output: bool,

    /// Kill and replace a worker that is silent for this long; 0 never does
    #[arg(short, long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    #[arg(help_heading = "Lifecycle")]
    pub timeout: Duration,

    /// How long a worker may drain before it is killed
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = parse_duration)]
    #[arg(help_heading = "Lifecycle")]
    pub graceful_timeout: Duration,

    /// Drain at the first INT, as at TERM, and stop at once only at a second
    #[arg(long, help_heading = "Lifecycle")]
    pub drain_on_int: bool,

    /// Give up on a generation that is not ready after this long; 0 never does
    #[arg(long, value_name = "TIME", default_value = "5m", value_parser = parse_duration)]
    #[arg(help_heading = "Lifecycle")]
    pub load_timeout: Duration,

    /// Recycle a worker after this many requests; 0 never does
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Lifecycle")]
    pub max_requests: u64,

    /// Add up to this many, at random, so that workers do not all recycle at once
    #[arg(long, value_name = "N", default_value_t = 0, help_heading = "Lifecycle")]
    pub max_requests_jitter: u64,

    /// Recycle a worker that holds more private memory than this; 0 never does
    #[arg(long, value_name = "SIZE", default_value = "0", value_parser = parse_bytes)]
    #[arg(help_heading = "Lifecycle")]
    pub max_private_memory: u64,

    /// Fork the workers anew from one that has served, so that they share what it has imported and
    /// cached: auto, off, or N[,N...] to do so after N requests, then after the next N
    #[arg(long, value_name = "WHEN", default_value = "off", help_heading = "Lifecycle")]
    pub refork_after: ReforkAfter,

    /// How a worker leaves
    #[arg(long, value_name = "HOW", value_enum, default_value_t, help_heading = "Lifecycle")]
    pub exit: Exit,

    /// Reload whenever the app's code or its settings change; for development
    #[arg(long, help_heading = "Lifecycle")]
    pub reload: bool,

    /// With --reload, also watch this file, pattern, or folder of Python files; repeatable
    #[arg(long, value_name = "PATH", help_heading = "Lifecycle")]
    pub reload_extra_file: Vec<PathBuf>,

    /// With --reload, do not watch the files and folders that match this; repeatable
    #[arg(long, value_name = "PATTERN", help_heading = "Lifecycle", value_parser = pattern)]
    pub reload_ignore: Vec<String>,

    /// How log lines are written
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t, help_heading = "Logs")]
    pub log_format: LogFormat,

    /// The least that is logged
    #[arg(long, value_name = "LEVEL", value_enum, default_value_t, help_heading = "Logs")]
    #[arg(ignore_case = true)]
    pub log_level: LogLevel,

    /// Append the log to this file; - is stderr [default: -]
    #[arg(long, alias = "error-logfile", value_name = "FILE", help_heading = "Logs")]
    pub log_file: Option<PathBuf>,

    /// Append a line for each request to this file; - is stdout
    #[arg(long, alias = "access-log", value_name = "FILE", help_heading = "Logs")]
    pub access_logfile: Option<PathBuf>,

    /// Lay those lines out as gunicorn would, such as '%(h)s "%(r)s" %(s)s %(M)sms'
    #[arg(long, value_name = "TEMPLATE", help_heading = "Logs")]
    pub access_logformat: Option<AccessTemplate>,

    /// The certificates for TLS, if any.
    #[command(flatten)]
    pub tls: TlsFiles,

    /// What a worker expects before a request, and adds to a response.
    #[command(flatten)]
    pub http: HttpOptions,

    /// What a worker refuses.
    #[command(flatten)]
    pub limits: Limits,

    #[doc(hidden)]
    #[arg(skip)]
    pub derived: Derived,
}

/// What the command line works out, where the user has no flag to give.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Derived {
    /// The files and folders that the app comes from, if it is not the program itself.
    pub sources: Vec<PathBuf>,
    /// Warnings about the configuration, each with its help.
    pub warnings: Vec<(String, String)>,
    /// The mode that was asked for, if the program has modes.
    pub mode: Option<crate::mode::Mode>,
}

/// How a worker leaves once it has drained.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Exit {
    /// Flush, then `_exit`
    #[default]
    Quick,
    /// Free the app first, which copies the heap that it walks
    Teardown,
}

impl Default for Settings {
    fn default() -> Self {
        use clap::{Args, Command, FromArgMatches};
        let no_flags = Self::augment_args(Command::new("settings")).get_matches_from([""]);
        Self::from_arg_matches(&no_flags).expect("no setting is required")
    }
}

impl Settings {
    /// `workers`, or its default. A memory limit may lower the default once the app has loaded.
    pub fn worker_count(&self) -> u32 {
        let default = || cpus().min(self.max_workers.unwrap_or(MAX_WORKERS));
        self.workers.unwrap_or_else(default).clamp(1, MAX_WORKERS)
    }

    /// `max_workers`, or the number of workers if there are none on demand.
    pub fn most_workers(&self) -> u32 {
        self.max_workers.unwrap_or_else(|| self.worker_count())
    }

    /// `bind`, or its default.
    pub fn binds(&self) -> Vec<Bind> {
        if self.bind.is_empty() { vec![Bind::default()] } else { self.bind.clone() }
    }
}

/// The standard library reads the cgroup's CPU limit and the affinity mask.
pub(crate) fn cpus() -> u32 {
    std::thread::available_parallelism().map_or(1, |cpus| cpus.get() as u32)
}

/// With no time at all, a worker would be sent away before it had started.
fn idle_timeout(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        time if time < Duration::from_millis(100) => Err("give 100ms or more".into()),
        time => Ok(time),
    }
}

fn pattern(text: &str) -> Result<String, glob::PatternError> {
    glob::Pattern::new(text).map(|_| text.into())
}

fn octal_mode(text: &str) -> Result<u32, &'static str> {
    u32::from_str_radix(text, 8).ok().filter(|&mode| mode <= 0o777).ok_or("give a mode such as 660")
}
