//! The flags that only an ASGI app takes. The host that uses them is in the Python package.

use std::time::Duration;

use clap::{ArgAction, ValueEnum};
use coldfork_format::doubts::{self, Doubt};
use coldfork_format::units::{parse_bytes, parse_duration};

/// How to run an ASGI app.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "asgi")]
#[command(about = None, long_about = None, next_help_heading = "ASGI apps")]
#[non_exhaustive]
pub struct Options {
    /// How the app is called; auto tells from its signature
    #[arg(long, value_name = "KIND", value_enum, default_value_t = Interface::Auto)]
    pub interface: Interface,

    /// The event loop: auto (uvloop where it is installed), asyncio, uvloop, zuvloop, none (the
    /// policy's), or the MODULE:FUNCTION that makes one
    #[arg(long = "loop", id = "loop", value_name = "LOOP", default_value = "auto")]
    #[arg(value_parser = event_loop)]
    pub event_loop: String,

    /// Where the app's startup and shutdown run
    #[arg(long, value_name = "WHERE", value_enum, default_value_t = Lifespan::Auto)]
    pub lifespan: Lifespan,

    /// The path that a proxy serves the app under, and strips from each request
    #[arg(long, value_name = "PATH", value_parser = root_path)]
    pub root_path: Option<String>,

    /// Give the app a request for a WebSocket as plain HTTP
    #[arg(long)]
    pub no_websockets: bool,

    /// The largest WebSocket message, also once inflated; past it, close code 1009
    #[arg(long, value_name = "SIZE", default_value = "16MiB", value_parser = message_size)]
    pub ws_max_size: u64,

    /// Ping a WebSocket's client after this much silence; 0 never does
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = parse_duration)]
    pub ws_ping_interval: Duration,

    /// How long the client has to answer a ping; 0 is for ever
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = parse_duration)]
    pub ws_ping_timeout: Duration,

    /// Compress WebSocket messages for the clients that offer to
    #[arg(long, value_name = "BOOL", default_value_t = true, action = ArgAction::Set)]
    #[arg(value_parser = clap::builder::BoolishValueParser::new())]
    pub ws_per_message_deflate: bool,
}

impl Options {
    /// The sizes and times that can hardly be meant.
    pub fn doubts(&self) -> impl Iterator<Item = Doubt> + use<> {
        let most = Duration::from_secs(900);
        let doubts = [
            doubts::size("ws-max-size", self.ws_max_size, 513, "KiB"),
            doubts::time("ws-ping-interval", self.ws_ping_interval, most),
            doubts::time("ws-ping-timeout", self.ws_ping_timeout, most),
        ];
        doubts.into_iter().flatten()
    }
}

/// The convention by which an app is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Interface {
    /// ASGI if the app is async or takes three arguments, and otherwise WSGI
    Auto,
    /// app(environ, start_response)
    Wsgi,
    /// The same, with a greenlet of gevent's for each request
    Gevent,
    /// await app(scope, receive, send)
    #[value(alias = "asgi3")]
    Asgi,
    /// await app(scope)(receive, send)
    Asgi2,
}

/// Where ASGI's lifespan protocol runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Lifespan {
    /// In each worker, if the app supports it
    Auto,
    /// In each worker, and the app must support it
    On,
    /// Nowhere
    Off,
    /// Once, in the master, so that workers share what the startup loads
    Master,
}

fn event_loop(text: &str) -> Result<String, &'static str> {
    let is_known = ["auto", "asyncio", "uvloop", "zuvloop", "none"].contains(&text);
    let forms = "give auto, asyncio, uvloop, zuvloop, none or MODULE:FUNCTION";
    (is_known || text.contains(':')).then(|| text.into()).ok_or(forms)
}

fn root_path(text: &str) -> Result<String, &'static str> {
    let is_path = text.is_empty() || (text.starts_with('/') && !text.contains(['?', '#']));
    is_path.then(|| text.trim_end_matches('/').into()).ok_or("give a path like /api")
}

fn message_size(text: &str) -> Result<u64, String> {
    match parse_bytes(text).map_err(|error| error.to_string())? {
        // A control frame may hold 125 bytes.
        size @ 125..=0x4000_0000 => Ok(size),
        _ => Err("give a size from 125 bytes to 1GiB".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_path_starts_with_a_slash_and_ends_without_one() {
        assert_eq!(root_path("/api/").unwrap(), "/api");
        assert_eq!(root_path("/").unwrap(), "");
        assert!(root_path("api").is_err() && root_path("/api?v=1").is_err());
    }
}
