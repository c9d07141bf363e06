//! The flags of a Python app. The host that uses them is in the Python package.

pub mod asgi;

use std::path::PathBuf;

use anyhow::Context;
use coldfork_master::{Mode, Settings};
pub use coldfork_worker::Proxies;
use coldfork_worker::http::Uri;

pub(crate) const MOST_GREENLETS: i64 = 1_000_000;

/// Serves a Python app.
pub type Host = fn(&Options, Mode, Settings) -> anyhow::Result<()>;

/// Which app to serve, and how.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "python")]
#[command(about = None, long_about = None, next_help_heading = "Python apps")]
pub struct Options {
    /// A WSGI or ASGI app, as module:app or module:factory() [default: the demo catalog]
    #[arg(value_name = "MODULE:APP", help_heading = None)]
    pub app: Option<String>,

    /// Request this path, or whole URL, in the master before the freeze. Repeatable
    #[arg(long, value_name = "PATH", value_parser = warm_up_target)]
    pub warm_up: Vec<Uri>,

    /// Threads that run the app, in each worker
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: u16,

    /// Requests that each worker runs at once, with --interface gevent
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=MOST_GREENLETS))]
    pub greenlets: u32,

    /// Let a WSGI request outlast --timeout, which then ends only a worker whose GIL is stuck
    #[arg(long)]
    pub long_requests: bool,

    /// Enter this directory before the import
    #[arg(long, value_name = "DIR")]
    pub chdir: Option<PathBuf>,

    /// Look for modules in these directories first
    #[arg(long, value_name = "DIR,...", value_delimiter = ',')]
    pub pythonpath: Vec<PathBuf>,

    /// Set a variable before the import. SCRIPT_NAME mounts the app under a path. Repeatable
    #[arg(short, long, value_name = "NAME=VALUE", value_parser = variable)]
    pub env: Vec<(String, String)>,

    /// The proxies that may say that a request came by HTTPS: addresses, networks or *
    #[arg(long, value_name = "IP,...", default_value = "127.0.0.1,::1")]
    pub forwarded_allow_ips: Proxies,

    /// The headers with _ in their names that those proxies may send, such as SCRIPT_NAME; or *
    #[arg(long, value_name = "NAME,...")]
    pub forwarder_headers: Option<String>,

    /// Call this in the master before each fork, with no arguments
    #[arg(long, value_name = "MODULE:FUNCTION")]
    pub pre_fork: Option<String>,

    /// Call this in each new worker, with its coldfork.Worker
    #[arg(long, value_name = "MODULE:FUNCTION")]
    pub post_fork: Option<String>,

    /// Call this in each worker that has drained, with its coldfork.Worker
    #[arg(long, value_name = "MODULE:FUNCTION")]
    pub worker_exit: Option<String>,

    /// Share all of the import, and leave its threads in the master, as gunicorn does
    #[arg(long, overrides_with = "no_preload")]
    pub preload: bool,

    /// Import the app in each worker, which then shares none of it. For what cannot be forked
    #[arg(long, overrides_with = "preload")]
    pub no_preload: bool,

    /// What only an ASGI app takes.
    #[command(flatten)]
    pub asgi: asgi::Options,
}

impl Options {
    /// Whether each request has a greenlet, and not one of the `threads`.
    pub fn is_on_gevent(&self) -> bool {
        self.asgi.interface == asgi::Interface::Gevent
    }
}

fn warm_up_target(text: &str) -> Result<Uri, &'static str> {
    const AS_A_BROWSER: &percent_encoding::AsciiSet =
        &percent_encoding::CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
    let target = percent_encoding::utf8_percent_encode(text, AS_A_BROWSER).to_string();
    (target.parse::<Uri>().ok())
        .filter(|uri| text.starts_with('/') || matches!(uri.scheme_str(), Some("http" | "https")))
        .ok_or("give a path like /login/, or a URL like https://example.com/login/")
}

fn variable(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').filter(|(name, _)| !name.is_empty());
    pair.map(|(name, value)| (name.into(), value.into())).ok_or("write it as NAME=VALUE")
}

/// The host, if this is the Python package's `coldfork`.
pub fn host_or_advice(host: Option<Host>) -> anyhow::Result<Host> {
    host.context(
        "this coldfork was built without Python, so it cannot serve a Python app\n\
         help: in the app's environment, run `pip install ./python` from a checkout of coldfork, \
         and use the `coldfork` that it installs",
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warm_up_target_is_a_path_or_a_url() {
        assert_eq!(warm_up_target("/é?q=a b").unwrap(), "/%C3%A9?q=a%20b");
        assert_eq!(warm_up_target("https://example.com/a").unwrap().host(), Some("example.com"));
        assert!(warm_up_target("login").is_err());
    }
}
