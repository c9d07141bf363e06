//! A connection that has left HTTP.

use std::any::Any;
use std::fmt;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::drain::Drain;
use crate::transport::Transport;

/// A connection that an app has taken over with [`Body::upgrade`](crate::Body::upgrade).
///
/// None of HTTP's timeouts applies to it. Until it is dropped it counts towards
/// `--max-connections`, and a drain waits for it. Flush what you write: it may be over TLS.
pub struct Upgraded {
    pub(crate) transport: Transport,
    /// What the client sent behind its request, without waiting for the answer.
    pub(crate) early: Bytes,
    pub(crate) drain: Rc<Drain>,
    pub(crate) _counted: Rc<dyn Any>,
}

impl Upgraded {
    /// Completes once the worker drains. That is the time to say goodbye, since the worker is
    /// killed at `--graceful-timeout`. A refork does not count: it waits for the connection's end.
    pub fn drain_began(&self) -> impl Future<Output = ()> + use<> {
        let drain = self.drain.clone();
        async move { drain.became_urgent().await }
    }

    /// Flushes and closes, and gives the client two seconds to do the same. To drop a connection
    /// with bytes unread resets it, which can destroy the last that was written.
    pub async fn close(self) {
        let Self { transport, _counted, .. } = self;
        Box::pin(transport.close_gently(&[])).await;
    }
}

impl fmt::Debug for Upgraded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Upgraded").finish_non_exhaustive()
    }
}

impl AsyncRead for Upgraded {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { transport, early, .. } = &mut *self;
        transport.poll_read_after(early, cx, buf)
    }
}

impl AsyncWrite for Upgraded {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.transport).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.transport).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(cx)
    }
}
