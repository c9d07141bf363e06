//! An HTTP request on its connection: its body goes to the app as the app makes room, and the
//! response goes to the client as the app sends it.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use coldfork::{Body, BodyError, Peer, Request, RequestBody, Response};
use http::header::{CONTENT_TYPE, EXPECT};
use http::{HeaderValue, StatusCode};
use http_body::{Body as _, Frame};

use crate::asgi::link::{Attached, Call, End, Link, Next, Piece, Protocol};
use crate::bridge::Bridge;
use crate::http::file_region::FileRegion;

/// Has the app called, and waits for the head of its response.
pub(in crate::asgi) async fn answer(
    bridge: &Arc<Bridge<Call>>,
    request: Request,
    peer: Peer,
) -> Response {
    let (head, body) = request.into_parts();
    let link = Attached(Link::new(bridge, &head.method));
    let mut upload = if body.is_end_stream() {
        link.0.feed(None, Some(End::Complete));
        None
    } else {
        Some(Upload { body, awaits_continue: head.headers.contains_key(EXPECT) })
    };
    if !bridge.submit(Call { protocol: Protocol::Http, head, peer, link: link.0.clone() }) {
        return plain(StatusCode::SERVICE_UNAVAILABLE);
    }
    let head = poll_fn(|cx| {
        if let Some(Poll::Ready(read)) = upload.as_mut().map(|it| it.poll(&link.0, cx)) {
            upload = None;
            if read.is_err() {
                // The worker has a better status than the one below, and sends that.
                return Poll::Ready(None);
            }
        }
        link.0.poll_head(cx)
    });
    let Some(head) = head.await else { return plain(StatusCode::INTERNAL_SERVER_ERROR) };
    respond(link, head, upload)
}

/// The response that has `head`, and the body that the app sends through `link`.
pub(in crate::asgi) fn respond(
    link: Attached,
    head: http::Response<()>,
    upload: Option<Upload>,
) -> Response {
    head.map(|()| match link.0.take_whole_body() {
        Some(whole) => whole.into(),
        None => Body::stream(Stream { link, upload, file: None }),
    })
}

/// An answer in the app's stead, which gives away nothing but the status.
pub(in crate::asgi) fn plain(status: StatusCode) -> Response {
    let mut response = Response::new(status.canonical_reason().unwrap_or_default().into());
    *response.status_mut() = status;
    let text = HeaderValue::from_static("text/plain; charset=utf-8");
    response.headers_mut().insert(CONTENT_TYPE, text);
    response
}

/// What has yet to arrive of a request's body.
pub(in crate::asgi) struct Upload {
    body: RequestBody,
    /// The first read sends `100 Continue`, so it waits until the app wants the body.
    awaits_continue: bool,
}

impl Upload {
    fn poll(&mut self, link: &Link, cx: &mut Context<'_>) -> Poll<Result<(), BodyError>> {
        if self.awaits_continue {
            ready!(link.poll_asked(cx));
            self.awaits_continue = false;
        }
        loop {
            ready!(link.poll_room(cx));
            let frame = ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()?;
            let is_last = frame.is_none() || self.body.is_end_stream();
            let data = frame.and_then(|frame| frame.into_data().ok());
            link.feed(data.map(Piece::Bytes), is_last.then_some(End::Complete));
            if is_last {
                return Poll::Ready(Ok(()));
            }
        }
    }
}

/// A body that the app is still sending, perhaps while it is still receiving.
struct Stream {
    link: Attached,
    upload: Option<Upload>,
    file: Option<Box<FileRegion>>,
}

impl http_body::Body for Stream {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let Self { link: Attached(link), upload, file } = &mut *self;
        if let Some(Poll::Ready(read)) = upload.as_mut().map(|it| it.poll(link, cx)) {
            *upload = None;
            read.map_err(io::Error::other)?;
        }
        loop {
            if let Some(region) = file.as_mut().filter(|region| !region.is_end_stream()) {
                return Pin::new(&mut **region).poll_frame(cx);
            }
            return Poll::Ready(match ready!(link.poll_sent(cx)) {
                Next::Piece(Piece::Bytes(data) | Piece::Text(data), _) => {
                    Some(Ok(Frame::data(data)))
                }
                Next::Piece(Piece::File(region), _) => {
                    *file = Some(region);
                    continue;
                }
                Next::End(End::Complete) => None,
                Next::End(_) => Some(Err(io::Error::other("the app cut its response short"))),
            });
        }
    }
}
