//! A connection's bytes, on their way between the transport and HTTP.

use std::io::{self, IoSlice};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::connection::Connection;
use crate::transport::Transport;

/// A transport that tells its connection's [`Activity`](crate::activity::Activity) what moves, and
/// lets HTTP/1 read only as its [`Framing`](crate::framing::Framing) allows.
pub(crate) struct Wire<'c> {
    pub(crate) transport: Transport,
    /// Read from the transport, and not yet by the protocol.
    pub(crate) unread: Bytes,
    connection: &'c Connection,
    is_http2: bool,
    resets_on_close: bool,
    queues_little: bool,
}

impl<'c> Wire<'c> {
    pub(crate) fn new(transport: Transport, connection: &'c Connection) -> Self {
        let unread = Bytes::new();
        Self {
            transport,
            unread,
            connection,
            is_http2: false,
            resets_on_close: false,
            queues_little: false,
        }
    }

    pub(crate) fn descriptor(&self) -> RawFd {
        self.transport.as_fd().as_raw_fd()
    }

    /// Takes back what one protocol has read and left, for the next.
    pub(crate) fn put_back(&mut self, bytes: &[u8]) {
        if !bytes.is_empty() {
            self.unread = [bytes, &self.unread].concat().into();
        }
    }

    pub(crate) fn switch_to_http2(&mut self) {
        self.connection.activity.switched_to_http2();
        self.is_http2 = true;
    }

    fn poll_read_http1(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Connection { activity, framing, .. } = self.connection;
        let mut framing = framing.borrow_mut();
        let start = buf.filled().len();
        if self.unread.is_empty() {
            ready!(Pin::new(&mut self.transport).poll_read(cx, buf))?;
            let end = start + framing.pass(&buf.filled()[start..]);
            if end < buf.filled().len() {
                self.unread = Bytes::copy_from_slice(&buf.filled()[end..]);
                buf.set_filled(end);
            }
        }
        if buf.filled().len() == start {
            let taken = framing.copy(&self.unread, buf);
            self.unread.advance(taken);
        }
        if framing.is_line_too_long() {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        if framing.is_in_head() {
            activity.head_began();
        }
        Poll::Ready(Ok(()))
    }

    fn write(
        &mut self,
        write: impl FnOnce(Pin<&mut Transport>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        // Where a close ends the body, only a reset can tell the client that the body was cut.
        if self.connection.close_ends_body.take() {
            self.transport.reset_on_close(true);
            self.resets_on_close = true;
        }
        let is_long = self.connection.is_long.get();
        if std::mem::replace(&mut self.queues_little, is_long) != is_long {
            self.transport.queue_little(is_long);
        }
        if let Transport::Plain(socket) = &mut self.transport {
            socket.is_ending = self.connection.is_ending.get();
        }
        let written = write(Pin::new(&mut self.transport));
        match written {
            Poll::Pending => self.connection.activity.write_blocked(),
            Poll::Ready(_) => self.connection.activity.wrote(),
        }
        written
    }

    fn note_flush(&self, flushed: Poll<io::Result<()>>) -> Poll<io::Result<()>> {
        match flushed {
            Poll::Pending => self.connection.activity.write_blocked(),
            Poll::Ready(_) => self.connection.activity.flushed(),
        }
        flushed
    }
}

impl AsyncRead for Wire<'_> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let wire = self.get_mut();
        match wire.is_http2 {
            true => wire.transport.poll_read_after(&mut wire.unread, cx, buf),
            false => wire.poll_read_http1(cx, buf),
        }
    }
}

impl AsyncWrite for Wire<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.write(|transport| transport.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.write(|transport| transport.poll_write_vectored(cx, parts))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.transport).poll_flush(cx);
        self.note_flush(flushed)
    }

    /// hyper shuts down only after a response that is whole.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        // hyper may have seen nothing of that line, and its client has yet to be told.
        if self.connection.framing.borrow().is_line_too_long() {
            return self.poll_flush(cx);
        }
        if std::mem::take(&mut self.resets_on_close) {
            self.transport.reset_on_close(false);
        }
        let flushed = Pin::new(&mut self.transport).poll_shutdown(cx);
        self.note_flush(flushed)
    }
}
