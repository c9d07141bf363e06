//! A client's socket, TCP or unix.

use std::cell::Cell;
use std::io::{self, ErrorKind, IoSlice};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use nix::libc::{MSG_MORE, MSG_NOSIGNAL, MSG_PEEK};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::sys::{self, WatchedOnDemand};

/// Parts up to this size in all are gathered and sent, which the kernel does faster than a list.
const GATHER: usize = 1024;

/// A request has often arrived by the time of its `accept`, and a connection that carries only that
/// one need never be watched. So the first few calls are simply tried. The others ask the runtime,
/// which also keeps a quick client from holding the thread.
const BLIND_TRIES: u8 = 4;

pub(crate) struct Socket {
    socket: WatchedOnDemand,
    blind_tries: Cell<u8>,
    /// What is written may wait for the shutdown, which follows at once, and share its packet.
    pub(crate) is_ending: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Direction {
    Read,
    Write,
}

impl Socket {
    /// `socket` must not block.
    pub(crate) fn new(socket: socket2::Socket) -> Self {
        let socket = WatchedOnDemand::new(socket);
        Self { socket, blind_tries: Cell::new(BLIND_TRIES), is_ending: false }
    }

    /// Waits for the client to send something, and copies it without reading it.
    pub(crate) async fn peek(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut buffer = ReadBuf::new(buffer);
        let mut peek = |socket: &_| sys::receive(socket, &mut buffer, MSG_PEEK);
        std::future::poll_fn(|cx| self.poll_io(cx, Direction::Read, 0, &mut peek)).await
    }

    /// Whether the client opens a TLS handshake. `None` if it leaves first.
    pub(crate) async fn opens_with_tls(&self) -> Option<bool> {
        const HANDSHAKE_RECORD: u8 = 22;
        let mut first = [0];
        (self.peek(&mut first).await.ok()? > 0).then_some(first == [HANDSHAKE_RECORD])
    }

    /// A `call` that moves fewer bytes than it was `asked` to shows that the next would block.
    fn poll_io(
        &self,
        cx: &mut Context<'_>,
        direction: Direction,
        asked: usize,
        mut call: impl FnMut(&socket2::Socket) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        let would_block = |error: &io::Error| error.kind() == ErrorKind::WouldBlock;
        if self.blind_tries.get() > 0
            && (direction == Direction::Write || !self.socket.is_watched())
        {
            self.blind_tries.update(|tries| tries - 1);
            match call(self.socket.get()) {
                Err(error) if would_block(&error) => {}
                done => return Poll::Ready(done),
            }
        }
        let watch = self.socket.watch()?;
        loop {
            let mut ready = ready!(match direction {
                Direction::Read => watch.poll_read_ready(cx),
                Direction::Write => watch.poll_write_ready(cx),
            })?;
            match call(self.socket.get()) {
                Err(error) if would_block(&error) => ready.clear_ready(),
                done => {
                    if done.as_ref().is_ok_and(|moved| (1..asked).contains(moved)) {
                        ready.clear_ready();
                    }
                    return Poll::Ready(done);
                }
            }
        }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.get().as_fd()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_io(cx, Direction::Read, buf.remaining(), |socket| sys::receive(socket, buf, 0))
            .map_ok(drop)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // This may be the app's thread, and the app may have asked to die of SIGPIPE.
        let flags = MSG_NOSIGNAL | if self.is_ending { MSG_MORE } else { 0 };
        let length = parts.iter().map(|part| part.len()).sum();
        self.poll_io(cx, Direction::Write, length, |socket| match parts {
            [bytes] => socket.send_with_flags(bytes, flags),
            _ if length <= GATHER => {
                let mut space = [MaybeUninit::uninit(); GATHER];
                let mut gathered = ReadBuf::uninit(&mut space);
                parts.iter().for_each(|part| gathered.put_slice(part));
                socket.send_with_flags(gathered.filled(), flags)
            }
            _ => socket.send_vectored_with_flags(parts, flags),
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(match self.socket.get().shutdown(Shutdown::Write) {
            Err(error) if error.kind() == ErrorKind::NotConnected => Ok(()),
            done => done,
        })
    }
}
