//! One request and its response: check it, ask the app, and count the outcome.

use std::convert::Infallible;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, CONTENT_TYPE, EXPECT, HOST, TRANSFER_ENCODING};
use http::{HeaderValue, StatusCode, Version};
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;

use crate::access_log::Entry;
use crate::connection::Connection;
use crate::wire::LINGER;
use crate::{AppError, Body, Limits, Refusal, RequestBody, Response};

pub(crate) async fn exchange(
    connection: Rc<Connection>,
    request: http::Request<Incoming>,
) -> Result<http::Response<Reply>, Infallible> {
    let version = request.version();
    let mut exchange = Exchange::begin(connection, &request);
    let connection = &*exchange.connection;
    let shift = &connection.shift;

    let (mut response, read_to_end) = match answer(connection, request).await {
        Ok(answered) => answered,
        Err((refusal, unread)) => {
            shift.slot.count_refusal(refusal);
            if version == Version::HTTP_2 {
                tokio::task::spawn_local(linger(unread));
            }
            (plain(refusal.status()), false)
        }
    };
    shift.slot.publish(shift.app.collector_stats());
    shift.slot.count_response(response.status());

    let is_last = !read_to_end || shift.is_draining() || shift.limits.keep_alive.is_zero();
    if is_last && version < Version::HTTP_2 {
        connection.closing.set(true);
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        // Or hyper would add "keep-alive" for an HTTP/1.0 client that asked for it.
        *response.version_mut() = version;
    }
    exchange.status = Some(response.status());
    exchange.wait_for_app(false);
    Ok(response.map(|body| Reply { body, exchange }))
}

/// The app's response, and whether the request has been read to its end. Or a refusal, and the
/// rest of the body.
async fn answer(
    connection: &Connection,
    request: http::Request<Incoming>,
) -> Result<(Response, bool), (Refusal, Incoming)> {
    let shift = &connection.shift;
    if let Err(refusal) = admit(&request, &shift.limits) {
        return Err((refusal, request.into_body()));
    }
    let (head, incoming) = request.into_parts();
    let (body, receipt) = RequestBody::new(incoming, &shift.limits);
    let waits_for_continue = receipt.is_some() && head.headers.contains_key(EXPECT);

    let request = http::Request::from_parts(head, body);
    let handled = async { shift.app.handle(request, &connection.peer).await };
    let response = AssertUnwindSafe(handled).catch_unwind().await.unwrap_or_else(|_| {
        shift.slot.panics.add(1);
        plain(StatusCode::INTERNAL_SERVER_ERROR)
    });
    let Some(receipt) = receipt else { return Ok((response, true)) };
    match Box::pin(receipt.settle(waits_for_continue)).await {
        Ok(read_to_end) => Ok((response, read_to_end)),
        Err((error, unread)) => Err((error.into(), unread)),
    }
}

/// To drop an HTTP/2 body unread resets its stream, and some clients then lose the response.
async fn linger(mut unread: Incoming) {
    let discard = async { while let Some(Ok(_)) = unread.frame().await {} };
    let _ = tokio::time::timeout(LINGER, discard).await;
}

fn admit(request: &http::Request<Incoming>, limits: &Limits) -> Result<(), Refusal> {
    // hyper takes a bare word for a host, which only CONNECT may name, and there are no tunnels.
    let target = request.uri().path_and_query().ok_or(Refusal::Malformed)?;
    if target.as_str().len() as u64 > limits.max_uri_size {
        Err(Refusal::UriSize)
    } else if request.headers().len() > limits.max_headers.into() {
        Err(Refusal::HeaderSize)
    } else if request.body().size_hint().lower() > limits.max_body_size {
        Err(Refusal::BodySize)
    } else if !has_one_host(request) || !is_decodable(request) {
        Err(Refusal::Malformed)
    } else {
        Ok(())
    }
}

/// RFC 9112, section 3.2. HTTP/1.0 may name none, and HTTP/2 names it in the target.
fn has_one_host(request: &http::Request<Incoming>) -> bool {
    let mut hosts = request.headers().get_all(HOST).into_iter();
    match hosts.next() {
        Some(_) => hosts.next().is_none(),
        None => request.version() != Version::HTTP_11,
    }
}

/// hyper undoes a final `chunked`, and would hand the app a body still in any coding before it.
fn is_decodable(request: &http::Request<Incoming>) -> bool {
    let mut codings = request.headers().get_all(TRANSFER_ENCODING).into_iter();
    match codings.next() {
        Some(first) => {
            first.as_bytes().eq_ignore_ascii_case(b"chunked") && codings.next().is_none()
        }
        None => true,
    }
}

fn plain(status: StatusCode) -> Response {
    let mut response = Response::new(format!("{status}\n").into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    response
}

/// Lives as long as its request is unfinished, and accounts for it however it ends.
struct Exchange {
    connection: Rc<Connection>,
    began: Instant,
    with_app: bool,
    /// `None` if the client left before there was a response.
    status: Option<StatusCode>,
    body_bytes: u64,
    entry: Option<Box<Entry>>,
}

impl Exchange {
    fn begin(connection: Rc<Connection>, request: &http::Request<Incoming>) -> Self {
        let activity = &connection.activity;
        activity.head_ended();
        activity.request_began();
        activity.app_began();
        connection.request_line.take();
        connection.shift.count_request();
        let logged = connection.shift.access_log.is_some();
        let entry = logged.then(|| Box::new(Entry::new(request, connection.peer)));
        Self {
            connection,
            began: Instant::now(),
            with_app: true,
            status: None,
            body_bytes: 0,
            entry,
        }
    }

    fn wait_for_app(&mut self, waiting: bool) {
        match (std::mem::replace(&mut self.with_app, waiting), waiting) {
            (false, true) => self.connection.activity.app_began(),
            (true, false) => self.connection.activity.app_ended(),
            _ => {}
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        self.wait_for_app(false);
        let now = Instant::now();
        let Connection { shift, activity, .. } = &*self.connection;
        activity.request_ended(now);
        shift.slot.count_duration(now - self.began);
        if let (Some(log), Some(entry)) = (&shift.access_log, &self.entry) {
            log.borrow_mut().record(entry, self.status, self.body_bytes, now - self.began);
        }
    }
}

/// A response's body, which keeps its exchange open until the last of it is handed to hyper.
pub(crate) struct Reply {
    body: Body,
    exchange: Exchange,
}

impl http_body::Body for Reply {
    type Data = Bytes;
    type Error = AppError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, AppError>>> {
        let Self { body, exchange } = &mut *self;
        let next = AssertUnwindSafe(|| Pin::new(body).poll_frame(cx));
        let mut frame = catch_unwind(next).unwrap_or_else(|_| {
            exchange.connection.shift.slot.panics.add(1);
            Poll::Ready(Some(Err("the response's body panicked".into())))
        });
        exchange.wait_for_app(frame.is_pending());
        if let Poll::Ready(Some(Ok(frame))) = &mut frame
            && let Some(bytes) = frame.data_mut()
        {
            exchange.connection.activity.watch_until_sent(bytes, exchange.body_bytes == 0);
            exchange.body_bytes += bytes.len() as u64;
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
