//! Whether a request's head is fit to reach the app.

use http::header::{HOST, TRANSFER_ENCODING};
use http::{Request, Version};
use http_body::Body;

use crate::{Limits, RawTarget, Refusal};

pub(crate) fn admit(request: &Request<impl Body>, limits: &Limits) -> Result<(), Refusal> {
    // hyper takes a bare word for a host, which only CONNECT may name, and there are no tunnels.
    let target = request.uri().path_and_query().ok_or(Refusal::Malformed)?.as_str().as_bytes();
    let target = request.extensions().get().map_or(target, RawTarget::as_bytes);
    if target.len() as u64 > limits.max_uri_size {
        Err(Refusal::UriSize)
    } else if request.headers().len() > limits.max_headers.into()
        || request.version() == Version::HTTP_2 && head_size(request) > limits.max_header_size
    {
        Err(Refusal::HeaderSize)
    } else if request.body().size_hint().lower() > limits.max_body_size {
        Err(Refusal::BodySize)
    } else if !has_one_host(request) || !is_decodable(request) {
        Err(Refusal::Malformed)
    } else {
        Ok(())
    }
}

/// The size that the head would have in HTTP/1, where hyper measures it.
fn head_size<B>(request: &Request<B>) -> u64 {
    let target = request.uri().path_and_query().map_or(0, |target| target.as_str().len());
    let fields =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    (target + fields.sum::<usize>()) as u64
}

/// RFC 9112, section 3.2. HTTP/1.0 may name none, and HTTP/2 names it in the target.
fn has_one_host<B>(request: &Request<B>) -> bool {
    let in_target = request.uri().authority().and_then(|named| named.as_str().rsplit('@').next());
    let mut hosts = request.headers().get_all(HOST).into_iter();
    in_target.is_none_or(|host| is_host(host.as_bytes()))
        && match hosts.next() {
            Some(host) => is_host(host.as_bytes()) && hosts.next().is_none(),
            None => request.version() != Version::HTTP_11,
        }
}

/// RFC 3986's `host [":" port]`. Apps build links from it, so a `/` or an `@` must not get in.
fn is_host(text: &[u8]) -> bool {
    let is_in_name = |byte: &u8| {
        matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'A'..=b'Z' | b'$'..=b'.')
            || matches!(byte, b'!' | b';' | b'=' | b'_' | b'~')
    };
    let rest = match text {
        [b'[', address @ ..] => {
            let length =
                address.iter().take_while(|&byte| is_in_name(byte) || *byte == b':').count();
            match &address[length..] {
                [b']', rest @ ..] if length > 0 => rest,
                _ => return false,
            }
        }
        _ => &text[text.iter().take_while(|byte| is_in_name(byte)).count()..],
    };
    match rest {
        [] => true,
        [b':', port @ ..] => port.iter().all(u8::is_ascii_digit),
        _ => false,
    }
}

/// hyper undoes a final `chunked`, and would hand the app a body still in any coding before it.
fn is_decodable<B>(request: &Request<B>) -> bool {
    let mut codings = request.headers().get_all(TRANSFER_ENCODING).into_iter();
    match codings.next() {
        Some(first) => {
            first.as_bytes().eq_ignore_ascii_case(b"chunked") && codings.next().is_none()
        }
        None => true,
    }
}

#[cfg(test)]
mod tests {
    use super::is_host;

    #[test]
    fn a_host_is_a_name_or_an_address_and_perhaps_a_port() {
        let good = ["", "a.example", "A-b_c.example.:80", "10.0.0.1:", "[::1]", "[fe80::1%25e]:8"];
        for host in good {
            assert!(is_host(host.as_bytes()), "{host}");
        }
        let bad = ["a b", "a/b", "u@a", "a:b", "a:1:2", "a?", "a#", "a\\b", "<a>", "a\"", "é"];
        for host in bad.into_iter().chain(["[::1", "[]", "[::1]x", "::1"]) {
            assert!(!is_host(host.as_bytes()), "{host}");
        }
    }
}
