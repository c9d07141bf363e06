//! `coldfork top`.

mod admin;
mod screen;
mod view;

use std::io::{self, IsTerminal, Write};
use std::time::Duration;

use anyhow::Context;
use coldfork_format::units::parse_duration;

use self::screen::Screen;
use self::view::View;
use coldfork_master::Bind;

const EXAMPLES: &str = "\
Press q to leave. Into a pipe, it prints one frame.

Example:
  coldfork serve --admin 127.0.0.1:9000 &
  coldfork top 127.0.0.1:9000";

#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub(super) struct Args {
    /// The server's --admin address [default: $COLDFORK_ADMIN]
    #[arg(value_name = "ADDRESS", value_parser = address)]
    address: Option<Bind>,

    /// The same, spelled as for `serve`
    #[arg(long, value_name = "ADDRESS", value_parser = address)]
    #[arg(env = "COLDFORK_ADMIN", hide_env = true)]
    admin: Option<Bind>,

    /// The time between measurements
    #[arg(short = 'n', long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,

    /// Print one frame, and exit
    #[arg(long)]
    once: bool,
}

pub(super) fn run(args: Args) -> anyhow::Result<()> {
    let address = args.address.or(args.admin).context(
        "there is no address to watch\n\
         help: start the server with --admin 127.0.0.1:9000, then run `coldfork top 127.0.0.1:9000`",
    )?;
    let mut view = View::new(admin::stats(&address)?);
    if args.once || !io::stdout().is_terminal() {
        // A rate takes two measurements.
        std::thread::sleep(args.interval.min(Duration::from_millis(250)));
        view.add(admin::stats(&address));
        return Ok(writeln!(io::stdout(), "{}", view.lines(usize::MAX, usize::MAX).join("\n"))?);
    }
    let screen = Screen::take().context("cannot take over the terminal\nhelp: add --once")?;
    while screen.show_for(args.interval, |columns, rows| view.lines(columns, rows))? {
        view.add(admin::stats(&address));
    }
    Ok(())
}

/// An address copied from a browser ends in a slash.
fn address(text: &str) -> Result<Bind, String> {
    text.strip_suffix('/').unwrap_or(text).parse()
}

fn interval(text: &str) -> Result<Duration, String> {
    let allowed = Duration::from_millis(50)..=Duration::from_secs(3600);
    let time = parse_duration(text).map_err(|error| error.to_string())?;
    allowed.contains(&time).then_some(time).ok_or_else(|| "give a time from 50ms to 1h".into())
}
