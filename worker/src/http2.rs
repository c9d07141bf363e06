//! HTTP/2, on the `h2` crate. hyper's layer over it cannot say `100 Continue`.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::header::{CONNECTION, CONTENT_LENGTH, DATE, EXPECT, TE, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body::{Body, Frame, SizeHint};
use http_body_util::BodyExt;
use tokio::sync::oneshot;

use crate::connection::Connection;
use crate::exchange::{Reply, exchange};
use crate::request_body::Incoming;
use crate::wire::Wire;
use crate::{BodyError, Refusal, spawn};

const STREAMS: u32 = 128;
/// How much a client may send ahead of the app's reading, on a stream and in all.
const WINDOW: u32 = 1 << 20;
/// How long a connection may be idle after GOAWAY, or under `--keep-alive 0`: a request on its way
/// must get in.
const LEAST_IDLE: Duration = Duration::from_secs(2);
/// h2 refuses a head unseen, so it is left only those this many times past the limit. The others
/// are refused here, where they are counted and logged.
const HEAD_SLACK: u32 = 4;

/// GOAWAY names the last stream that was taken, so here a drain need not wait.
pub(crate) async fn serve(connection: &Rc<Connection>, wire: &mut Wire<'_>) {
    let Connection { worker, activity, .. } = &**connection;
    let mut limits = worker.limits.clone();
    if limits.keep_alive.is_zero() {
        limits.keep_alive = LEAST_IDLE;
    }
    let socket = wire.descriptor();
    let handshake = h2::server::Builder::new()
        .initial_window_size(WINDOW)
        .initial_connection_window_size(WINDOW)
        .max_concurrent_streams(STREAMS)
        // A client may cancel all that it has open, and we may refuse them all. To cancel more than
        // that before we have seen them is a flood, and ends the connection.
        .max_pending_accept_reset_streams(STREAMS as usize)
        .max_concurrent_reset_streams(STREAMS as usize)
        .max_header_list_size(limits.max_header_size as u32 * HEAD_SLACK)
        .handshake(wire);
    let mut http = tokio::select! {
        biased;
        http = handshake => match http {
            Ok(http) => http,
            Err(_) => return,
        },
        timeout = activity.timeout(&limits, socket) => return worker.slot.count_refusal(timeout),
    };

    tokio::select! {
        biased;
        () = accept_streams(connection, &mut http) => return,
        () = worker.drain.began() => {}
        () = connection.retired.notified() => {}
        () = worker.found_stuck.notified() => {}
        timeout = activity.timeout(&limits, socket) => {
            worker.slot.count_refusal(timeout);
            if timeout == Refusal::WriteTimeout {
                return;
            }
        }
    }
    http.graceful_shutdown();
    // h2 now waits for the answer to a ping. An idle client may never read it, and a slow one reads
    // it late: to close on that one would turn its next frame into a reset.
    limits.keep_alive = if activity.may_be_reading() { limits.write_timeout } else { LEAST_IDLE };
    activity.progressed();
    tokio::select! {
        biased;
        () = accept_streams(connection, &mut http) => {}
        timeout = activity.timeout(&limits, socket) => {
            if timeout == Refusal::WriteTimeout {
                worker.slot.count_refusal(timeout);
            }
        }
    }
}

async fn accept_streams(
    connection: &Rc<Connection>,
    http: &mut h2::server::Connection<&mut Wire<'_>, Bytes>,
) {
    while let Some(Ok((request, client))) = http.accept().await {
        spawn(serve_stream(connection.clone(), request, client));
    }
}

/// An error means that the client has gone. To drop an unfinished stream resets it.
async fn serve_stream(
    connection: Rc<Connection>,
    request: http::Request<RecvStream>,
    mut client: SendResponse<Bytes>,
) -> Result<(), h2::Error> {
    let is_head = request.method() == Method::HEAD;
    let omits_date = connection.worker.http.omit_date;
    let (request, mut body_wanted) = receive(request);
    let mut answer = pin!(exchange(connection, request));
    let response = poll_fn(|cx| {
        if let Poll::Ready(response) = answer.as_mut().poll(cx) {
            return Poll::Ready(Ok(response));
        }
        if let Some(Poll::Ready(wanted)) = body_wanted.as_mut().map(|it| Pin::new(it).poll(cx)) {
            body_wanted = None;
            if wanted.is_ok() {
                let mut go_on = http::Response::new(());
                *go_on.status_mut() = StatusCode::CONTINUE;
                client.send_informational(go_on)?;
            }
        }
        client.poll_reset(cx).map(|reason| Err(h2::Error::from(reason?)))
    });

    let (mut head, body) = response.await?.into_parts();
    let has_no_body = matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
    adapt(&mut head.headers, body.size_hint().exact().filter(|&size| size > 0 && !has_no_body));
    if !omits_date {
        head.headers.entry(DATE).or_insert_with(date);
    }
    let is_all = is_head || has_no_body || body.is_end_stream();
    let stream = client.send_response(http::Response::from_parts(head, ()), is_all)?;
    if is_all { Ok(()) } else { send(body, stream).await }
}

/// The request and, if its client waits for `100 Continue`, word that the app reads the body.
fn receive(
    request: http::Request<RecvStream>,
) -> (http::Request<Incoming>, Option<oneshot::Receiver<()>>) {
    if request.body().is_end_stream() {
        let nothing = http_body_util::Empty::new().map_err(|never| match never {});
        return (request.map(|_| Incoming::Other(nothing.boxed())), None);
    }
    let header = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
    let left = header(CONTENT_LENGTH).and_then(|length| length.parse().ok());
    let waits = header(EXPECT).is_some_and(|value| value.eq_ignore_ascii_case("100-continue"));
    let (wanted, body_wanted) = waits.then(oneshot::channel).unzip();
    (request.map(|stream| Incoming::Other(Upload { stream, left, wanted }.boxed())), body_wanted)
}

/// Takes out the headers that HTTP/2 forbids, and puts in the length, as hyper does for HTTP/1.
fn adapt(headers: &mut HeaderMap, length: Option<u64>) {
    for name in [CONNECTION, TE, TRANSFER_ENCODING, UPGRADE] {
        headers.remove(name);
    }
    headers.remove("keep-alive");
    headers.remove("proxy-connection");
    if let Some(length) = length {
        headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
}

fn date() -> HeaderValue {
    thread_local! {
        static LATEST: RefCell<(u64, HeaderValue)> =
            const { RefCell::new((u64::MAX, HeaderValue::from_static(""))) };
    }
    let now = SystemTime::now();
    let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    LATEST.with_borrow_mut(|latest| {
        if latest.0 != second {
            *latest = (second, httpdate::fmt_http_date(now).try_into().expect("a date is ASCII"));
        }
        latest.1.clone()
    })
}

async fn send(mut body: Reply, mut stream: SendStream<Bytes>) -> Result<(), h2::Error> {
    let mut is_first = true;
    loop {
        let frame = poll_fn(|cx| match Pin::new(&mut body).poll_frame(cx) {
            Poll::Ready(frame) => Poll::Ready(Ok(frame)),
            Poll::Pending => stream.poll_reset(cx).map(|reason| Err(h2::Error::from(reason?))),
        });
        let data = match frame.await?.map(|frame| frame.map(Frame::into_data)) {
            Some(Ok(Ok(data))) if data.is_empty() => continue,
            Some(Ok(Ok(data))) => data,
            Some(Ok(Err(last))) => {
                return stream.send_trailers(last.into_trailers().unwrap_or_default());
            }
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return Ok(());
            }
            None => return stream.send_data(Bytes::new(), true),
        };
        // h2 queues any amount, so a piece waits until those before it have room in the window.
        if !std::mem::take(&mut is_first) {
            stream.reserve_capacity(1);
            while stream.capacity() == 0 {
                poll_fn(|cx| stream.poll_capacity(cx)).await.ok_or(Reason::CANCEL)??;
            }
        }
        if body.is_end_stream() {
            return stream.send_data(data, true);
        }
        stream.send_data(data, false)?;
    }
}

/// A request's body.
struct Upload {
    stream: RecvStream,
    /// Of the declared length, which h2 holds the client to.
    left: Option<u64>,
    wanted: Option<oneshot::Sender<()>>,
}

impl Body for Upload {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        if let Some(wanted) = self.wanted.take() {
            let _ = wanted.send(());
        }
        let frame = match ready!(self.stream.poll_data(cx)) {
            Some(Ok(data)) => {
                self.left = self.left.map(|left| left.saturating_sub(data.len() as u64));
                let _ = self.stream.flow_control().release_capacity(data.len());
                Some(Ok(Frame::data(data)))
            }
            Some(Err(error)) => Some(Err(error)),
            None => {
                ready!(self.stream.poll_trailers(cx)).transpose().map(|t| t.map(Frame::trailers))
            }
        };
        Poll::Ready(frame).map_err(|_| BodyError::Broken)
    }

    fn is_end_stream(&self) -> bool {
        self.stream.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.left.map(SizeHint::with_exact).unwrap_or_default()
    }
}
