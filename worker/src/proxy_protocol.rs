//! The header of the PROXY protocol, by which a load balancer names the client that it stands for.

use std::io;

use proxy_header::{Error, ParseConfig, ProxyHeader};
use tokio::io::AsyncReadExt;

use crate::accept::unmapped;
use crate::socket::Socket;
use crate::{HttpOptions, Peer, Proxied, ProxyProtocol};

const V1_SIGNATURE: &[u8] = b"PROXY ";
const V2_SIGNATURE: &[u8] = b"\r\n\r\n\0\r\nQUIT\n";
/// Enough for all but a header with many extensions, which then takes several looks.
const LOOK: usize = 1024;

/// How a connection has opened.
#[derive(Debug, PartialEq)]
pub(crate) enum Opening {
    /// With a header, which has been read.
    Header,
    /// With something else. These bytes of it looked like a header, and have been read.
    Other(Vec<u8>),
    /// With a header from a peer that may send none.
    Forbidden,
    Malformed,
}

/// Reads the header and nothing after it, which may be TLS's, and makes `peer` what it says.
pub(crate) async fn read(
    socket: &mut Socket,
    options: &HttpOptions,
    peer: &mut Peer,
) -> io::Result<Opening> {
    let mut bytes = Vec::new();
    loop {
        let taken = bytes.len();
        bytes.resize(taken + LOOK, 0);
        let seen = socket.peek(&mut bytes[taken..]).await?;
        bytes.truncate(taken + seen);
        let (opening, length) = match judge(&bytes, options, peer) {
            Some(Ok(length)) => (Some(Opening::Header), length),
            Some(Err(Opening::Other(_))) => return Ok(Opening::Other(bytes[..taken].into())),
            Some(Err(refused)) => return Ok(refused),
            None if seen == 0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            None => (None, bytes.len()),
        };
        socket.read_exact(&mut bytes[taken..length]).await?;
        if let Some(opening) = opening {
            return Ok(opening);
        }
    }
}

/// The length of the header that `bytes` start with. `None` if it takes more of them to tell.
fn judge(bytes: &[u8], options: &HttpOptions, peer: &mut Peer) -> Option<Result<usize, Opening>> {
    let signatures: &[&[u8]] = match options.proxy_protocol {
        ProxyProtocol::Off => &[],
        ProxyProtocol::V1 => &[V1_SIGNATURE],
        ProxyProtocol::V2 => &[V2_SIGNATURE],
        ProxyProtocol::Auto => &[V1_SIGNATURE, V2_SIGNATURE],
    };
    if !signatures.iter().any(|signature| bytes.starts_with(signature)) {
        let may_become_one = signatures.iter().any(|signature| signature.starts_with(bytes));
        return (!may_become_one).then_some(Err(Opening::Other(Vec::new())));
    }
    // A unix socket's permissions say who may connect to it.
    if peer.remote.is_some_and(|remote| !options.proxy_allow_from.contains(remote.ip())) {
        return Some(Err(Opening::Forbidden));
    }
    match ProxyHeader::parse(bytes, ParseConfig { include_tlvs: false, ..ParseConfig::default() }) {
        Ok((header, length)) => {
            // A proxy's own health check names no client.
            if let Some(named) = header.proxied_address() {
                let proxy = peer.remote.replace(unmapped(named.source));
                peer.proxied = Some(Proxied { proxy, destination: unmapped(named.destination) });
            }
            Some(Ok(length))
        }
        Err(Error::BufferTooShort) => None,
        Err(_) => Some(Err(Opening::Malformed)),
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use tokio::net::UnixStream;

    use super::*;

    const V1: &[u8] = b"PROXY TCP4 192.0.2.1 192.0.2.2 1111 443\r\n";

    /// With an extension that takes several looks.
    fn v2() -> Vec<u8> {
        let addresses = [192, 0, 2, 1, 192, 0, 2, 2, 4, 87, 1, 187];
        [V2_SIGNATURE, &[0x21, 0x11, 8, 15], &addresses, &[4, 8, 0], &[0; 2048]].concat()
    }

    /// The opening, the client, and what is left, of `sent` in two parts.
    async fn opened(sent: &[u8], split: usize) -> (Opening, Option<String>, Vec<u8>) {
        let (mut client, server) = UnixStream::pair().unwrap();
        let options = HttpOptions { proxy_protocol: ProxyProtocol::Auto, ..Default::default() };
        let mut socket = Socket::new(server.into_std().unwrap().into());
        let (mut peer, mut rest) = (Peer::default(), Vec::new());
        let send = async move {
            client.write_all(&sent[..split]).await.unwrap();
            tokio::task::yield_now().await;
            client.write_all(&sent[split..]).await.unwrap();
        };
        let (opening, ()) = tokio::join!(read(&mut socket, &options, &mut peer), send);
        socket.read_to_end(&mut rest).await.unwrap();
        (opening.unwrap(), peer.remote.map(|remote| remote.to_string()), rest)
    }

    #[tokio::test]
    async fn a_header_is_read_to_its_last_byte_wherever_it_is_split() {
        for header in [V1, &v2()] {
            let sent = [header, b"GET /"].concat();
            for split in 0..sent.len() {
                let expected = (Opening::Header, Some("192.0.2.1:1111".into()), b"GET /".into());
                assert_eq!(opened(&sent, split).await, expected);
            }
        }
    }

    #[tokio::test]
    async fn a_request_that_begins_like_a_header_loses_no_byte() {
        let sent = b"PROPFIND / HTTP/1.1";
        for split in 0..sent.len() {
            let (Opening::Other(read), None, rest) = opened(sent, split).await else { panic!() };
            assert_eq!([read, rest].concat(), sent);
        }
    }

    #[test]
    fn a_damaged_header_is_judged_without_a_panic() {
        let options = HttpOptions { proxy_protocol: ProxyProtocol::Auto, ..Default::default() };
        let mut malformed = 0;
        for header in [V1, &v2()] {
            for (at, byte) in (0..V1.len()).flat_map(|at| (0..=255).map(move |byte| (at, byte))) {
                let mut damaged = header.to_vec();
                damaged[at] = byte;
                match judge(&damaged, &options, &mut Peer::default()) {
                    Some(Ok(length)) => assert!(length <= damaged.len()),
                    outcome => malformed += usize::from(outcome == Some(Err(Opening::Malformed))),
                }
            }
        }
        assert!(malformed > 1000);
    }
}
