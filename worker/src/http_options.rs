//! What a worker expects before a request, and what it adds to a response.

use std::str::FromStr;

use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderName, HeaderValue};
use serde::{Deserialize, Serialize};

use crate::Proxies;

/// How a worker speaks HTTP. Each field is a flag of the same name.
#[derive(Clone, Debug, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "HTTP", about = None, long_about = None)]
#[non_exhaustive]
pub struct HttpOptions {
    /// Take the client's address from a PROXY protocol header; the flag alone means auto
    #[arg(long, value_name = "VERSION", value_enum, default_value_t, ignore_case = true)]
    #[arg(num_args = 0..=1, default_missing_value = "auto")]
    pub proxy_protocol: ProxyProtocol,

    /// The peers that may send that header: addresses, networks or *
    #[arg(long, value_name = "IP,...", default_value = "127.0.0.1,::1")]
    pub proxy_allow_from: Proxies,

    /// Add this header to each of the app's responses; repeatable
    #[arg(long, value_name = "NAME:VALUE")]
    pub response_header: Vec<ResponseHeader>,

    /// Add no Date header to the app's responses
    #[arg(long)]
    pub omit_date: bool,
}

impl Default for HttpOptions {
    fn default() -> Self {
        use clap::{Args, Command, FromArgMatches};
        let no_flags = Self::augment_args(Command::new("http")).get_matches_from([""]);
        Self::from_arg_matches(&no_flags).expect("every option has a default")
    }
}

/// Which versions of HAProxy's PROXY protocol a connection may open with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[non_exhaustive]
pub enum ProxyProtocol {
    /// Neither
    #[default]
    #[value(aliases = ["false", "0", "none"])]
    Off,
    /// The line of text
    V1,
    /// The binary form
    V2,
    /// Either
    #[value(aliases = ["true", "1"])]
    Auto,
}

/// A header, written as `Name: value`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct ResponseHeader {
    pub(crate) name: HeaderName,
    pub(crate) value: HeaderValue,
}

impl FromStr for ResponseHeader {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, value) = text.split_once(':').ok_or("write it as NAME:VALUE")?;
        let name: HeaderName = name.trim().parse().map_err(|_| "that is no header's name")?;
        let value = value.trim().parse().map_err(|_| "its value has a control character")?;
        if [CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING].contains(&name) {
            return Err("that header frames a response, so the server has to choose it");
        }
        Ok(Self { name, value })
    }
}

impl TryFrom<String> for ResponseHeader {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

impl From<ResponseHeader> for String {
    fn from(ResponseHeader { name, value }: ResponseHeader) -> Self {
        format!("{name}: {}", String::from_utf8_lossy(value.as_bytes()))
    }
}
