//! HTTP/1, which hyper speaks.

use std::convert::Infallible;
use std::rc::Rc;

use futures_util::FutureExt;
use http_body::Body;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;

use crate::Refusal;
use crate::body::TakeOver;
use crate::connection::Connection;
use crate::exchange::exchange;
use crate::request_body::Incoming;
use crate::wire::Wire;

/// hyper keeps this many headers on the stack, unless it is given a number, even the same.
const HYPER_MAX_HEADERS: u16 = 100;
/// The least that hyper may buffer each way, whatever the limit on heads.
const BUFFER: usize = 128 << 10;

/// How HTTP/1 ended.
pub(crate) enum End {
    /// The client left, or will take no more.
    Gone,
    /// The last response has been sent.
    Answered,
    /// The client has yet to be told.
    Refused(Refusal),
    /// The client speaks HTTP/2.
    Http2,
    /// A 101 has been sent, and the app wants the connection.
    Upgraded(TakeOver),
}

/// A drain changes nothing here: the next response says `Connection: close`, or the keep-alive time
/// runs out. To close sooner would race with a request on its way.
pub(crate) async fn serve(connection: &Rc<Connection>, wire: &mut Wire<'_>) -> End {
    let Connection { worker, activity, framing, .. } = &**connection;
    let limits = &worker.limits;
    let max_header_size = limits.max_header_size as usize;
    let mut builder = Builder::new();
    builder.half_close(!worker.app.cancels_on_close()).max_header_size(max_header_size);
    builder.max_buf_size(max_header_size.max(BUFFER)).auto_date_header(!worker.http.omit_date);
    if limits.max_headers != HYPER_MAX_HEADERS {
        builder.max_headers(limits.max_headers.into());
    }
    // hyper calls this before it reads on, which is when the framing needs the body's length.
    let service = service_fn(|mut request: http::Request<hyper::body::Incoming>| {
        if let Some(target) = framing.borrow_mut().head_parsed(request.body().size_hint().exact()) {
            request.extensions_mut().insert(target);
        }
        exchange(connection.clone(), request.map(Incoming::Http1)).map(Ok::<_, Infallible>)
    });
    let socket = wire.descriptor();
    let mut http = builder.serve_connection(TokioIo::new(wire), service);

    let outcome = tokio::select! {
        biased;
        outcome = &mut http => outcome,
        timeout = activity.timeout(limits, socket) => {
            // A client that has sent nothing could take a 408 for its next request's answer.
            if timeout == Refusal::HeaderTimeout && framing.borrow().is_in_head() {
                return End::Refused(timeout);
            }
            worker.slot.count_refusal(timeout);
            return End::Gone;
        }
    };
    let rest = http.into_parts();
    rest.io.into_inner().put_back(&rest.read_buf);
    match (outcome, connection.take_over.take()) {
        _ if framing.borrow().is_line_too_long() => End::Refused(Refusal::UriSize),
        (Err(error), _) if error.is_parse_version_h2() => End::Http2,
        // hyper has answered these itself.
        (Err(error), _) if error.is_parse() => {
            let too_large = error.is_parse_too_large();
            connection.refused(if too_large { Refusal::HeaderSize } else { Refusal::Malformed });
            End::Answered
        }
        (Ok(()), Some(take_over)) => End::Upgraded(take_over),
        (Ok(()), None) if connection.closing.get() => End::Answered,
        _ => End::Gone,
    }
}
