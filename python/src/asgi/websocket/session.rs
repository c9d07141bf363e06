//! An open WebSocket on its connection, from the handshake to the close.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use coldfork::Upgraded;
use futures_util::SinkExt;
use http::HeaderValue;
use tokio::time::{Instant, Sleep, sleep, timeout};
use yawc::{Frame, OpCode, Role, WebSocket, WebSocketError};

use super::close::{self, LONGEST_CONTROL, closure};
use crate::asgi::link::{Attached, Closure, End, Link, Next, Piece};

/// How long the client has to take the last frames, and to answer the close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

/// When to check that a silent client is still there. Zero turns either off.
#[derive(Clone, Copy)]
pub(super) struct Pings {
    pub(super) interval: Duration,
    pub(super) timeout: Duration,
}

/// Why a session ends.
enum Ending {
    /// The server closes, and the client should answer.
    Closing(Closure),
    /// The client has closed, or broken the protocol. One frame is owed, and none is read.
    Replying(Closure),
    /// Nothing can be sent.
    Lost,
}

/// Carries messages both ways, under the `extensions` that the handshake agreed on.
pub(super) async fn run(
    mut io: Upgraded,
    link: Attached,
    options: yawc::Options,
    extensions: Option<HeaderValue>,
    pings: Pings,
) {
    let mut drain = pin!(io.drain_began());
    let extensions = extensions.as_ref().and_then(|value| value.to_str().ok());
    let socket = WebSocket::from_stream_with_extensions(&mut io, Role::Server, extensions, options);
    let Ok(socket) = socket else { return };
    let mut session = Session {
        socket,
        link: &link.0,
        pings,
        liveness: Liveness::Heard,
        owes_pong: false,
        unflushed: false,
        blocked: false,
    };

    let mut timer = pin!(sleep(pings.interval));
    let ending = poll_fn(|cx| session.poll(cx, timer.as_mut(), drain.as_mut())).await;
    // Boxed, or every idle connection would carry the room for it.
    if Box::pin(session.end(ending)).await {
        Box::pin(io.close()).await;
    }
}

struct Session<'a> {
    socket: WebSocket<&'a mut Upgraded>,
    link: &'a Link,
    pings: Pings,
    liveness: Liveness,
    /// yawc has queued a pong. Reading on would let a client that never reads grow that queue.
    owes_pong: bool,
    unflushed: bool,
    /// The client is not taking what has been written.
    blocked: bool,
}

/// What has happened since the timer was set.
#[derive(PartialEq, Eq)]
enum Liveness {
    Heard,
    Silent,
    Pinged,
}

impl Session<'_> {
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        timer: Pin<&mut Sleep>,
        drain: Pin<&mut impl Future<Output = ()>>,
    ) -> Poll<Ending> {
        if let Poll::Ready(ending) = self.poll_timer(cx, timer) {
            return Poll::Ready(ending);
        }
        loop {
            if let Poll::Ready(ending) = self.poll_write(cx) {
                return Poll::Ready(ending);
            }
            if self.owes_pong {
                break;
            }
            if let Poll::Ready(ending) = self.poll_read(cx) {
                return Poll::Ready(ending);
            }
            if !self.owes_pong {
                break;
            }
        }
        drain.poll(cx).map(|()| Ending::Closing(closure(close::RESTART, "")))
    }

    /// Sends what the app has queued, as far as the client takes it.
    fn poll_write(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        let written = loop {
            match self.socket.poll_ready_unpin(cx) {
                Poll::Ready(Ok(())) => self.owes_pong = false,
                not_ready => break not_ready,
            }
            let frame = match self.link.poll_sent(cx) {
                Poll::Ready(Next::Piece(piece, _)) => frame(piece),
                Poll::Ready(Next::End(End::Closed(closure))) => {
                    return Poll::Ready(Ending::Closing(closure));
                }
                Poll::Ready(Next::End(_)) => return Poll::Ready(Ending::Lost),
                Poll::Pending if self.unflushed => break self.socket.poll_flush_unpin(cx),
                Poll::Pending => return Poll::Pending,
            };
            self.unflushed = true;
            if let Err(error) = self.socket.start_send_unpin(frame) {
                break Poll::Ready(Err(error));
            }
            self.note_writable();
        };
        match written {
            Poll::Ready(Err(_)) => return Poll::Ready(Ending::Lost),
            Poll::Ready(Ok(())) => {
                self.unflushed = false;
                self.note_writable();
            }
            Poll::Pending => self.blocked = true,
        }
        Poll::Pending
    }

    /// A slow client that is still reading may be far from the ping, but it is there.
    fn note_writable(&mut self) {
        if std::mem::take(&mut self.blocked) {
            self.liveness = Liveness::Heard;
        }
    }

    /// Passes the client's messages on, as far as the app has room for them.
    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<Ending> {
        while !self.owes_pong {
            ready!(self.link.poll_room(cx));
            let frame = match ready!(self.socket.poll_next_frame(cx)) {
                Ok(frame) => frame,
                Err(error) => return Poll::Ready(failure(&error)),
            };
            self.liveness = Liveness::Heard;
            match frame.opcode() {
                // yawc holds only pings to this.
                control if control.is_control() && frame.payload().len() > LONGEST_CONTROL => {
                    let closure = closure(close::PROTOCOL_ERROR, "a control frame is too long");
                    return Poll::Ready(Ending::Replying(closure));
                }
                OpCode::Text => self.link.feed(Some(Piece::Text(frame.into_payload())), None),
                OpCode::Binary => self.link.feed(Some(Piece::Bytes(frame.into_payload())), None),
                OpCode::Ping => self.owes_pong = true,
                OpCode::Close => {
                    let code = frame.close_code().map_or(close::NO_CODE, u16::from);
                    let reason = frame.close_reason().ok().flatten().unwrap_or_default();
                    return Poll::Ready(Ending::Replying(closure(code, reason)));
                }
                OpCode::Pong | OpCode::Continuation => {}
            }
        }
        Poll::Pending
    }

    /// Messages only note that they came, which is far cheaper than to set a timer for each.
    fn poll_timer(&mut self, cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Poll<Ending> {
        while !self.pings.interval.is_zero() {
            ready!(timer.as_mut().poll(cx));
            // While the app has no room, the client's answer would not be read.
            if self.link.poll_room(cx).is_pending() && !self.blocked {
                self.liveness = Liveness::Heard;
            }
            let wait = match self.liveness {
                Liveness::Heard => {
                    self.liveness = Liveness::Silent;
                    self.pings.interval
                }
                Liveness::Pinged if !self.pings.timeout.is_zero() => {
                    let closure = closure(close::INTERNAL_ERROR, "the ping was not answered");
                    return Poll::Ready(Ending::Replying(closure));
                }
                Liveness::Silent | Liveness::Pinged => {
                    if !self.blocked
                        && self.socket.start_send_unpin(Frame::ping(Bytes::new())).is_err()
                    {
                        return Poll::Ready(Ending::Lost);
                    }
                    (self.liveness, self.unflushed) = (Liveness::Pinged, true);
                    if self.pings.timeout.is_zero() {
                        self.pings.interval
                    } else {
                        self.pings.timeout
                    }
                }
            };
            timer.as_mut().reset(Instant::now() + wait);
        }
        Poll::Pending
    }

    /// Tells the app and the client. Returns whether the client has been told.
    async fn end(mut self, ending: Ending) -> bool {
        let (closure, awaits_answer) = match ending {
            Ending::Closing(closure) => (closure, true),
            Ending::Replying(closure) => (closure, false),
            Ending::Lost => return false,
        };
        let unsent = self.link.disconnect(End::Closed(closure.clone()));
        let last = match closure.code {
            close::NO_CODE => {
                let mut empty = Frame::close(close::NORMAL.into(), "");
                empty.payload_mut().clear();
                empty
            }
            code => Frame::close(code.into(), &*closure.reason),
        };
        let farewell = async {
            // Not `send`, which would let out the close frame that yawc has queued after an error.
            for frame in unsent.into_iter().map(frame).chain([last]) {
                self.socket.start_send_unpin(frame)?;
            }
            self.socket.flush().await?;
            while awaits_answer && self.socket.next_frame().await?.opcode() != OpCode::Close {}
            yawc::Result::Ok(())
        };
        timeout(CLOSE_TIMEOUT, farewell).await.is_ok()
    }
}

fn frame(piece: Piece) -> Frame {
    match piece {
        Piece::Text(text) => Frame::text(text),
        Piece::Bytes(bytes) => Frame::binary(bytes),
        Piece::File(..) => unreachable!("a WebSocket's channel sends no files"),
    }
}

fn failure(error: &WebSocketError) -> Ending {
    let code = match error {
        WebSocketError::ConnectionClosed => return Ending::Lost,
        // How yawc reports data that does not inflate.
        WebSocketError::IoError(error) if error.kind() == std::io::ErrorKind::InvalidInput => {
            close::INVALID_DATA
        }
        WebSocketError::IoError(_) => return Ending::Lost,
        WebSocketError::FrameTooLarge => close::TOO_BIG,
        WebSocketError::InvalidUTF8 => close::INVALID_DATA,
        _ => close::PROTOCOL_ERROR,
    };
    Ending::Replying(closure(code, &error.to_string()))
}
