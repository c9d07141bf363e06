//! Building the `scope` of a request or a WebSocket.

use std::net::{IpAddr, SocketAddr};

use coldfork::{Peer, RawTarget, Scheme};
use coldfork_config::python::Proxies;
use http::header::{COOKIE, HOST, SEC_WEBSOCKET_PROTOCOL};
use http::request::Parts;
use http::{HeaderMap, Method, Version};
use pyo3::intern;
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyList, PyString};

use super::link::Protocol;
use crate::http::forwarded::Trust;

const SPEC_VERSION: &str = "2.5";

/// The last in which `send` need not raise once the client has gone. uvicorn names this one.
const LENIENT_SPEC_VERSION: &str = "2.3";

/// Makes scopes. An app may change any part of one, so they share nothing that is mutable.
pub(super) struct Scopes {
    http: Template,
    websocket: Template,
    root_path: String,
    trust: Trust,
    promise_send_errors: bool,
}

struct Template {
    /// Has every key, with the commonest value. Copying a dict takes one `memcpy`, and setting a
    /// key that it has already never grows it.
    scope: Py<PyDict>,
    asgi: Py<PyDict>,
    extension: Option<Py<PyString>>,
    secure_scheme: Py<PyString>,
}

/// The addresses of the last scope, as Python objects. The next is likely to have the same.
#[derive(Default)]
pub(super) struct Addresses {
    server: Option<(SocketAddr, Py<PyAny>)>,
    client: Option<(IpAddr, Py<PyString>)>,
}

impl Template {
    fn new(
        py: Python<'_>,
        protocol: Protocol,
        spec_version: &str,
        extension: Option<&str>,
        root_path: &str,
    ) -> PyResult<Self> {
        let key = |name| PyString::intern(py, name);
        let (kind, scheme, secure_scheme) = match protocol {
            Protocol::Http => ("http", "http", "https"),
            Protocol::WebSocket => ("websocket", "ws", "wss"),
        };
        let asgi = PyDict::new(py);
        asgi.set_item(key("version"), "3.0")?;
        asgi.set_item(key("spec_version"), spec_version)?;

        let scope = PyDict::new(py);
        scope.set_item(key("type"), key(kind))?;
        scope.set_item(key("http_version"), key("1.1"))?;
        scope.set_item(key("scheme"), key(scheme))?;
        scope.set_item(key("root_path"), root_path)?;
        scope.set_item(key("query_string"), PyBytes::new(py, b""))?;
        if protocol == Protocol::Http {
            scope.set_item(key("method"), key("GET"))?;
        }
        for name in
            ["asgi", "server", "client", "path", "raw_path", "headers", "state", "extensions"]
        {
            scope.set_item(key(name), py.None())?;
        }
        Ok(Self {
            scope: scope.unbind(),
            asgi: asgi.unbind(),
            extension: extension.map(|name| key(name).unbind()),
            secure_scheme: key(secure_scheme).unbind(),
        })
    }
}

impl Scopes {
    pub(super) fn new(
        py: Python<'_>,
        root_path: &str,
        proxies: Proxies,
        promise_send_errors: bool,
        can_send_paths: bool,
    ) -> PyResult<Self> {
        let http_version = if promise_send_errors { SPEC_VERSION } else { LENIENT_SPEC_VERSION };
        let (pathsend, denial) =
            (can_send_paths.then_some("http.response.pathsend"), Some("websocket.http.response"));
        Ok(Self {
            http: Template::new(py, Protocol::Http, http_version, pathsend, root_path)?,
            websocket: Template::new(py, Protocol::WebSocket, SPEC_VERSION, denial, root_path)?,
            root_path: root_path.into(),
            trust: Trust::new(proxies),
            promise_send_errors,
        })
    }

    /// Whether an HTTP scope's version promises an error from `send` after `http.disconnect`.
    pub(super) fn promise_send_errors(&self) -> bool {
        self.promise_send_errors
    }

    /// `state` is the lifespan's.
    pub(super) fn build<'py>(
        &self,
        state: &Bound<'py, PyDict>,
        protocol: Protocol,
        head: &Parts,
        peer: &Peer,
        addresses: &mut Addresses,
    ) -> PyResult<Bound<'py, PyDict>> {
        let py = state.py();
        let template = if protocol == Protocol::Http { &self.http } else { &self.websocket };
        let scope = template.scope.bind(py).copy()?;
        scope.set_item(intern!(py, "asgi"), template.asgi.bind(py).copy()?)?;
        scope.set_item(intern!(py, "state"), state.copy()?)?;
        let extensions = PyDict::new(py);
        if let Some(name) = &template.extension {
            extensions.set_item(name, PyDict::new(py))?;
        }
        scope.set_item(intern!(py, "extensions"), extensions)?;

        self.add_request_line(&scope, head)?;
        scope.set_item(intern!(py, "headers"), headers(py, head)?)?;
        if protocol == Protocol::WebSocket {
            scope.set_item(intern!(py, "subprotocols"), subprotocols(&head.headers))?;
        }

        let forwarded = self.trust.read_as_uvicorn(peer, &head.headers);
        if forwarded.secure.unwrap_or(peer.scheme == Scheme::Https) {
            scope.set_item(intern!(py, "scheme"), &template.secure_scheme)?;
        }
        if let Some(local) = peer.local {
            scope.set_item(intern!(py, "server"), addresses.server(py, local)?)?;
        } else if let Some(path) = peer.socket_path {
            scope.set_item(intern!(py, "server"), (path.as_os_str(), py.None()))?;
        }
        if let Some(client) = forwarded.client {
            scope.set_item(intern!(py, "client"), client)?;
        } else if let Some(remote) = peer.remote {
            let host = addresses.client(py, remote.ip());
            scope.set_item(intern!(py, "client"), (host, remote.port()))?;
        }
        Ok(scope)
    }

    fn add_request_line(&self, scope: &Bound<'_, PyDict>, head: &Parts) -> PyResult<()> {
        let py = scope.py();
        if head.method != Method::GET {
            scope.set_item(intern!(py, "method"), head.method.as_str().to_ascii_uppercase())?;
        }
        if head.version != Version::HTTP_11 {
            let old = head.version == Version::HTTP_10;
            let version = if old { intern!(py, "1.0") } else { intern!(py, "2") };
            scope.set_item(intern!(py, "http_version"), version)?;
        }
        let parsed = head.uri.path_and_query().map_or("", |target| target.as_str()).as_bytes();
        let target = head.extensions.get().map_or(parsed, RawTarget::as_bytes);
        let mut parts = target.splitn(2, |&byte| byte == b'?');
        let raw_path = parts.next().unwrap_or_default();
        if let Some(query) = parts.next() {
            scope.set_item(intern!(py, "query_string"), PyBytes::new(py, query))?;
        }
        let path = percent_encoding::percent_decode(raw_path).decode_utf8_lossy();
        let (path, raw_path) = match self.root_path.as_str() {
            "" => (PyString::new(py, &path), PyBytes::new(py, raw_path)),
            root => (
                PyString::new(py, &[root, &path].concat()),
                PyBytes::new(py, &[root.as_bytes(), raw_path].concat()),
            ),
        };
        scope.set_item(intern!(py, "path"), path)?;
        scope.set_item(intern!(py, "raw_path"), raw_path)
    }
}

impl Addresses {
    fn server(&mut self, py: Python<'_>, address: SocketAddr) -> PyResult<&Py<PyAny>> {
        let pair = match self.server.take() {
            Some((last, pair)) if last == address => pair,
            _ => (host(py, address.ip()), address.port()).into_pyobject(py)?.into_any().unbind(),
        };
        Ok(&self.server.insert((address, pair)).1)
    }

    fn client(&mut self, py: Python<'_>, address: IpAddr) -> &Py<PyString> {
        self.client.take_if(|(last, _)| *last != address);
        &self.client.get_or_insert_with(|| (address, host(py, address))).1
    }
}

fn host(py: Python<'_>, address: IpAddr) -> Py<PyString> {
    PyString::new(py, &address.to_canonical().to_string()).unbind()
}

fn headers<'py>(py: Python<'py>, head: &Parts) -> PyResult<Bound<'py, PyList>> {
    let pair =
        |name: &str, value: &[u8]| (PyBytes::new(py, name.as_bytes()), PyBytes::new(py, value));
    let list = PyList::empty(py);
    // The target's authority, as in HTTP/2, overrides `Host`.
    let authority = head.uri.authority().and_then(|it| it.as_str().rsplit('@').next());
    if let Some(authority) = authority {
        list.append(pair("host", authority.as_bytes()))?;
    }
    // HTTP/2 lets a client split its cookies, and frameworks read only one field of them.
    let joins_cookies = head.version == Version::HTTP_2 && head.headers.contains_key(COOKIE);
    for (name, value) in &head.headers {
        if !(authority.is_some() && name == HOST || joins_cookies && name == COOKIE) {
            list.append(pair(name.as_str(), value.as_bytes()))?;
        }
    }
    if joins_cookies {
        let cookies: Vec<_> = head.headers.get_all(COOKIE).iter().map(|it| it.as_bytes()).collect();
        list.append(pair("cookie", &cookies.join(&b"; "[..])))?;
    }
    Ok(list)
}

fn subprotocols(headers: &HeaderMap) -> Vec<&str> {
    let values = headers.get_all(SEC_WEBSOCKET_PROTOCOL).iter().filter_map(|it| it.to_str().ok());
    values.flat_map(|it| it.split(',')).map(str::trim).filter(|it| !it.is_empty()).collect()
}
