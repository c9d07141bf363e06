//! One connection, from its first byte to its close.

use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::time::SystemTime;

use crate::connection::Connection;
use crate::http1::{self, End};
use crate::transport::{Socket, Transport};
use crate::wire::Wire;
use crate::{Refusal, Tls, Upgraded, http2};

/// The rare steps are boxed, or every plain HTTP/1 connection would carry the room for them.
pub(crate) async fn serve(connection: Rc<Connection>, socket: Socket) {
    let transport = match &connection.worker.tls {
        None => Transport::Plain(socket),
        Some(tls) => match Box::pin(handshake(&connection, tls, socket)).await {
            Some(transport) => transport,
            None => return,
        },
    };
    let is_http2 = transport.has_chosen_http2();
    let mut wire = Wire::new(transport, &connection);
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
        End::Upgraded(take_over) => drop(tokio::task::spawn_local(take_over(Upgraded {
            transport: wire.transport,
            early: wire.unread,
            drain: connection.worker.drain.clone(),
            _counted: connection.clone(),
        }))),
    }
}

/// The handshake counts as a part of the first request's head, and so meets `--header-timeout`.
async fn handshake(connection: &Connection, tls: &Tls, socket: Socket) -> Option<Transport> {
    let Connection { worker, activity, peer, has_room, .. } = connection;
    let descriptor = socket.as_fd().as_raw_fd();
    let shake = async {
        // A client that leaves without a word is a health check, and no failure.
        if !socket.opens_with_tls().await? {
            let text = "This port speaks TLS: use https://\n";
            refuse(connection, Transport::Plain(socket), Refusal::Handshake, text).await;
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
