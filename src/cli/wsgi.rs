//! The flags of a WSGI app. The host that uses them is in the Python package.

use crate::{Mode, Settings};

/// Serves a WSGI app.
pub type Host = fn(&Options, Mode, Settings) -> anyhow::Result<()>;

/// Which app to serve, and how.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "wsgi")]
#[command(about = None, long_about = None)]
pub struct Options {
    /// A WSGI app, as module:app or module:factory() [default: the demo catalog]
    #[arg(value_name = "MODULE:APP")]
    pub app: Option<String>,
}

pub(super) fn host_or_advice(host: Option<Host>) -> anyhow::Result<Host> {
    host.ok_or_else(|| anyhow::anyhow!("this coldfork has no Python\nhelp: pip install ./python"))
}
