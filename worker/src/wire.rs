//! A connection's bytes, on their way between the socket and hyper.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes};
use http::StatusCode;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use crate::connection::Connection;

/// A response up to this size is gathered and sent, which the kernel does faster than `writev`.
const GATHER: usize = 1024;
/// How long a client that is being closed on may go on sending.
pub(crate) const LINGER: Duration = Duration::from_secs(2);

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin {}

impl<S: AsyncRead + AsyncWrite + Unpin> Stream for S {}

/// A socket that tells its connection's [`Activity`](crate::activity::Activity) what moves.
pub(crate) struct Wire<'c> {
    stream: Box<dyn Stream>,
    connection: &'c Connection,
    protocol: Protocol,
}

enum Protocol {
    Http1,
    /// With the bytes that were read before it was known to be HTTP/2.
    Http2(Bytes),
}

/// How much has arrived of the first line of the next HTTP/1 request.
///
/// hyper measures only the whole head, so it would answer an endless target with 431, not 414.
/// Under pipelining this may be any line of the head, so it is held only to the head's limit.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum RequestLine {
    #[default]
    Absent,
    Partial(u64),
    Whole,
    TooLong,
}

impl RequestLine {
    fn after(self, bytes: &[u8], max_header_size: u64) -> Self {
        let before = match self {
            Self::Absent => 0,
            Self::Partial(length) => length,
            Self::Whole | Self::TooLong => return self,
        };
        let end = memchr::memchr(b'\n', bytes);
        match before + end.unwrap_or(bytes.len()) as u64 {
            length if length >= max_header_size => Self::TooLong,
            length if end.is_none() => Self::Partial(length),
            _ => Self::Whole,
        }
    }
}

impl<'c> Wire<'c> {
    pub(crate) fn new(stream: Box<dyn Stream>, connection: &'c Connection) -> Self {
        Self { stream, connection, protocol: Protocol::Http1 }
    }

    pub(crate) fn switch_to_http2(&mut self, already_read: Bytes) {
        self.connection.activity.switched_to_http2();
        self.protocol = Protocol::Http2(already_read);
    }

    /// Closes the connection, after a last response if hyper has none to give.
    ///
    /// To close a socket with bytes unread resets it, and a reset can destroy a response that the
    /// client has not read yet. So this reads on until the client closes too.
    pub(crate) async fn close_gently(mut self, last_response: Option<StatusCode>) {
        let close = async {
            if let Some(status) = last_response {
                let date = httpdate::fmt_http_date(SystemTime::now());
                let head = format!(
                    "HTTP/1.1 {status}\r\ndate: {date}\r\nconnection: close\r\ncontent-length: 0\r\n\r\n"
                );
                self.stream.write_all(head.as_bytes()).await?;
            }
            self.stream.shutdown().await?;
            let mut discarded = Vec::with_capacity(8192);
            while self.stream.read_buf(&mut discarded).await? > 0 {
                discarded.clear();
            }
            io::Result::Ok(())
        };
        let _ = tokio::time::timeout(LINGER, close).await;
    }

    fn note_read(&self, bytes: &[u8]) -> io::Result<()> {
        let Connection { activity, request_line, closing, shift, .. } = self.connection;
        if !bytes.is_empty() && activity.is_between_requests() && !closing.get() {
            activity.head_began();
            request_line.update(|line| line.after(bytes, shift.limits.max_header_size));
            if request_line.get() == RequestLine::TooLong {
                return Err(io::ErrorKind::InvalidData.into());
            }
        }
        Ok(())
    }

    fn note_write(&self, written: Poll<io::Result<usize>>) -> Poll<io::Result<usize>> {
        let activity = &self.connection.activity;
        if written.is_pending() {
            activity.write_blocked();
        } else {
            activity.wrote();
        }
        written
    }
}

impl AsyncRead for Wire<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match &mut self.protocol {
            Protocol::Http1 => {
                let start = buf.filled().len();
                ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
                Poll::Ready(self.note_read(&buf.filled()[start..]))
            }
            Protocol::Http2(early) if early.has_remaining() => {
                buf.put_slice(&early.split_to(early.len().min(buf.remaining())));
                Poll::Ready(Ok(()))
            }
            Protocol::Http2(_) => Pin::new(&mut self.stream).poll_read(cx, buf),
        }
    }
}

impl AsyncWrite for Wire<'_> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.note_write(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if parts.iter().map(|part| part.len()).sum::<usize>() <= GATHER {
            let mut space = [std::mem::MaybeUninit::uninit(); GATHER];
            let mut gathered = ReadBuf::uninit(&mut space);
            parts.iter().for_each(|part| gathered.put_slice(part));
            return self.poll_write(cx, gathered.filled());
        }
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, parts);
        self.note_write(written)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
