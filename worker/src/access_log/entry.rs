//! What is kept of a request until its response ends.

use http::header::{HeaderMap, HeaderName, HeaderValue};
use http::{Method, Uri, Version};

use crate::{Peer, RawTarget};

/// The most that is logged of any text that a client chose.
const FIELD: usize = 2048;

pub(crate) struct Entry {
    pub(super) peer: Peer,
    start: Start,
    pub(super) request_headers: Headers,
    pub(super) response_headers: Headers,
}

enum Start {
    Parsed(Method, Uri, Option<RawTarget>, Version),
    /// What had arrived of the first line, which may be nothing or anything.
    Unparsed(Vec<u8>),
}

/// The few headers that a line shows.
#[derive(Default)]
pub(super) struct Headers(Vec<(HeaderName, HeaderValue)>);

impl Entry {
    pub(super) fn new<B>(request: &http::Request<B>, peer: Peer, wanted: &[HeaderName]) -> Self {
        let (method, uri) = (request.method().clone(), request.uri().clone());
        let start =
            Start::Parsed(method, uri, request.extensions().get().cloned(), request.version());
        let request_headers = Headers::pick(request.headers(), wanted);
        Self { peer, start, request_headers, response_headers: Headers::default() }
    }

    /// For a request that was refused before it could be parsed.
    pub(crate) fn unparsed(request_line: &[u8], peer: Peer) -> Self {
        let (request_headers, response_headers) = Default::default();
        Self {
            peer,
            start: Start::Unparsed(cut(request_line).into()),
            request_headers,
            response_headers,
        }
    }

    /// The method, the target and the protocol. Any of them may be empty.
    pub(super) fn request_line(&self) -> [&[u8]; 3] {
        match &self.start {
            Start::Parsed(method, uri, raw, version) => {
                let target = uri.path_and_query().map_or("", |target| target.as_str()).as_bytes();
                let target = raw.as_ref().map_or(target, RawTarget::as_bytes);
                let protocol = match *version {
                    Version::HTTP_10 => b"HTTP/1.0",
                    Version::HTTP_2 => b"HTTP/2.0",
                    _ => b"HTTP/1.1",
                };
                [cut(method.as_str().as_bytes()), cut(target), protocol]
            }
            Start::Unparsed(line) => {
                let mut words = line.splitn(3, |&byte| byte == b' ');
                std::array::from_fn(|_| words.next().unwrap_or_default())
            }
        }
    }
}

impl Headers {
    /// Of a header that is there twice, the last counts, as under gunicorn.
    pub(super) fn pick(all: &HeaderMap, wanted: &[HeaderName]) -> Self {
        let last =
            |name: &HeaderName| Some((name.clone(), all.get_all(name).iter().next_back()?.clone()));
        Self(wanted.iter().filter_map(last).collect())
    }

    pub(super) fn get(&self, wanted: &HeaderName) -> Option<&[u8]> {
        self.0.iter().find(|(name, _)| name == wanted).map(|(_, value)| cut(value.as_bytes()))
    }
}

fn cut(text: &[u8]) -> &[u8] {
    &text[..text.len().min(FIELD)]
}
