//! What a connection and the app share of one request or WebSocket: a bounded queue in each direction.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use coldfork::Peer;
use http::Method;
use http::request::Parts;

use crate::bridge::Bridge;
use crate::http::file_region::FileRegion;
use crate::mutex::lock;

/// A queue that holds this many bytes makes its writer wait.
const HIGH_WATER: usize = 256 << 10;

/// What a queued piece costs beyond its bytes, so that empty ones fill a queue too.
const OVERHEAD: usize = 256;

/// A request that the app has yet to be called for.
pub(super) struct Call {
    pub(super) protocol: Protocol,
    pub(super) head: Parts,
    pub(super) peer: Peer,
    pub(super) link: Arc<Link>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Http,
    WebSocket,
}

/// A part of a body, or a WebSocket's message.
pub(super) enum Piece {
    Bytes(Bytes),
    /// Valid UTF-8.
    Text(Bytes),
    File(Box<FileRegion>),
}

/// Why a WebSocket closed.
#[derive(Clone)]
pub(super) struct Closure {
    pub(super) code: u16,
    pub(super) reason: Box<str>,
}

/// How one side has ended its queue.
#[derive(Clone)]
pub(super) enum End {
    /// The body is whole.
    Complete,
    /// The body will never be whole, or the connection was lost.
    Cut,
    Closed(Closure),
}

/// What a queue has for its reader.
pub(super) enum Next {
    /// With whether it completes the body.
    Piece(Piece, bool),
    End(End),
}

#[derive(Default)]
struct Queue {
    pieces: VecDeque<Piece>,
    weight: usize,
    end: Option<End>,
}

impl Piece {
    fn weight(&self) -> usize {
        match self {
            Self::Bytes(bytes) | Self::Text(bytes) => bytes.len() + OVERHEAD,
            Self::File(..) => OVERHEAD,
        }
    }
}

impl Queue {
    fn push(&mut self, piece: Piece) {
        self.weight += piece.weight();
        self.pieces.push_back(piece);
    }

    fn next(&mut self) -> Option<Next> {
        let Some(piece) = self.pieces.pop_front() else { return self.end.clone().map(Next::End) };
        self.weight -= piece.weight();
        if self.pieces.is_empty() {
            // A burst must not leave an idle connection large.
            self.pieces.shrink_to(4);
        }
        let is_last = self.pieces.is_empty() && matches!(self.end, Some(End::Complete));
        Some(Next::Piece(piece, is_last))
    }

    fn is_full(&self) -> bool {
        self.weight >= HIGH_WATER
    }

    /// A writer that waits is resumed only here, so that it is not woken for every piece.
    fn is_low(&self) -> bool {
        self.weight <= HIGH_WATER / 2
    }
}

pub(super) struct Link {
    id: u64,
    bridge: Arc<Bridge<Call>>,
    is_safe: bool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    inbound: Queue,
    outbound: Queue,
    head: Option<http::Response<()>>,
    /// The app has called `receive`.
    asked: bool,
    /// Nobody will read `outbound`, though the app had not ended it.
    client_gone: bool,
    app_waits_to_receive: bool,
    app_waits_to_send: bool,
    /// The connection's tasks that wait to write `inbound`, and to read `outbound`.
    feeder: Option<Waker>,
    sender: Option<Waker>,
}

impl State {
    /// Returns whether the app has to be resumed.
    fn take_waiting_app(&mut self) -> bool {
        std::mem::take(&mut self.app_waits_to_receive) | std::mem::take(&mut self.app_waits_to_send)
    }
}

impl Link {
    pub(super) fn new(bridge: &Arc<Bridge<Call>>, method: &Method) -> Arc<Self> {
        static CALLS: AtomicU64 = AtomicU64::new(0);
        let id = CALLS.fetch_add(1, Ordering::Relaxed);
        Arc::new(Self {
            id,
            bridge: bridge.clone(),
            is_safe: method.is_safe(),
            state: Mutex::default(),
        })
    }

    pub(super) fn id(&self) -> u64 {
        self.id
    }

    /// Changes the state, and resumes an app that waits if `change` says that it matters to it.
    fn update(&self, change: impl FnOnce(&mut State) -> bool) {
        let mut state = lock(&self.state);
        if change(&mut state) && state.take_waiting_app() {
            drop(state);
            self.bridge.resume(self.id);
        }
    }
}

/// The app's side, on the event loop.
impl Link {
    /// What has come from the client. After `None`, the app is resumed when there is more.
    pub(super) fn receive(&self) -> Option<Next> {
        let mut state = lock(&self.state);
        state.asked = true;
        let next = state.inbound.next();
        state.app_waits_to_receive |= next.is_none();
        if state.inbound.is_low() && state.feeder.is_some() {
            let feeder = state.feeder.take();
            drop(state);
            self.bridge.run(feeder);
        }
        next
    }

    /// Whether the client has gone. After `false`, the app is resumed when it has.
    pub(super) fn watch_client(&self) -> bool {
        let mut state = lock(&self.state);
        state.app_waits_to_receive |= !state.client_gone;
        state.client_gone
    }

    pub(super) fn is_client_gone(&self) -> bool {
        lock(&self.state).client_gone
    }

    /// Whether the app has to wait before it sends more. If so, it is resumed when it need not.
    pub(super) fn is_congested(&self) -> bool {
        let mut state = lock(&self.state);
        let congested = state.outbound.is_full() && state.outbound.end.is_none();
        state.app_waits_to_send |= congested;
        congested
    }

    /// `is_all` if no body will follow.
    pub(super) fn send_head(&self, head: http::Response<()>, is_all: bool) {
        let mut state = lock(&self.state);
        state.head = Some(head);
        state.outbound.end = is_all.then_some(End::Complete);
        let sender = state.sender.take();
        drop(state);
        if is_all {
            self.bridge.complete(sender, self.is_safe)
        } else {
            self.bridge.wake_lazily(sender)
        }
    }

    /// Queues a piece, an end or both. Returns whether the queue is now full, or `None` if the
    /// client has gone.
    pub(super) fn send(&self, piece: Option<Piece>, end: Option<End>) -> Option<bool> {
        let mut state = lock(&self.state);
        if state.client_gone {
            return None;
        }
        // A batch of files would hold a block each, which `malloc` would return and fault in again.
        let may_wait = self.is_safe && !matches!(piece, Some(Piece::File(_)));
        piece.into_iter().for_each(|piece| state.outbound.push(piece));
        let is_last = end.is_some();
        let is_full = state.outbound.is_full() && !is_last;
        if state.outbound.end.is_none() {
            state.outbound.end = end;
        }
        let sender = state.sender.take();
        drop(state);
        match (is_last, is_full) {
            (true, _) => self.bridge.complete(sender, may_wait),
            (false, true) => self.bridge.run(sender),
            (false, false) => self.bridge.wake(sender),
        }
        Some(is_full)
    }

    /// Resumes the app wherever it waits, since something has changed on its own side.
    pub(super) fn resume_app(&self) {
        self.update(|_| true);
    }
}

/// The connection's side.
impl Link {
    /// Ready once the app has called `receive`.
    pub(super) fn poll_asked(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_feeder(cx, |state| state.asked)
    }

    /// Ready when the app has room for more from the client.
    pub(super) fn poll_room(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.poll_feeder(cx, |state| !state.inbound.is_full())
    }

    fn poll_feeder(&self, cx: &mut Context<'_>, is_ready: fn(&State) -> bool) -> Poll<()> {
        let mut state = lock(&self.state);
        if is_ready(&state) {
            return Poll::Ready(());
        }
        state.feeder = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Passes a piece, an end or both to the app.
    pub(super) fn feed(&self, piece: Option<Piece>, end: Option<End>) {
        self.update(|state| {
            if state.inbound.end.is_none() {
                piece.into_iter().for_each(|piece| state.inbound.push(piece));
                state.inbound.end = end;
            }
            state.app_waits_to_receive
        });
    }

    /// The head of the response, or `None` if the app failed before any of it could be sent.
    pub(super) fn poll_head(&self, cx: &mut Context<'_>) -> Poll<Option<http::Response<()>>> {
        let mut state = lock(&self.state);
        if matches!(state.outbound.end, Some(End::Cut)) && state.outbound.pieces.is_empty() {
            return Poll::Ready(None);
        }
        if state.head.is_some() {
            return Poll::Ready(state.head.take());
        }
        state.sender = Some(cx.waker().clone());
        Poll::Pending
    }

    /// The body, if the app has already given all of it in one piece.
    pub(super) fn take_whole_body(&self) -> Option<Bytes> {
        let outbound = &mut lock(&self.state).outbound;
        match (&outbound.end, outbound.pieces.make_contiguous()) {
            (Some(End::Complete), []) => Some(Bytes::new()),
            (Some(End::Complete), [Piece::Bytes(bytes)]) => Some(std::mem::take(bytes)),
            _ => None,
        }
    }

    /// What the app has sent.
    pub(super) fn poll_sent(&self, cx: &mut Context<'_>) -> Poll<Next> {
        let mut next = None;
        self.update(|state| {
            next = state.outbound.next();
            if next.is_none() {
                state.sender = Some(cx.waker().clone());
            }
            state.app_waits_to_send && state.outbound.is_low()
        });
        next.map_or(Poll::Pending, Poll::Ready)
    }

    /// The connection will take nothing more from the app, nor feed it. Returns what is unsent.
    pub(super) fn disconnect(&self, end: End) -> VecDeque<Piece> {
        let mut unsent = VecDeque::new();
        self.update(|state| {
            state.client_gone |= state.outbound.end.is_none();
            (unsent, state.outbound.weight) = (std::mem::take(&mut state.outbound.pieces), 0);
            state.inbound.end.get_or_insert(end);
            (state.feeder, state.sender) = (None, None);
            true
        });
        unsent
    }
}

/// The connection's hold on a link. However the connection ends, the app learns of it.
pub(super) struct Attached(pub(super) Arc<Link>);

impl Drop for Attached {
    fn drop(&mut self) {
        self.0.disconnect(End::Cut);
    }
}
