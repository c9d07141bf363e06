//! The HTTP request that opens a WebSocket, and the answer to it.

use std::future::poll_fn;
use std::sync::Arc;

use coldfork::{Body, Peer, Request, Response};
use coldfork_config::python::asgi::Options;
use http::header::{
    CONNECTION, CONTENT_LENGTH, SEC_WEBSOCKET_EXTENSIONS, SEC_WEBSOCKET_KEY, SEC_WEBSOCKET_VERSION,
    UPGRADE,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Version};
use yawc::{DeflateOptions, DeflatePool, HttpWebSocket};

use super::session::{self, Pings};
use crate::asgi::http::exchange::{plain, respond};
use crate::asgi::link::{Attached, Call, Link, Protocol};
use crate::bridge::Bridge;

/// What each buffer of a connection holds when it is not carrying a larger message.
const IDLE_BUFFER: usize = 512;

/// Deflate's own overhead leaves nothing to gain on a shorter message.
const SHORTEST_COMPRESSED: usize = 128;

/// What all of a worker's WebSockets have in common.
pub(in crate::asgi) struct WebSockets {
    options: yawc::Options,
    pings: Pings,
    are_on: bool,
}

impl WebSockets {
    pub(in crate::asgi) fn new(flags: &Options) -> Self {
        // yawc refuses a message of just its limit.
        let limit = flags.ws_max_size as usize + 1;
        let mut options = yawc::Options::default()
            .with_limits(limit, limit)
            .with_utf8()
            .with_read_buffer_capacity(IDLE_BUFFER)
            .with_write_buffer_capacity(IDLE_BUFFER);
        // Each message is compressed by itself, so connections can share a few compressors. One
        // that kept its history between messages would hold hundreds of KiB while idle.
        options.compression = flags.ws_per_message_deflate.then(|| DeflateOptions {
            server_no_context_takeover: true,
            client_no_context_takeover: true,
            compression_threshold: SHORTEST_COMPRESSED,
            pool: Some(DeflatePool::new(2)),
            ..DeflateOptions::default()
        });
        let pings = Pings { interval: flags.ws_ping_interval, timeout: flags.ws_ping_timeout };
        Self { options, pings, are_on: !flags.no_websockets }
    }

    pub(in crate::asgi) fn is_requested(&self, request: &Request) -> bool {
        let has = |name, token: &str| {
            items(request.headers(), name).any(|it| it.eq_ignore_ascii_case(token))
        };
        self.are_on
            && request.version() == Version::HTTP_11
            && has(UPGRADE, "websocket")
            && has(CONNECTION, "upgrade")
    }

    /// Has the app called, and waits for it to accept the connection or to deny it.
    pub(in crate::asgi) async fn answer(
        &self,
        bridge: &Arc<Bridge<Call>>,
        request: Request,
        peer: Peer,
    ) -> Response {
        let (head, _) = request.into_parts();
        if head.headers.get(SEC_WEBSOCKET_VERSION).is_none_or(|version| version != "13") {
            let mut response = plain(StatusCode::BAD_REQUEST);
            response.headers_mut().insert(SEC_WEBSOCKET_VERSION, HeaderValue::from_static("13"));
            return response;
        }
        let Some(agreed) = self.negotiate(&head.headers).filter(|_| head.method == Method::GET)
        else {
            return plain(StatusCode::BAD_REQUEST);
        };
        let link = Attached(Link::new(bridge, &http::Method::GET));
        if !bridge.submit(Call { protocol: Protocol::WebSocket, head, peer, link: link.0.clone() })
        {
            return plain(StatusCode::SERVICE_UNAVAILABLE);
        }
        let Some(mut head) = poll_fn(|cx| link.0.poll_head(cx)).await else {
            return plain(StatusCode::INTERNAL_SERVER_ERROR);
        };
        if head.status() != StatusCode::SWITCHING_PROTOCOLS {
            return respond(link, head, None);
        }
        let extensions = agreed.get(SEC_WEBSOCKET_EXTENSIONS).cloned();
        head.headers_mut().remove(CONTENT_LENGTH);
        head.headers_mut().remove(SEC_WEBSOCKET_EXTENSIONS);
        head.headers_mut().extend(agreed);
        let (options, pings) = (self.options.clone(), self.pings);
        head.map(|()| Body::upgrade(move |io| session::run(io, link, options, extensions, pings)))
    }

    /// The headers that accept this request, unless its key is no good.
    fn negotiate(&self, headers: &HeaderMap) -> Option<HeaderMap> {
        // Sixteen bytes in base 64.
        let key = headers.get(SEC_WEBSOCKET_KEY).filter(|key| key.len() == 24)?;
        let mut request = http::Request::builder()
            .header(SEC_WEBSOCKET_KEY, key)
            .header(SEC_WEBSOCKET_VERSION, "13");
        let mut options = self.options.clone();
        let offer = items(headers, SEC_WEBSOCKET_EXTENSIONS).find(|offer| can_meet(offer));
        if let (Some(offer), Some(deflate)) = (offer, &mut options.compression) {
            request = request.header(SEC_WEBSOCKET_EXTENSIONS, offer);
            // Left to choose, yawc gives the client the smallest window.
            deflate.client_max_window_bits = offer.contains("client_max_window_bits").then_some(15);
        }
        let (response, _) =
            HttpWebSocket::upgrade_with_options(request.body(()).ok()?, options).ok()?;
        Some(response.into_parts().0.headers)
    }
}

/// Whether an offer is of permessage-deflate, with parameters that are all known and in zlib's range.
fn can_meet(offer: &str) -> bool {
    let mut parts = offer.split(';').map(str::trim);
    parts.next() == Some("permessage-deflate")
        && parts.all(|parameter| match parameter.split_once('=') {
            Some(("server_max_window_bits" | "client_max_window_bits", bits)) => {
                matches!(bits.parse(), Ok(9..=15_u8))
            }
            Some(_) => false,
            None => matches!(
                parameter,
                "client_max_window_bits"
                    | "client_no_context_takeover"
                    | "server_no_context_takeover"
            ),
        })
}

/// The items of a header that is a list.
fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
    values.flat_map(|value| value.split(',')).map(str::trim)
}
