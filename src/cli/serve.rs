//! `coldfork serve`.

use clap::{ArgAction, ArgMatches};
use coldfork_catalog as catalog;
use coldfork_config::{self as config, python};

use coldfork_master::{Mode, Settings};

const EXAMPLES: &str = "\
Each flag is also a COLDFORK_* variable and a key in the --config file, in that order of priority.
gunicorn's flags and GUNICORN_CMD_ARGS work too, as do uvicorn's flags and UVICORN_* variables.

Signals: HUP reloads, TERM drains, INT and QUIT stop now, TTIN and TTOU add and remove a worker,
USR1 reopens the logs.

Examples:
  coldfork serve --data wordnet.jsonl -w 4 --admin 127.0.0.1:9000
  coldfork serve mysite.wsgi:application -w 8 -b :8000 --warm-up /login/
  coldfork serve mysite.wsgi:application -c gunicorn.conf.py
  coldfork serve --config coldfork.toml --check-config";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES, version, disable_version_flag = true)]
pub(super) struct Args {
    /// What the master does with its heap before it forks
    #[arg(long, value_enum, default_value_t)]
    mode: Mode,
    /// Print version
    #[arg(short, long, action = ArgAction::Version)]
    version: (),
    #[command(flatten)]
    config: config::Args,
    #[command(flatten)]
    python: python::Options,
    #[command(flatten)]
    catalog: catalog::Options,
    #[command(flatten)]
    settings: Settings,
}

impl Args {
    /// Fills in what follows from the flags, and from where they came.
    fn complete(&mut self, resolved: config::Resolved) {
        let Self { python, settings, .. } = self;
        settings.derived.warnings = resolved.warnings;
        settings.derived.warnings.extend(python.asgi.doubts());
        settings.derived.sources.extend(resolved.file);
        let Some(app) = &mut python.app else {
            return settings.derived.sources.extend(std::env::current_exe());
        };
        settings.name.get_or_insert_with(|| app.clone());
        if resolved.is_factory && !app.ends_with(')') {
            *app += "()";
        }
        if resolved.names_folders {
            return settings.derived.sources.append(&mut settings.reload_extra_file);
        }
        let home = python.chdir.clone().unwrap_or(".".into());
        settings.derived.sources.extend(python.pythonpath.iter().map(|folder| home.join(folder)));
        settings.derived.sources.push(home);
    }
}

pub(super) fn run(
    mut args: Args,
    matches: &ArgMatches,
    resolved: config::Resolved,
    host: Option<python::Host>,
) -> anyhow::Result<()> {
    let is_python = args.python.app.is_some() || resolved.is_gunicorn;
    if args.python.app.is_none() && (resolved.is_factory || is_python) && !resolved.is_partial {
        anyhow::bail!(
            "no app is named\nhelp: give it as MODULE:APP, or as wsgi_app in gunicorn's file"
        );
    }
    args.complete(resolved);
    match (&args.python.app, config::forwarded::<catalog::Options>(matches).first()) {
        (None, _) => args.catalog.check()?,
        (Some(_), None) => {}
        (Some(app), Some(flag)) => anyhow::bail!(
            "{} is for the demo catalog, not for the app {app}\nhelp: leave out one of the two",
            flag.display()
        ),
    }
    args.settings.derived.mode = Some(args.mode);
    if args.config.check_config {
        return config::print::<Args>(matches, &args.settings);
    }
    if !is_python {
        return catalog::serve(&args.catalog, args.mode, args.settings);
    }
    python::host_or_advice(host)?(&args.python, args.mode, args.settings)
}
