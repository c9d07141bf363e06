//! A client's socket, with or without TLS.

use std::io::{self, ErrorKind, IoSlice};
use std::os::fd::{AsFd, BorrowedFd};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio_rustls::server::TlsStream;

use crate::socket::Socket;

/// How long a client that is being closed on may go on sending.
pub(crate) const LINGER: Duration = Duration::from_secs(2);

/// What is written to a TLS transport may stay in its buffer until it is flushed.
pub(crate) enum Transport {
    Plain(Socket),
    Tls(Box<TlsStream<Socket>>),
}

impl Transport {
    pub(crate) fn has_chosen_http2(&self) -> bool {
        matches!(self, Self::Tls(stream) if stream.get_ref().1.alpn_protocol() == Some(b"h2"))
    }

    /// Reads what was read too `early`, and only then from the client.
    pub(crate) fn poll_read_after(
        &mut self,
        early: &mut Bytes,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if early.is_empty() {
            return Pin::new(self).poll_read(cx, buf);
        }
        buf.put_slice(&early.split_to(early.len().min(buf.remaining())));
        Poll::Ready(Ok(()))
    }

    /// Whether closing the socket resets it, as the kernel then also does if the worker is killed.
    /// A unix socket has no reset, and ignores this.
    pub(crate) fn reset_on_close(&self, resets: bool) {
        let _ = SockRef::from(self).set_linger(resets.then_some(Duration::ZERO));
    }

    /// Whether the kernel takes only a little more than it can send at once. Long downloads then
    /// advance evenly, and each holds less of its memory. A unix socket ignores this.
    pub(crate) fn queue_little(&self, little: bool) {
        let _ = SockRef::from(self).set_tcp_notsent_lowat(if little { 128 << 10 } else { 0 });
    }

    /// Closes the connection, after `last_words`.
    ///
    /// To close a socket with bytes unread resets it, and a reset can destroy a response that the
    /// client has not read yet. So this reads on until the client closes too.
    pub(crate) async fn close_gently(mut self, last_words: &[u8]) {
        let close = async {
            self.write_all(last_words).await?;
            self.shutdown().await?;
            let mut discarded = Vec::with_capacity(8192);
            while self.read_buf(&mut discarded).await? > 0 {
                discarded.clear();
            }
            io::Result::Ok(())
        };
        let _ = tokio::time::timeout(LINGER, close).await;
    }
}

impl AsFd for Transport {
    fn as_fd(&self) -> BorrowedFd<'_> {
        match self {
            Self::Plain(socket) => socket.as_fd(),
            Self::Tls(stream) => stream.get_ref().0.as_fd(),
        }
    }
}

impl AsyncWrite for Transport {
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
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_write_vectored(cx, parts),
            Self::Tls(stream) => Pin::new(stream).poll_write_vectored(cx, parts),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_flush(cx),
            Self::Tls(stream) => Pin::new(stream).poll_flush(cx),
        }
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_shutdown(cx),
            Self::Tls(stream) => Pin::new(stream).poll_shutdown(cx),
        }
    }
}

impl AsyncRead for Transport {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match self.get_mut() {
            Self::Plain(socket) => Pin::new(socket).poll_read(cx, buf),
            // Most clients send no `close_notify`. A request's own framing shows whether it was cut.
            Self::Tls(stream) => Pin::new(stream).poll_read(cx, buf).map(|read| match read {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
                read => read,
            }),
        }
    }
}
