//! One request and its response: check it, ask the app, and count the outcome.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, EXPECT, UPGRADE};
use http::{HeaderValue, StatusCode, Version};
use http_body::{Body as _, Frame, SizeHint};
use http_body_util::BodyExt;

use crate::access_log::Entry;
use crate::admission::admit;
use crate::connection::Connection;
use crate::request_body::Incoming;
use crate::transport::LINGER;
use crate::{AppError, Body, Refusal, RequestBody, Response, ResponseHeader, spawn};

/// By Linux's default for `tcp_wmem`.
const LARGEST_SEND_BUFFER: u64 = 4 << 20;

pub(crate) async fn exchange(
    connection: Rc<Connection>,
    request: http::Request<Incoming>,
) -> http::Response<Reply> {
    let version = request.version();
    // hyper marks a request that may leave HTTP with an extension, and few have any.
    let may_upgrade = version == Version::HTTP_11
        && !request.extensions().is_empty()
        && request.headers().contains_key(UPGRADE);
    let is_last = asks_to_close(&request);
    let mut exchange = Exchange::begin(connection, &request);
    let connection = &*exchange.connection;
    let worker = &connection.worker;

    let answered = answer(connection, request).await;
    let is_refused = answered.is_err();
    let (mut response, read_to_end) = match answered {
        Ok(answered) => answered,
        Err((refusal, unread)) => {
            worker.slot.count_refusal(refusal);
            if version == Version::HTTP_2 {
                spawn(linger(unread));
            }
            (plain(refusal.status()), false)
        }
    };
    let is_upgrade = response.status().is_informational()
        && begin_upgrade(connection, &mut response, may_upgrade && read_to_end);
    worker.slot.publish(worker.app.collector_stats());
    worker.slot.count_response(response.status());

    for ResponseHeader { name, value } in &worker.http.response_header {
        response.headers_mut().append(name, value.clone());
    }
    let is_spent = connection.is_spent(exchange.began);
    if version == Version::HTTP_2 && is_spent {
        connection.retired.notify_one();
    } else if version < Version::HTTP_2 && !is_upgrade {
        if !read_to_end || is_spent || worker.is_stuck() || worker.limits.keep_alive.is_zero() {
            connection.closing.set(true);
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
            // Or hyper would add "keep-alive" for an HTTP/1.0 client that asked for it.
            *response.version_mut() = version;
        }
        connection.is_ending.set(is_last && read_to_end && response.body().is_whole());
        connection.is_long.set(response.body().size_hint().lower() > LARGEST_SEND_BUFFER);
        if version == Version::HTTP_10 && !has_length(&response) {
            connection.close_ends_body.set(true);
        }
    }
    if let (Some(log), Some(entry)) = (&worker.access_log, &mut exchange.entry) {
        log.borrow().note_response(entry, response.headers());
    }
    exchange.status = Some(response.status());
    exchange.is_apps_to_log = !is_refused && !is_upgrade;
    exchange.wait_for_app(false);
    response.map(|body| Reply { body, exchange, failure: None })
}

/// Only in the plainest ways, after which hyper is sure to close.
fn asks_to_close<B>(request: &http::Request<B>) -> bool {
    let mut options = request.headers().get_all(CONNECTION).into_iter();
    match options.next() {
        Some(only) => only.as_bytes().eq_ignore_ascii_case(b"close") && options.next().is_none(),
        None => request.version() == Version::HTTP_10,
    }
}

/// Of the statuses below 200, only a 101 that takes the connection over can be a last word. Any
/// other response is replaced.
fn begin_upgrade(connection: &Connection, response: &mut Response, is_possible: bool) -> bool {
    let status = response.status();
    match response.body_mut().take_upgrade() {
        Some(take_over) if is_possible && status == StatusCode::SWITCHING_PROTOCOLS => {
            connection.take_over.set(Some(take_over));
            true
        }
        _ => {
            tracing::error!(
                status = status.as_u16(),
                "the app answered with an interim status, and not to upgrade a request that asked"
            );
            *response = plain(StatusCode::INTERNAL_SERVER_ERROR);
            false
        }
    }
}

fn has_length(response: &Response) -> bool {
    response.body().size_hint().exact().is_some() || response.headers().contains_key(CONTENT_LENGTH)
}

/// The app's response, and whether the request has been read to its end. Or a refusal, and the
/// rest of the body.
async fn answer(
    connection: &Connection,
    request: http::Request<Incoming>,
) -> Result<(Response, bool), (Refusal, Incoming)> {
    let worker = &connection.worker;
    if let Err(refusal) = admit(&request, &worker.limits) {
        return Err((refusal, request.into_body()));
    }
    let (head, incoming) = request.into_parts();
    let (body, receipt) = RequestBody::new(incoming, &worker.limits);
    let waits_for_continue = receipt.is_some() && head.headers.contains_key(EXPECT);

    let request = http::Request::from_parts(head, body);
    let handled = async { worker.app.handle(request, &connection.peer).await };
    let response = AssertUnwindSafe(handled).catch_unwind().await.unwrap_or_else(|_| {
        worker.slot.panics.add(1);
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
    /// Whether an app that logs its own answers will log this one.
    is_apps_to_log: bool,
    entry: Option<Box<Entry>>,
}

impl Exchange {
    fn begin(connection: Rc<Connection>, request: &http::Request<Incoming>) -> Self {
        let activity = &connection.activity;
        activity.head_ended();
        activity.request_began();
        activity.app_began();
        connection.worker.count_request();
        let log = connection.worker.access_log.as_ref();
        let entry = log.map(|log| Box::new(log.borrow().begin(request, connection.peer)));
        Self {
            connection,
            began: Instant::now(),
            with_app: true,
            status: None,
            body_bytes: 0,
            is_apps_to_log: true,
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
        let Connection { worker, activity, .. } = &*self.connection;
        activity.request_ended(now);
        worker.slot.count_duration(now - self.began);
        if let (Some(log), Some(entry)) = (&worker.access_log, &self.entry)
            && !(self.is_apps_to_log && log.borrow().leaves_answers_to_app())
        {
            log.borrow_mut().record(entry, self.status, self.body_bytes, now - self.began);
        }
    }
}

/// A response's body, which keeps its exchange open until the last of it is handed to the protocol.
pub(crate) struct Reply {
    body: Body,
    exchange: Exchange,
    /// An error drops what is buffered, so it is held back for one turn, in which that is sent.
    failure: Option<AppError>,
}

impl http_body::Body for Reply {
    type Data = Bytes;
    type Error = AppError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, AppError>>> {
        let Self { body, exchange, failure } = &mut *self;
        if let Some(error) = failure.take() {
            return Poll::Ready(Some(Err(error)));
        }
        let next = AssertUnwindSafe(|| Pin::new(body).poll_frame(cx));
        let mut frame = catch_unwind(next).unwrap_or_else(|_| {
            exchange.connection.worker.slot.panics.add(1);
            Poll::Ready(Some(Err("the response's body panicked".into())))
        });
        exchange.wait_for_app(frame.is_pending());
        if let Poll::Ready(Some(Ok(frame))) = &mut frame
            && let Some(bytes) = frame.data_mut()
        {
            exchange.connection.activity.watch_until_sent(bytes, exchange.body_bytes == 0);
            exchange.body_bytes += bytes.len() as u64;
        }
        if let Poll::Ready(Some(Err(error))) = frame {
            *failure = Some(error);
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.failure.is_none() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
