//! How much a worker takes from a client, and how long it waits.

use std::time::Duration;

use clap::value_parser;
use coldfork_format::units::{parse_bytes, parse_duration};
use http::StatusCode;
use serde::{Deserialize, Serialize};

/// What a worker refuses. Each field is a flag of the same name.
#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "Limits", about = None, long_about = None)]
#[non_exhaustive]
pub struct Limits {
    /// The longest request target, path and query; past it, 414
    #[arg(long, value_name = "SIZE", default_value = "8KiB", value_parser = uri_size)]
    pub max_uri_size: u64,

    /// The largest request head, in all; past it, 431
    #[arg(long, value_name = "SIZE", default_value = "32KiB", value_parser = header_size)]
    pub max_header_size: u64,

    /// The most header fields in a request; past it, 431
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = value_parser!(u16).range(1..=10_000))]
    pub max_headers: u16,

    /// The largest request body; past it, 413
    #[arg(long, value_name = "SIZE", default_value = "64MiB", value_parser = parse_bytes)]
    pub max_body_size: u64,

    /// The most connections per worker; when every worker is full, 503
    #[arg(long, value_name = "N", default_value_t = 4096)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    pub max_connections: u32,

    /// The time to send a whole request head, with any TLS handshake; past it, 408
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = wait)]
    pub header_timeout: Duration,

    /// The longest silence within a request body; past it, 408
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = wait)]
    pub body_timeout: Duration,

    /// The longest that a client may read nothing of a response
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = wait)]
    pub write_timeout: Duration,

    /// How long an idle connection stays open; 0 closes it after each response
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    pub keep_alive: Duration,

    /// Close a connection after a response once it is this old, less up to a tenth; 0 never does
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = parse_duration)]
    pub max_connection_age: Duration,

    /// How long a worker that is told to drain first goes on accepting, with no keep-alive
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = parse_duration)]
    #[arg(help_heading = "Lifecycle")]
    pub drain_delay: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        use clap::{Args, Command, FromArgMatches};
        let no_flags = Self::augment_args(Command::new("limits")).get_matches_from([""]);
        Self::from_arg_matches(&no_flags).expect("every limit has a default")
    }
}

/// hyper takes no target of 64 KiB or more.
fn uri_size(text: &str) -> Result<u64, String> {
    size_up_to(text, 63 << 10)
}

fn header_size(text: &str) -> Result<u64, String> {
    size_up_to(text, 16 << 20)
}

fn size_up_to(text: &str, most: u64) -> Result<u64, String> {
    match parse_bytes(text).map_err(|error| error.to_string())? {
        size if (64..=most).contains(&size) => Ok(size),
        _ => Err(format!("give a size from 64 bytes to {}KiB", most >> 10)),
    }
}

fn wait(text: &str) -> Result<Duration, String> {
    match parse_duration(text).map_err(|error| error.to_string())? {
        Duration::ZERO => Err("no client could meet it; give a time such as 30s".into()),
        time => Ok(time),
    }
}

/// Why a worker turned a client away.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// The request was not valid HTTP.
    Malformed,
    /// `--max-uri-size`.
    UriSize,
    /// `--max-header-size` or `--max-headers`.
    HeaderSize,
    /// `--max-body-size`.
    BodySize,
    /// `--max-connections`.
    Connections,
    /// `--header-timeout`.
    HeaderTimeout,
    /// `--body-timeout`.
    BodyTimeout,
    /// `--write-timeout`.
    WriteTimeout,
    /// `--keep-alive`.
    KeepAlive,
    /// The worker had no descriptor or memory to accept with.
    Descriptors,
    /// The TLS handshake failed, or the client sent plain HTTP in its place.
    Handshake,
    /// `--proxy-allow-from`.
    Proxy,
}

impl Refusal {
    /// Every refusal, in the order of the scoreboard's counters.
    pub const ALL: [Self; 12] = [
        Self::Malformed,
        Self::UriSize,
        Self::HeaderSize,
        Self::BodySize,
        Self::Connections,
        Self::HeaderTimeout,
        Self::BodyTimeout,
        Self::WriteTimeout,
        Self::KeepAlive,
        Self::Descriptors,
        Self::Handshake,
        Self::Proxy,
    ];

    /// Its label in the metrics.
    pub fn name(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::UriSize => "uri_size",
            Self::HeaderSize => "header_size",
            Self::BodySize => "body_size",
            Self::Connections => "connections",
            Self::HeaderTimeout => "header_timeout",
            Self::BodyTimeout => "body_timeout",
            Self::WriteTimeout => "write_timeout",
            Self::KeepAlive => "keep_alive",
            Self::Descriptors => "descriptors",
            Self::Handshake => "tls_handshake",
            Self::Proxy => "proxy",
        }
    }

    /// The status that tells a client which can still be answered.
    pub(crate) fn status(self) -> StatusCode {
        match self {
            Self::Malformed | Self::Handshake => StatusCode::BAD_REQUEST,
            Self::Proxy => StatusCode::FORBIDDEN,
            Self::UriSize => StatusCode::URI_TOO_LONG,
            Self::HeaderSize => StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            Self::BodySize => StatusCode::PAYLOAD_TOO_LARGE,
            Self::Connections | Self::Descriptors => StatusCode::SERVICE_UNAVAILABLE,
            Self::HeaderTimeout | Self::BodyTimeout | Self::WriteTimeout | Self::KeepAlive => {
                StatusCode::REQUEST_TIMEOUT
            }
        }
    }
}
