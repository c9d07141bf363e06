//! One connection, from its first byte to its close.

use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::time::SystemTime;

use crate::connection::Connection;
use crate::http1::{self, End};
use crate::proxy_protocol::{self, Opening};
use crate::socket::Socket;
use crate::transport::Transport;
use crate::wire::Wire;
use crate::{ProxyProtocol, Refusal, Tls, Upgraded, http2, spawn};

const SPEAKS_TLS: &str = "This port speaks TLS: use https://\n";

/// The rare steps are boxed, or every plain HTTP/1 connection would carry the room for them.
pub(crate) async fn serve(mut connection: Rc<Connection>, mut socket: Socket) {
    let mut early = Vec::new();
    if connection.worker.http.proxy_protocol != ProxyProtocol::Off {
        let connection = Rc::get_mut(&mut connection).expect("nothing shares it yet");
        let Some(opened) = Box::pin(meet_proxy(connection, socket)).await else { return };
        (socket, early) = opened;
    }
    let transport = match &connection.worker.tls {
        None => Transport::Plain(socket),
        Some(tls) => match Box::pin(handshake(&connection, tls, socket)).await {
            Some(transport) => transport,
            None => return,
        },
    };
    let is_http2 = transport.has_chosen_http2();
    let mut wire = Wire::new(transport, &connection);
    wire.put_back(&early);
    let end = match (connection.has_room, is_http2) {
        (false, _) => End::Refused(Refusal::Connections),
        (true, true) => End::Http2,
        (true, false) => http1::serve(&connection, &mut wire).await,
    };
    match end {
        End::Gone => {}
        End::Answered => wire.transport.close_gently(&[]).await,
        End::Refused(refusal) => refuse(&connection, wire.transport, refusal, "").await,
        End::Http2 => {
            wire.switch_to_http2();
            Box::pin(http2::serve(&connection, &mut wire)).await;
            wire.transport.close_gently(&[]).await;
        }
        // In a task of its own, so that this one's room is freed.
        End::Upgraded(take_over) => spawn(take_over(Upgraded {
            transport: wire.transport,
            early: wire.unread,
            drain: connection.worker.drain.clone(),
            _counted: connection.upgraded(),
        })),
    }
}

/// Learns who the client is, within `--header-timeout`. Also returns what it has read of a request.
async fn meet_proxy(connection: &mut Connection, mut socket: Socket) -> Option<(Socket, Vec<u8>)> {
    let Connection { worker, activity, peer, .. } = connection;
    let descriptor = socket.as_fd().as_raw_fd();
    let opening = tokio::select! {
        biased;
        opening = proxy_protocol::read(&mut socket, &worker.http, peer) => opening.ok()?,
        timeout = activity.timeout(&worker.limits, descriptor) => {
            worker.slot.count_refusal(timeout);
            return None;
        }
    };
    let (refusal, text) = match opening {
        Opening::Header => return Some((socket, Vec::new())),
        Opening::Other(early) if early.is_empty() || worker.tls.is_none() => {
            return Some((socket, early));
        }
        Opening::Other(_) => (Refusal::Handshake, SPEAKS_TLS),
        Opening::Forbidden => (Refusal::Proxy, "This address is not in --proxy-allow-from\n"),
        Opening::Malformed => (Refusal::Malformed, "The PROXY protocol header is not valid\n"),
    };
    refuse(connection, Transport::Plain(socket), refusal, text).await;
    None
}

/// The handshake counts as a part of the first request's head, and so meets `--header-timeout`.
async fn handshake(connection: &Connection, tls: &Tls, socket: Socket) -> Option<Transport> {
    let Connection { worker, activity, peer, has_room, .. } = connection;
    let descriptor = socket.as_fd().as_raw_fd();
    let shake = async {
        // A client that leaves without a word is a health check, and no failure.
        if !socket.opens_with_tls().await? {
            refuse(connection, Transport::Plain(socket), Refusal::Handshake, SPEAKS_TLS).await;
            return None;
        }
        // A 503 is written in HTTP/1.
        let stream = tls.acceptor(*has_room).accept(socket).await.inspect_err(|error| {
            worker.slot.count_refusal(Refusal::Handshake);
            let remote = peer.remote.map(tracing::field::display);
            tracing::debug!(%error, remote, "a TLS handshake failed");
        });
        Some(Transport::Tls(Box::new(stream.ok()?)))
    };
    tokio::select! {
        biased;
        transport = shake => transport,
        timeout = activity.timeout(&worker.limits, descriptor) => {
            worker.slot.count_refusal(timeout);
            None
        }
    }
}

async fn refuse(connection: &Connection, transport: Transport, refusal: Refusal, text: &str) {
    connection.refused(refusal);
    let (status, length) = (refusal.status(), text.len());
    let date = httpdate::fmt_http_date(SystemTime::now());
    let response = format!(
        "HTTP/1.1 {status}\r\ndate: {date}\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{text}"
    );
    transport.close_gently(response.as_bytes()).await;
}
