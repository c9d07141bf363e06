//! `coldfork serve`.

use clap::ArgMatches;
use coldfork_catalog as catalog;

use super::wsgi;
use crate::{Mode, Settings, config};

const EXAMPLES: &str = "\
Each flag is also a COLDFORK_* variable and a key in the --config file, in that order of priority.

Signals: HUP reloads, TERM drains, INT and QUIT stop now, TTIN and TTOU add and remove a worker,
USR1 reopens the logs.

Examples:
  coldfork serve --data wordnet.jsonl -w 4 --admin 127.0.0.1:9000
  coldfork serve mysite.wsgi:application -w 8 -b :8000 --warm-up /login/
  coldfork serve --config coldfork.toml --check-config";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// What the master does with its heap before it forks
    #[arg(long, value_enum, default_value_t)]
    mode: Mode,
    #[command(flatten)]
    config: config::Args,
    #[command(flatten)]
    wsgi: wsgi::Options,
    #[command(flatten)]
    catalog: catalog::Options,
    #[command(flatten)]
    settings: Settings,
}

pub(super) fn run(
    args: Args,
    matches: &ArgMatches,
    host: Option<wsgi::Host>,
) -> anyhow::Result<()> {
    match (&args.wsgi.app, config::forwarded::<catalog::Options>(matches).first()) {
        (None, _) => args.catalog.check()?,
        (Some(_), None) => {}
        (Some(app), Some(flag)) => anyhow::bail!(
            "{} is for the demo catalog, not for the app {app}\nhelp: leave out one of the two",
            flag.display()
        ),
    }
    if args.config.check_config {
        return config::print::<Args>(matches, &args.settings);
    }
    if args.wsgi.app.is_none() {
        return catalog::serve(&args.catalog, args.mode, args.settings);
    }
    wsgi::host_or_advice(host)?(&args.wsgi, args.mode, args.settings)
}
