//! An address to listen on, as users write it.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::os::fd::RawFd;
use std::path::PathBuf;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const DEFAULT_PORT: u16 = 8000;
const FORMS: &str = "write HOST:PORT, [IPV6]:PORT, :PORT, unix:PATH or fd://N";

/// An address to listen on. Parse one from `HOST:PORT`, `[IPV6]:PORT`, `:PORT` (every IPv4
/// address), `PORT` (loopback), `HOST` (port 8000), `unix:PATH` or `fd://N`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Bind {
    /// A TCP port.
    Tcp {
        /// An IP address, or a name that resolves to one.
        host: String,
        /// Zero lets the kernel choose.
        port: u16,
    },
    /// A unix socket.
    Unix(PathBuf),
    /// A listening socket that the supervisor inherited.
    Fd(RawFd),
}

impl Default for Bind {
    fn default() -> Self {
        Self::Tcp { host: "127.0.0.1".into(), port: DEFAULT_PORT }
    }
}

impl FromStr for Bind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some(path) = text.strip_prefix("unix:") {
            return match path.strip_prefix("//").unwrap_or(path) {
                "" => Err(format!("the path is missing; {FORMS}")),
                path => Ok(Self::Unix(path.into())),
            };
        }
        if let Some(number) = text.strip_prefix("fd://") {
            let fd = number.parse().ok().filter(|&fd| fd >= 0);
            return fd.map(Self::Fd).ok_or_else(|| format!("{number:?} is no descriptor; {FORMS}"));
        }
        let text = ["tcp://", "http://"].iter().find_map(|s| text.strip_prefix(s)).unwrap_or(text);
        let (host, port) = match text.rsplit_once(':') {
            Some(("", port)) => ("0.0.0.0", Some(port)),
            Some((host, port)) if !text.ends_with(']') => (host, Some(port)),
            _ if text.bytes().all(|byte| byte.is_ascii_digit()) => ("127.0.0.1", Some(text)),
            _ => (text, None),
        };
        let port = match port {
            Some(port) => port.parse().map_err(|_| format!("{port:?} is no port; {FORMS}"))?,
            None => DEFAULT_PORT,
        };
        let is_name = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "-._".contains(c));
        match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(ip) if ip.parse::<Ipv6Addr>().is_ok() => Ok(Self::Tcp { host: ip.into(), port }),
            None if is_name(host) => Ok(Self::Tcp { host: host.into(), port }),
            _ => Err(format!("{host:?} is no host; {FORMS}")),
        }
    }
}

impl fmt::Display for Bind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host == "unix" => write!(f, "tcp://{host}:{port}"),
            Self::Tcp { host, port } => match host.parse() {
                Ok(IpAddr::V6(_)) => write!(f, "[{host}]:{port}"),
                _ => write!(f, "{host}:{port}"),
            },
            Self::Unix(path) => write!(f, "unix:{}", path.display()),
            Self::Fd(fd) => write!(f, "fd://{fd}"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn takes_the_forms_that_gunicorn_does() {
        for (text, meaning) in [
            ("127.0.0.1:80", "127.0.0.1:80"),
            (":80", "0.0.0.0:80"),
            ("80", "127.0.0.1:80"),
            ("localhost", "localhost:8000"),
            ("tcp://localhost:0", "localhost:0"),
            ("[::1]:80", "[::1]:80"),
            ("[::]", "[::]:8000"),
            ("unix:a.sock", "unix:a.sock"),
            ("unix:///run/a.sock", "unix:/run/a.sock"),
            ("fd://3", "fd://3"),
        ] {
            assert_eq!(text.parse::<Bind>().unwrap().to_string(), meaning);
        }
    }

    #[test]
    fn refuses_the_rest_with_the_forms() {
        for text in ["", ":", "::1", "a:b", "a:65536", "[a]:1", "unix:", "fd://-1", "/run/a.sock"] {
            assert!(text.parse::<Bind>().unwrap_err().ends_with(FORMS), "{text}");
        }
    }

    #[test]
    fn whatever_parses_prints_as_itself() {
        let parts = ["unix:", "fd://", "tcp://", "[", "]", ":", "::1", "8", "é", "a.b", "/", "-"];
        let mut rng = fastrand::Rng::with_seed(7);
        for _ in 0..20_000 {
            let text: String = (0..rng.usize(..6)).map(|_| rng.choice(parts).unwrap()).collect();
            if let Ok(bind @ (Bind::Tcp { .. } | Bind::Fd(_))) = text.parse() {
                assert_eq!(bind.to_string().parse(), Ok(bind), "{text}");
            }
        }
    }
}
