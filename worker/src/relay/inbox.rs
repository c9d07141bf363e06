//! The side that has a thread to spare.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use futures_util::stream::poll_fn;
use http_body::{Body, Frame};
use http_body_util::{BodyExt, StreamBody};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;

use super::packet::{self, Packet, Reader};
use crate::request_body::Incoming;
use crate::state::WorkerState;
use crate::{Request, RequestBody, above_select, spawn};

const BACKLOG: i32 = 128;
/// How long to wait after failing to accept, for want of a descriptor.
const STARVED: Duration = Duration::from_millis(100);

/// The extension of a request that a sibling has relayed. It is counted and logged there.
#[derive(Clone, Copy, Debug)]
pub struct Relayed;

/// The extension of a response that says that the app has not begun a [`Relayed`] request, and
/// never will. The rest of that response is ignored.
#[derive(Clone, Copy, Debug)]
pub struct GivenBack;

/// Listens, and shows siblings where. The future takes their requests until the worker drains.
pub(crate) fn open(worker: Rc<WorkerState>) -> io::Result<impl Future<Output = ()>> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    // Given no name, the kernel picks a free one of five characters.
    socket.bind(&SockAddr::unix("")?)?;
    socket.listen(BACKLOG)?;
    let address = socket.local_addr()?;
    let name = address.as_abstract_namespace().filter(|name| name.len() <= 8);
    let name = name.ok_or(io::ErrorKind::AddrNotAvailable)?;
    let listener = UnixListener::from_std(socket.into())?;

    let shown = &worker.slot.relay;
    shown.pid.set(std::process::id().into());
    shown.name.set(name.iter().fold(0, |word, &byte| word << 8 | u64::from(byte)));
    Ok(async move {
        tokio::select! {
            biased;
            () = worker.drain.began() => {}
            () = accept(&worker, &listener) => {}
        }
        worker.slot.relay.name.set(0);
    })
}

async fn accept(worker: &Rc<WorkerState>, listener: &UnixListener) {
    loop {
        match listener.accept().await {
            Ok((socket, _)) if is_from_sibling(worker, &socket) => {
                spawn(Guest::new(worker.clone()).serve(socket));
            }
            Ok(_) => {}
            Err(_) => tokio::time::sleep(STARVED).await,
        }
    }
}

fn is_from_sibling(worker: &WorkerState, socket: &UnixStream) -> bool {
    let Ok(Some(pid @ 1..)) = socket.peer_cred().map(|who| who.pid()) else { return false };
    worker.scoreboard.used().any(|slot| slot.relay.pid.get() == pid as u64)
}

/// A sibling's request, which a drain waits for.
struct Guest(Rc<WorkerState>);

impl Guest {
    fn new(worker: Rc<WorkerState>) -> Self {
        worker.slot.guests.add(1);
        Self(worker)
    }

    async fn serve(self, socket: UnixStream) -> io::Result<()> {
        let mut socket = UnixStream::from_std(above_select(socket.into_std()?))?;
        let (reader, mut writer) = socket.split();
        let mut reader = Reader::new(reader);
        Packet::Ready.send(&mut writer).await?;
        let Packet::Head(head) = reader.next().await? else { return Ok(()) };
        let (mut head, peer) = packet::decode_request(head).ok_or(io::ErrorKind::InvalidData)?;
        head.extensions.insert(Relayed);
        Packet::Taken.send(&mut writer).await?;
        self.0.note_arrival();

        let (pieces, mut arriving) = mpsc::channel(1);
        let body = StreamBody::new(poll_fn(move |cx| arriving.poll_recv(cx))).boxed();
        let (body, _) = RequestBody::new(Incoming::Other(body), &self.0.limits);
        let respond = async {
            let response = self.0.app.handle(Request::from_parts(head, body), &peer).await;
            if response.extensions().get::<GivenBack>().is_some() {
                return Packet::GivenBack.send(&mut writer).await;
            }
            let (head, body) = response.into_parts();
            let head = packet::encode_response(&head, body.size_hint().exact());
            packet::send_message(&mut writer, head, body).await
        };
        // An app that has been sent only a part of a body must never see it end.
        let mut pieces = Some(pieces);
        let listen = async {
            while let Some((data, pieces)) = reader.data().await?.zip(pieces.as_ref()) {
                let _ = pieces.send(Ok(Frame::data(data))).await;
            }
            pieces = None;
            // Nothing follows but the close, when the client has left.
            reader.next().await.map(drop)
        };
        tokio::select! {
            biased;
            left = listen => left,
            sent = respond => sent,
        }
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.0.slot.guests.set(self.0.slot.guests.get() - 1);
        self.0.connection_closed.notify_waiters();
    }
}
