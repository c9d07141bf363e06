//! Building the `environ` of a request.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::IntoRawFd;
use std::os::unix::ffi::OsStringExt;

use coldfork::{Peer, Proxied, RawTarget, Scheme};
use coldfork_config::python::Options;
use http::header::{self, HeaderMap, HeaderName};
use http::request::Parts;
use http::uri::Authority;
use http::{Method, Version};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyString};
use rustc_hash::FxHashMap;

use super::upload::{Memory, Upload};
use crate::http::forwarded::{Trust, says_https};
use crate::http::room::Room;

/// Clients choose header names, so the keys that are remembered are limited, in number and length.
const MOST_KEYS: usize = 256;
const LONGEST_KEY: usize = 64;

/// What is the same for every request to an app.
pub(super) struct Constants {
    /// Has every key that all requests have, with the commonest value. Copying a dict takes one
    /// `memcpy`, and setting a key that it has already never grows it.
    template: Py<PyDict>,
    bytes_io: Py<PyAny>,
    script_name: Vec<u8>,
    trust: Trust,
    /// The names with `_` that a trusted proxy may send, in lower case.
    forwarder_headers: Vec<String>,
}

impl Constants {
    pub(super) fn new(
        file_wrapper: &Bound<'_, PyAny>,
        errors: &Bound<'_, PyAny>,
        options: &Options,
    ) -> PyResult<Self> {
        let py = file_wrapper.py();
        let script_name =
            script_name(std::env::var_os("SCRIPT_NAME").unwrap_or_default().into_vec());

        let template = PyDict::new(py);
        let key = |name| PyString::intern(py, name);
        for (name, value) in [
            ("REQUEST_METHOD", "GET"),
            ("PATH_INFO", ""),
            ("QUERY_STRING", ""),
            ("RAW_URI", ""),
            ("SERVER_NAME", "localhost"),
            ("SERVER_PORT", "80"),
            ("SERVER_PROTOCOL", "HTTP/1.1"),
            ("SERVER_SOFTWARE", concat!("coldfork/", env!("CARGO_PKG_VERSION"))),
            ("REMOTE_ADDR", ""),
            ("wsgi.url_scheme", "http"),
            ("wsgi.input", ""),
        ] {
            template.set_item(key(name), value)?;
        }
        for (name, value) in [
            ("wsgi.multithread", options.threads > 1 || options.is_on_gevent()),
            ("wsgi.multiprocess", true),
            ("wsgi.run_once", false),
            ("wsgi.input_terminated", true),
        ] {
            template.set_item(key(name), value)?;
        }
        template.set_item(key("SCRIPT_NAME"), latin1(py, &script_name))?;
        template.set_item(key("wsgi.version"), (1, 0))?;
        template.set_item(key("wsgi.errors"), errors)?;
        template.set_item(key("wsgi.file_wrapper"), file_wrapper)?;
        let bytes_io = py.import("io")?.getattr("BytesIO")?.unbind();
        let trust = Trust::new(options.forwarded_allow_ips.clone());
        let names = options.forwarder_headers.iter().flat_map(|names| names.split(','));
        let forwarder_headers = names.map(|name| name.trim().to_ascii_lowercase()).collect();
        Ok(Self { template: template.unbind(), bytes_io, script_name, trust, forwarder_headers })
    }

    /// Whether `peer` may send a header of this `name`, which has a `_`.
    fn lets_through(&self, name: &str, peer: &Peer) -> bool {
        self.forwarder_headers.iter().any(|it| it == name || it == "*") && self.trust.is_proxy(peer)
    }

    /// The `SCRIPT_NAME` that a proxy has sent for this request.
    fn forwarded_script_name(&self, headers: &HeaderMap, peer: &Peer) -> Option<Vec<u8>> {
        const NAME: &str = "script_name";
        let value = self.lets_through(NAME, peer).then(|| headers.get(NAME))??;
        Some(script_name(value.as_bytes().into()))
    }
}

/// `prefix` with a slash at its start, and none at its end.
fn script_name(mut prefix: Vec<u8>) -> Vec<u8> {
    while prefix.pop_if(|last| *last == b'/').is_some() {}
    if prefix.first().is_some_and(|first| *first != b'/') {
        prefix.insert(0, b'/');
    }
    prefix
}

/// What follows `script_name`. A path that does not start with it has lost it at a proxy.
fn path_info<'a>(path: &'a [u8], script_name: &[u8]) -> &'a [u8] {
    match path.strip_prefix(script_name) {
        Some(rest @ ([] | [b'/', ..])) => rest,
        _ if path == b"*" => b"",
        _ => path,
    }
}

/// Makes environs on one thread, and remembers the strings that recur.
pub(super) struct Builder<'a, 'py> {
    constants: &'a Constants,
    /// The template with the last request's two addresses filled in.
    template: Bound<'py, PyDict>,
    addresses: (Option<SocketAddr>, Option<IpAddr>),
    keys: FxHashMap<HeaderName, Bound<'py, PyString>>,
}

pub(super) struct Environ<'py> {
    pub(super) dict: Bound<'py, PyDict>,
    /// `RAW_URI`, for the log.
    pub(super) target: Bound<'py, PyString>,
    /// The upload's file, to be closed after the response.
    pub(super) spool: Option<Bound<'py, PyAny>>,
    pub(super) room: Option<Room>,
}

impl<'a, 'py> Builder<'a, 'py> {
    pub(super) fn new(py: Python<'py>, constants: &'a Constants) -> Self {
        let template = constants.template.bind(py).clone();
        Self { constants, template, addresses: (None, None), keys: FxHashMap::default() }
    }

    /// For requests that the master makes up. Apps parse the client's address, so there is one.
    pub(super) fn for_warm_up(py: Python<'py>, constants: &'a Constants) -> PyResult<Self> {
        let template = constants.template.bind(py).copy()?;
        template.set_item(intern!(py, "REMOTE_ADDR"), "127.0.0.1")?;
        Ok(Self { template, ..Self::new(py, constants) })
    }

    /// Leaves `request` without headers.
    pub(super) fn build(
        &mut self,
        request: &mut Parts,
        peer: &Peer,
        upload: Upload,
    ) -> PyResult<Environ<'py>> {
        let py = self.template.py();
        let dict = self.addressed(peer)?;
        let target = self.add_request_line(&dict, request, peer)?;

        if peer.local.is_none() || request.uri.authority().is_some() {
            add_host(&dict, request.uri.authority(), &mut request.headers, peer)?;
        }
        let seen = self.add_headers(&dict, &mut request.headers, peer)?;
        // A chunked body has a length too by now, and Django reads none without one.
        let length = upload.len();
        if seen.has_body || length > 0 {
            let length = PyString::new(py, itoa::Buffer::new().format(length));
            dict.set_item(intern!(py, "CONTENT_LENGTH"), length)?;
        }
        let claim = seen.says_https.filter(|_| self.constants.trust.is_proxy(peer));
        if claim.unwrap_or(peer.scheme == Scheme::Https) {
            dict.set_item(intern!(py, "wsgi.url_scheme"), intern!(py, "https"))?;
            if peer.local.is_none() && dict.as_any().get_item("SERVER_PORT")?.eq("80")? {
                dict.set_item(intern!(py, "SERVER_PORT"), "443")?;
            }
        }

        let bytes_io = self.constants.bytes_io.bind(py);
        let (mut spool, mut room) = (None, None);
        let input = match upload {
            Upload::Memory(_) if length == 0 => bytes_io.call0()?,
            Upload::Memory(Memory::Small(body)) => bytes_io.call1((PyBytes::new(py, &body),))?,
            Upload::Memory(Memory::Large(share)) => {
                let (body, taken) = share.into_python(py);
                room = Some(taken);
                bytes_io.call1((body,))?
            }
            Upload::Disk(file, _) => {
                let file = py.import("io")?.call_method1("open", (file.into_raw_fd(), "rb"))?;
                spool.insert(file).clone()
            }
        };
        dict.set_item(intern!(py, "wsgi.input"), &input)?;
        Ok(Environ { dict, target, spool, room })
    }

    /// A new dict, with the two ends of the connection.
    fn addressed(&mut self, peer: &Peer) -> PyResult<Bound<'py, PyDict>> {
        let py = self.template.py();
        let text = |address: IpAddr| address.to_canonical().to_string();
        let addresses = (peer.local, peer.remote.map(|remote| remote.ip()));
        if addresses != self.addresses {
            let template = self.constants.template.bind(py).copy()?;
            if let (Some(local), Some(remote)) = addresses {
                template.set_item(intern!(py, "SERVER_NAME"), text(local.ip()))?;
                template.set_item(intern!(py, "SERVER_PORT"), local.port().to_string())?;
                template.set_item(intern!(py, "REMOTE_ADDR"), text(remote))?;
            }
            (self.template, self.addresses) = (template, addresses);
        }
        let dict = self.template.copy()?;
        if let Some(remote) = peer.remote {
            dict.set_item(intern!(py, "REMOTE_PORT"), itoa::Buffer::new().format(remote.port()))?;
        }
        if let (Some(Proxied { destination, .. }), Some(remote)) = (peer.proxied, peer.remote) {
            dict.set_item("REMOTE_ADDR", text(remote.ip()))?;
            dict.set_item("PROXY_PROTOCOL", if remote.is_ipv4() { "TCP4" } else { "TCP6" })?;
            dict.set_item("PROXY_ADDR", text(destination.ip()))?;
            dict.set_item("PROXY_PORT", destination.port().to_string())?;
        }
        Ok(dict)
    }

    fn add_request_line(
        &self,
        dict: &Bound<'py, PyDict>,
        request: &Parts,
        peer: &Peer,
    ) -> PyResult<Bound<'py, PyString>> {
        let (py, uri) = (dict.py(), &request.uri);
        if request.method != Method::GET {
            dict.set_item(intern!(py, "REQUEST_METHOD"), request.method.as_str())?;
        }
        if request.version != Version::HTTP_11 {
            let old = request.version == Version::HTTP_10;
            let protocol = if old { intern!(py, "HTTP/1.0") } else { intern!(py, "HTTP/2") };
            dict.set_item(intern!(py, "SERVER_PROTOCOL"), protocol)?;
        }
        let (raw, query) = match request.extensions.get::<RawTarget>() {
            Some(raw) => (raw.as_bytes(), raw.query()),
            None => {
                let raw = uri.path_and_query().map_or("", |target| target.as_str());
                (raw.as_bytes(), uri.query().map(str::as_bytes))
            }
        };
        let target = latin1(py, raw);
        dict.set_item(intern!(py, "RAW_URI"), &target)?;

        let path = Cow::from(percent_encoding::percent_decode_str(uri.path()));
        let forwarded = self.constants.forwarded_script_name(&request.headers, peer);
        if let Some(script_name) = &forwarded {
            dict.set_item(intern!(py, "SCRIPT_NAME"), latin1(py, script_name))?;
        }
        let path = path_info(&path, forwarded.as_ref().unwrap_or(&self.constants.script_name));
        let path = if path == raw { target.clone() } else { latin1(py, path) };
        dict.set_item(intern!(py, "PATH_INFO"), path)?;
        if let Some(query) = query {
            dict.set_item(intern!(py, "QUERY_STRING"), latin1(py, query))?;
        }
        Ok(target)
    }

    fn add_headers(
        &mut self,
        dict: &Bound<'py, PyDict>,
        headers: &mut HeaderMap,
        peer: &Peer,
    ) -> PyResult<Seen> {
        let mut seen = Seen::default();
        // A name comes with the first of its values only.
        let mut headers = headers.drain().peekable();
        while let Some((Some(name), first)) = headers.next() {
            let mut value = Cow::from(first.as_bytes());
            while let Some((_, next)) = headers.next_if(|(name, _)| name.is_none()) {
                let separator: &[u8] = if name == header::COOKIE { b"; " } else { b"," };
                value.to_mut().extend(separator.iter().chain(next.as_bytes()));
            }
            if name == header::CONTENT_LENGTH || name == header::TRANSFER_ENCODING {
                seen.has_body = true;
            // `X_User` would have the key of `X-User`, which a proxy may have vouched for.
            } else if !name.as_str().contains('_')
                || self.constants.lets_through(name.as_str(), peer)
            {
                if let Some(https) = says_https(name.as_str(), &value) {
                    *seen.says_https.get_or_insert(true) &= https;
                }
                dict.set_item(self.key(name), latin1(dict.py(), &value))?;
            }
        }
        Ok(seen)
    }

    fn key(&mut self, name: HeaderName) -> Bound<'py, PyString> {
        if let Some(key) = self.keys.get(&name) {
            return key.clone();
        }
        let prefix = if name == header::CONTENT_TYPE { "" } else { "HTTP_" };
        let key = format!("{prefix}{}", name.as_str().to_ascii_uppercase().replace('-', "_"));
        // Not interned: on 3.12 that makes a string immortal.
        let key = PyString::new(self.template.py(), &key);
        if name.as_str().len() <= LONGEST_KEY {
            if self.keys.len() == MOST_KEYS {
                self.keys.clear();
            }
            self.keys.insert(name, key.clone());
        }
        key
    }
}

/// What the headers said about the request itself.
#[derive(Default)]
struct Seen {
    has_body: bool,
    /// Set if any header names a scheme, and true if none of them disagrees.
    says_https: Option<bool>,
}

/// The target's authority, as in HTTP/2, overrides `Host`. On a unix socket the host also names the
/// server, which has no address.
fn add_host(
    dict: &Bound<'_, PyDict>,
    authority: Option<&Authority>,
    headers: &mut HeaderMap,
    peer: &Peer,
) -> PyResult<()> {
    let py = dict.py();
    if let Some(authority) = authority {
        headers.remove(header::HOST);
        let without_user = authority.as_str().rsplit('@').next();
        dict.set_item(intern!(py, "HTTP_HOST"), without_user)?;
    }
    let from_header = || Authority::try_from(headers.get(header::HOST)?.as_bytes()).ok();
    if peer.local.is_none()
        && let Some(host) = authority.cloned().or_else(from_header)
    {
        dict.set_item(intern!(py, "SERVER_NAME"), host.host())?;
        if let Some(port) = host.port() {
            dict.set_item(intern!(py, "SERVER_PORT"), port.as_str())?;
        }
    }
    Ok(())
}

/// A WSGI string has one character for each byte.
fn latin1<'py>(py: Python<'py>, bytes: &[u8]) -> Bound<'py, PyString> {
    match bytes.is_ascii().then(|| PyString::from_bytes(py, bytes)) {
        Some(Ok(text)) => text,
        _ => PyString::new(py, &bytes.iter().copied().map(char::from).collect::<String>()),
    }
}
