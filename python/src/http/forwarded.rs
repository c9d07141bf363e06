//! What trusted proxies say of a request's client and scheme.
//!
//! A WSGI app has it read by gunicorn's rules, and an ASGI app by uvicorn's.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use coldfork::Peer;
use coldfork_config::python::Proxies;
use http::{HeaderMap, HeaderName};

static FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub(crate) struct Trust {
    proxies: Proxies,
    /// `*`, which also covers what has no IP address, such as a unix socket's client.
    everyone: bool,
}

#[derive(Default)]
pub(crate) struct Forwarded<'a> {
    /// The host, which need not be an address, and the port or zero.
    pub(crate) client: Option<(&'a str, u16)>,
    pub(crate) secure: Option<bool>,
}

impl Trust {
    pub(crate) fn new(proxies: Proxies) -> Self {
        let unspecified = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
        let everyone = unspecified.into_iter().all(|address| proxies.contains(address));
        Self { proxies, everyone }
    }

    fn trusts(&self, address: Option<IpAddr>) -> bool {
        self.everyone || address.is_some_and(|address| self.proxies.contains(address))
    }

    /// By gunicorn's rule, which trusts every client of a unix socket.
    pub(crate) fn is_proxy(&self, peer: &Peer) -> bool {
        peer.sender().is_none_or(|sender| self.trusts(Some(sender.ip())))
    }

    pub(crate) fn read_as_uvicorn<'a>(&self, peer: &Peer, headers: &'a HeaderMap) -> Forwarded<'a> {
        if !self.trusts(peer.sender().map(|sender| sender.ip())) {
            return Forwarded::default();
        }
        let proto = headers.get_all(&PROTO).iter().next_back();
        let secure = proto.and_then(|proto| match proto.as_bytes() {
            b"https" | b"wss" => Some(true),
            b"http" | b"ws" => Some(false),
            _ => None,
        });
        // A proxy that names its client in the PROXY protocol may pass that one's headers on unread.
        if !self.trusts(peer.remote.map(|remote| remote.ip())) {
            return Forwarded { client: None, secure };
        }
        // Each proxy appends the address that it saw, so the last one that is no proxy is the
        // client. Anything before that, the client wrote itself.
        let hops = || {
            let values = headers.get_all(&FOR).iter();
            values.flat_map(|value| value.as_bytes().split(|&byte| byte == b',')).map(host_and_port)
        };
        let client = hops().rfind(|(host, _)| !self.trusts(host.parse().ok()));
        let client = client.or_else(|| hops().next()).filter(|(host, _)| !host.is_empty());
        Forwarded { client, secure }
    }
}

/// Whether a header says that the client came by HTTPS, if it is one of gunicorn's three.
pub(crate) fn says_https(name: &str, value: &[u8]) -> Option<bool> {
    let secure: &[u8] = match name {
        "x-forwarded-proto" => b"https",
        "x-forwarded-protocol" => b"ssl",
        "x-forwarded-ssl" => b"on",
        _ => return None,
    };
    Some(value.eq_ignore_ascii_case(secure))
}

fn host_and_port(hop: &[u8]) -> (&str, u16) {
    let hop = std::str::from_utf8(hop).unwrap_or_default().trim();
    let parsed = match hop.strip_prefix('[').map(|rest| rest.split_once(']')) {
        Some(Some((host, ""))) => Some((host, 0)),
        Some(Some((host, rest))) => {
            rest.strip_prefix(':').map(|port| (host, port.parse().unwrap_or(0)))
        }
        Some(None) => None,
        // A bare IPv6 address has more colons, and so no port.
        None => hop.split_once(':').and_then(|(host, port)| Some((host, port.parse().ok()?))),
    };
    parsed.unwrap_or((hop, 0))
}
