//! What crosses a relay's socket: a kind, a length and a payload, again and again.
//!
//! ```text
//! origin           Head  Data…  End
//! sibling   Ready        Taken       Head  Data…  End    or    GivenBack
//! ```

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::pin;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures_util::FutureExt;
use http::{HeaderMap, HeaderName, HeaderValue, Version, request, response};
use http_body::Body;
use http_body_util::BodyExt;
use hyper::ext::ReasonPhrase;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{Peer, Proxied, RawTarget, Scheme};

/// How much of a body is read or written at a time.
const BLOCK: usize = 64 << 10;
const VERSIONS: [Version; 3] = [Version::HTTP_10, Version::HTTP_11, Version::HTTP_2];

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Packet {
    Head(Bytes),
    Data(Bytes),
    /// A body that stops without this was cut.
    End,
    Ready,
    Taken,
    GivenBack,
}

impl Packet {
    pub(super) fn append_to(&self, out: &mut Vec<u8>) {
        let (kind, payload): (u8, &[u8]) = match self {
            Self::Head(head) => (0, head),
            Self::Data(data) => (1, data),
            Self::End => (2, &[]),
            Self::Taken => (3, &[]),
            Self::GivenBack => (4, &[]),
            Self::Ready => (5, &[]),
        };
        out.put_u8(kind);
        put_field(out, payload);
    }

    pub(super) async fn send(&self, socket: &mut (impl AsyncWrite + Unpin)) -> io::Result<()> {
        let mut out = Vec::new();
        self.append_to(&mut out);
        socket.write_all(&out).await
    }
}

/// Sends a head and its body, in one write if the body is small and ready.
pub(super) async fn send_message(
    socket: &mut (impl AsyncWrite + Unpin),
    head: Bytes,
    body: impl Body<Data = Bytes>,
) -> io::Result<()> {
    let (mut out, mut body) = (Vec::new(), pin!(body));
    Packet::Head(head).append_to(&mut out);
    loop {
        let frame = match body.frame().now_or_never() {
            Some(frame) => frame,
            None => {
                socket.write_all(&std::mem::take(&mut out)).await?;
                body.frame().await
            }
        };
        let mut data = match frame {
            Some(Ok(frame)) => frame.into_data().unwrap_or_default(),
            Some(Err(_)) => {
                socket.write_all(&out).await?;
                return Err(io::Error::other("the body was cut"));
            }
            None => {
                Packet::End.append_to(&mut out);
                return socket.write_all(&out).await;
            }
        };
        while !data.is_empty() {
            Packet::Data(data.split_to(data.len().min(BLOCK))).append_to(&mut out);
            if out.len() >= BLOCK {
                socket.write_all(&out).await?;
                out.clear();
            }
        }
    }
}

pub(super) struct Reader<S> {
    socket: S,
    buffer: BytesMut,
}

impl<S: AsyncRead + Unpin> Reader<S> {
    pub(super) fn new(socket: S) -> Self {
        Self { socket, buffer: BytesMut::new() }
    }

    /// Loses nothing if it is cancelled.
    pub(super) async fn next(&mut self) -> io::Result<Packet> {
        loop {
            let mut needed = 1024;
            if let Some(&[kind, a, b, c, d]) = self.buffer.first_chunk() {
                needed = 5 + u32::from_be_bytes([a, b, c, d]) as usize;
                if self.buffer.len() >= needed {
                    let payload = self.buffer.split_to(needed).freeze().slice(5..);
                    return match kind {
                        0 => Ok(Packet::Head(payload)),
                        1 => Ok(Packet::Data(payload)),
                        2 => Ok(Packet::End),
                        3 => Ok(Packet::Taken),
                        4 => Ok(Packet::GivenBack),
                        5 => Ok(Packet::Ready),
                        _ => Err(ErrorKind::InvalidData.into()),
                    };
                }
            }
            self.buffer.reserve(needed);
            if self.socket.read_buf(&mut self.buffer).await? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
    }

    /// The next piece of a body, or `None` at its end.
    pub(super) async fn data(&mut self) -> io::Result<Option<Bytes>> {
        match self.next().await? {
            Packet::Data(data) => Ok(Some(data)),
            Packet::End => Ok(None),
            _ => Err(ErrorKind::InvalidData.into()),
        }
    }
}

pub(super) fn encode_request(head: &request::Parts, peer: &Peer) -> Bytes {
    let mut out = Vec::with_capacity(512);
    out.put_u8(VERSIONS.iter().position(|&version| version == head.version).unwrap_or(1) as u8);
    out.put_u8((peer.scheme == Scheme::Https).into());
    let (proxy, destination) = peer.proxied.map(|it| (it.proxy, it.destination)).unzip();
    for address in [peer.remote, peer.local, proxy.flatten(), destination] {
        put_field(&mut out, address.map(|at| at.to_string()).unwrap_or_default().as_bytes());
    }
    put_field(&mut out, head.method.as_str().as_bytes());
    put_field(&mut out, head.uri.to_string().as_bytes());
    put_field(&mut out, head.extensions.get().map_or(&[], RawTarget::as_bytes));
    put_headers(out, &head.headers)
}

pub(super) fn decode_request(mut bytes: Bytes) -> Option<(request::Parts, Peer)> {
    let (mut head, ()) = http::Request::new(()).into_parts();
    head.version = *VERSIONS.get(usize::from(bytes.try_get_u8().ok()?))?;
    let scheme = if bytes.try_get_u8().ok()? == 1 { Scheme::Https } else { Scheme::Http };
    let address = |text: Bytes| str::from_utf8(&text).ok()?.parse::<SocketAddr>().ok();
    let (remote, local) = (address(take_field(&mut bytes)?), address(take_field(&mut bytes)?));
    let (proxy, destination) = (address(take_field(&mut bytes)?), address(take_field(&mut bytes)?));
    let proxied = destination.map(|destination| Proxied { proxy, destination });
    head.method = take_field(&mut bytes)?.as_ref().try_into().ok()?;
    head.uri = http::Uri::from_maybe_shared(take_field(&mut bytes)?).ok()?;
    if let Some(target) = Some(take_field(&mut bytes)?).filter(|target| !target.is_empty()) {
        head.extensions.insert(RawTarget(target));
    }
    head.headers = take_headers(bytes)?;
    Some((head, Peer { remote, local, scheme, socket_path: None, proxied }))
}

/// `length` is the body's, if that is known.
pub(super) fn encode_response(head: &response::Parts, length: Option<u64>) -> Bytes {
    let mut out = Vec::with_capacity(256);
    out.put_u16(head.status.as_u16());
    out.put_u64(length.unwrap_or(u64::MAX));
    put_field(&mut out, head.extensions.get().map_or(&[], ReasonPhrase::as_bytes));
    put_headers(out, &head.headers)
}

pub(super) fn decode_response(mut bytes: Bytes) -> Option<(response::Parts, Option<u64>)> {
    let (mut head, ()) = http::Response::new(()).into_parts();
    head.status = bytes.try_get_u16().ok()?.try_into().ok()?;
    let length = Some(bytes.try_get_u64().ok()?).filter(|&length| length != u64::MAX);
    if let Some(reason) = Some(take_field(&mut bytes)?).filter(|reason| !reason.is_empty()) {
        head.extensions.insert(ReasonPhrase::try_from(reason).ok()?);
    }
    head.headers = take_headers(bytes)?;
    Some((head, length))
}

fn put_field(out: &mut Vec<u8>, field: &[u8]) {
    out.put_u32(field.len() as u32);
    out.put_slice(field);
}

fn take_field(bytes: &mut Bytes) -> Option<Bytes> {
    let length = bytes.try_get_u32().ok()? as usize;
    (length <= bytes.len()).then(|| bytes.split_to(length))
}

fn put_headers(mut out: Vec<u8>, headers: &HeaderMap) -> Bytes {
    for (name, value) in headers {
        put_field(&mut out, name.as_ref());
        put_field(&mut out, value.as_bytes());
    }
    out.into()
}

fn take_headers(mut bytes: Bytes) -> Option<HeaderMap> {
    let mut headers = HeaderMap::new();
    while !bytes.is_empty() {
        let name = HeaderName::from_bytes(&take_field(&mut bytes)?).ok()?;
        let value = HeaderValue::from_maybe_shared(take_field(&mut bytes)?).ok()?;
        headers.try_append(name, value).ok()?;
    }
    Some(headers)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_crosses_with_all_that_an_app_can_see_of_it() {
        let request = http::Request::patch("https://a.example:8/p%3C?q")
            .version(Version::HTTP_2)
            .header("cookie", "a=1")
            .header("cookie", &b"b=\xe9"[..])
            .header("empty", "")
            .extension(RawTarget("/p<?q".into()));
        let (sent, ()) = request.body(()).unwrap().into_parts();
        let (remote, local) = ("[fe80::1%2]:5".parse().ok(), None);
        let proxied = Some(Proxied { proxy: remote, destination: "10.0.0.1:6".parse().unwrap() });
        let peer = Peer { remote, local, scheme: Scheme::Https, socket_path: None, proxied };

        let encoded = encode_request(&sent, &peer);
        let (head, their_peer) = decode_request(encoded.clone()).unwrap();
        assert_eq!(format!("{head:?} {their_peer:?}"), format!("{sent:?} {peer:?}"));
        assert_eq!(head.extensions.get::<RawTarget>(), sent.extensions.get());
        assert!(decode_request(encoded.slice(..encoded.len() - 1)).is_none());
    }

    #[test]
    fn a_response_keeps_its_reason_and_its_length() {
        let response = http::Response::builder().status(299).header("set-cookie", "a");
        let response = response.extension(ReasonPhrase::from_static(b"Fine"));
        let (sent, ()) = response.body(()).unwrap().into_parts();
        for length in [None, Some(0), Some(7)] {
            let (head, their_length) = decode_response(encode_response(&sent, length)).unwrap();
            assert_eq!((head.status, &head.headers), (sent.status, &sent.headers));
            assert_eq!(head.extensions.get::<ReasonPhrase>(), sent.extensions.get());
            assert_eq!(their_length, length);
        }
    }
}
