//! One connection, from its first byte to its close.

use std::cell::Cell;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use crate::activity::Activity;
use crate::exchange::exchange;
use crate::wire::{RequestLine, Stream, Wire};
use crate::worker::Shift;
use crate::{Peer, Refusal};

/// hyper keeps this many headers on the stack, unless it is given a number, even the same.
const HYPER_MAX_HEADERS: u16 = 100;
/// The least that hyper may buffer each way, whatever the limit on heads.
const BUFFER: usize = 128 << 10;
const HTTP2_STREAMS: u32 = 128;
/// How long an HTTP/2 connection may be idle after GOAWAY, or under `--keep-alive 0`: a request on
/// its way must get in.
const HTTP2_LEAST_IDLE: Duration = Duration::from_secs(2);

pub(crate) struct Connection {
    pub(crate) shift: Rc<Shift>,
    pub(crate) peer: Peer,
    pub(crate) activity: Activity,
    pub(crate) request_line: Cell<RequestLine>,
    /// A response has said `Connection: close`.
    pub(crate) closing: Cell<bool>,
}

/// How HTTP/1 ended.
enum End {
    /// The client left, or will take no more.
    Gone,
    /// The last response has been sent.
    Answered,
    /// The client has yet to be told.
    Refused(Refusal),
    /// It is HTTP/2, of which these bytes were read.
    Http2(Bytes),
}

impl Connection {
    /// Counts the connection at once, so that the next turn at a listener reckons with it.
    pub(crate) fn open(shift: Rc<Shift>, peer: Peer) -> Rc<Self> {
        shift.slot.accepted.add(1);
        shift.slot.connections.add(1);
        Rc::new(Self {
            shift,
            peer,
            activity: Activity::new(Instant::now()),
            request_line: Cell::default(),
            closing: Cell::new(false),
        })
    }

    pub(crate) fn serve(self: Rc<Self>, stream: Box<dyn Stream>) -> impl Future<Output = ()> {
        let Shift { slot, limits, .. } = &*self.shift;
        let has_room = slot.connections.get() <= limits.max_connections.into();
        async move {
            let mut wire = Wire::new(stream, &self);
            let end = if has_room {
                self.http1(&mut wire).await
            } else {
                End::Refused(Refusal::Connections)
            };
            match end {
                End::Gone => {}
                End::Answered => wire.close_gently(None).await,
                End::Refused(refusal) => {
                    self.count_answer(refusal);
                    wire.close_gently(Some(refusal.status())).await;
                }
                End::Http2(already_read) => {
                    wire.switch_to_http2(already_read);
                    // Boxed, or every HTTP/1 connection would carry the room for it.
                    Box::pin(self.http2(&mut wire)).await;
                    wire.close_gently(None).await;
                }
            }
        }
    }

    /// A drain changes nothing here: the next response says `Connection: close`, or the
    /// keep-alive time runs out. To close sooner would race with a request on its way.
    async fn http1(self: &Rc<Self>, wire: &mut Wire<'_>) -> End {
        let Shift { slot, limits, .. } = &*self.shift;
        let max_header_size = limits.max_header_size as usize;
        let mut builder = http1::Builder::new();
        builder.half_close(true).max_header_size(max_header_size);
        builder.max_buf_size(max_header_size.max(BUFFER));
        if limits.max_headers != HYPER_MAX_HEADERS {
            builder.max_headers(limits.max_headers.into());
        }
        let service = service_fn(|request| exchange(self.clone(), request));
        let mut http = builder.serve_connection(TokioIo::new(wire), service);

        let outcome = tokio::select! {
            biased;
            outcome = &mut http => outcome,
            timeout = self.activity.timeout(limits) => {
                // A client that has sent nothing could take a 408 for its next request's answer.
                let asked = self.request_line.get() != RequestLine::Absent;
                if timeout == Refusal::HeaderTimeout && asked {
                    return End::Refused(timeout);
                }
                slot.count_refusal(timeout);
                return End::Gone;
            }
        };
        match outcome {
            _ if self.request_line.get() == RequestLine::TooLong => End::Refused(Refusal::UriSize),
            Err(error) if error.is_parse_version_h2() => End::Http2(http.into_parts().read_buf),
            // hyper has answered these itself.
            Err(error) if error.is_parse() => {
                let too_large = error.is_parse_too_large();
                self.count_answer(if too_large { Refusal::HeaderSize } else { Refusal::Malformed });
                End::Answered
            }
            Ok(()) if self.closing.get() => End::Answered,
            _ => End::Gone,
        }
    }

    /// GOAWAY names the last stream that was taken, so here a drain need not wait.
    async fn http2(self: &Rc<Self>, wire: &mut Wire<'_>) {
        let Shift { slot, limits, .. } = &*self.shift;
        let service = service_fn(|request| exchange(self.clone(), request));
        let mut builder = http2::Builder::new(SpawnLocal);
        builder.max_header_list_size(limits.max_header_size as u32);
        builder.max_concurrent_streams(HTTP2_STREAMS);
        let mut http = pin!(builder.serve_connection(TokioIo::new(wire), service));

        let mut limits = limits.clone();
        if limits.keep_alive.is_zero() {
            limits.keep_alive = HTTP2_LEAST_IDLE;
        }
        tokio::select! {
            biased;
            _ = &mut http => return,
            () = self.shift.drain_began() => {}
            timeout = self.activity.timeout(&limits) => {
                slot.count_refusal(timeout);
                if timeout == Refusal::WriteTimeout {
                    return;
                }
            }
        }
        http.as_mut().graceful_shutdown();
        // hyper now waits for the answer to a ping. An idle client may never read it, and a slow one
        // reads it late: to close on that one would turn its next frame into a reset.
        let may_be_reading = self.activity.may_be_reading();
        limits.keep_alive = if may_be_reading { limits.write_timeout } else { HTTP2_LEAST_IDLE };
        self.activity.progressed();
        tokio::select! {
            _ = http => {}
            timeout = self.activity.timeout(&limits) => {
                if timeout == Refusal::WriteTimeout {
                    slot.count_refusal(timeout);
                }
            }
        }
    }

    fn count_answer(&self, refusal: Refusal) {
        self.shift.slot.count_refusal(refusal);
        self.shift.slot.count_response(refusal.status());
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        let connections = &self.shift.slot.connections;
        connections.set(connections.get() - 1);
        self.shift.connection_closed.notify_waiters();
    }
}

#[derive(Clone, Copy)]
struct SpawnLocal;

impl<F: Future + 'static> hyper::rt::Executor<F> for SpawnLocal {
    fn execute(&self, stream: F) {
        tokio::task::spawn_local(stream);
    }
}
