//! Where each HTTP/1 request begins in a connection's bytes.
//!
//! hyper parses the requests. This only follows along, to see each request line before hyper does:
//!
//! - `http::Uri` refuses bytes that real clients send bare and other servers take, such as the `"`
//!   of `?q={"a":1}`. They are percent-encoded here, and the app can have the [`RawTarget`].
//! - hyper measures only the whole head, so it would answer an endless target with 431, not 414.
//! - A request that hyper refuses still has a line to log.
//!
//! No read passes the end of a head, so hyper says how long the body is before any of it is met.

use bytes::Bytes;
use memchr::memchr;
use tokio::io::ReadBuf;

/// A request's path and query as the client sent them.
///
/// A request has this extension only if its target had bytes that a [`Uri`](http::Uri) cannot
/// hold: `<`, `>`, `"`, a backtick, or what is not UTF-8. In its `Uri` they are percent-encoded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RawTarget(pub(crate) Bytes);

impl RawTarget {
    /// The path and any query.
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// What follows the first `?`.
    pub fn query(&self) -> Option<&[u8]> {
        memchr(b'?', &self.0).map(|mark| &self.0[mark + 1..])
    }

    fn of(line: &[u8]) -> Self {
        let mut target = line.split(|&byte| byte == b' ').nth(1).unwrap_or_default();
        target = target.split(|&byte| byte == b'#').next().unwrap_or_default();
        if !target.starts_with(b"/") {
            let after_scheme = target.splitn(3, |&byte| byte == b'/').nth(2).unwrap_or_default();
            let authority = after_scheme.iter().take_while(|byte| !b"/?".contains(byte)).count();
            target = &after_scheme[authority..];
        }
        Self(Bytes::copy_from_slice(target))
    }
}

pub(crate) struct Framing {
    stage: Stage,
    /// The request line so far, as it was sent. Empty once hyper has parsed its head.
    line: Vec<u8>,
    longest_line: usize,
    has_escaped: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// Between requests, where empty lines are skipped.
    Idle,
    Line(Part),
    /// In the headers or the trailers. An empty line ends them.
    Fields {
        is_line_empty: bool,
        are_trailers: bool,
    },
    /// The head is whole, and hyper has yet to parse it.
    HeadEnd,
    /// So many bytes are left of a body, or of a chunk and its line end.
    Data {
        left: u64,
        is_chunk: bool,
    },
    ChunkSize {
        size: u64,
        is_past_digits: bool,
    },
    /// It is not HTTP/1.
    Opaque,
}

/// A part of the request line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    Method,
    Path,
    Query,
}

const NEXT_CHUNK: Stage = Stage::ChunkSize { size: 0, is_past_digits: false };

impl Framing {
    pub(crate) fn new(longest_line: usize) -> Self {
        Self { stage: Stage::Idle, line: Vec::new(), longest_line, has_escaped: false }
    }

    /// Whether a part of a head has arrived, and not all of it.
    pub(crate) fn is_in_head(&self) -> bool {
        matches!(self.stage, Stage::Line(_) | Stage::Fields { are_trailers: false, .. })
    }

    pub(crate) fn is_line_too_long(&self) -> bool {
        self.line.len() >= self.longest_line
    }

    /// What has arrived of the first line of a request that hyper has not parsed.
    pub(crate) fn request_line(&self) -> &[u8] {
        self.line.trim_ascii_end()
    }

    /// Takes the length of the body that follows, which is unknown if it comes in chunks.
    pub(crate) fn head_parsed(&mut self, body_length: Option<u64>) -> Option<RawTarget> {
        self.stage = match body_length {
            Some(0) => Stage::Idle,
            Some(left) => Stage::Data { left, is_chunk: false },
            None => NEXT_CHUNK,
        };
        let target = std::mem::take(&mut self.has_escaped).then(|| RawTarget::of(&self.line));
        self.line.clear();
        target
    }

    /// Follows `bytes` up to the end of a head, or to a byte that must be escaped. Returns how many
    /// hyper may have.
    pub(crate) fn pass(&mut self, bytes: &[u8]) -> usize {
        // hyper reads on only if it disagrees that the head is whole, and then it has the last word.
        if self.stage == Stage::HeadEnd {
            self.stage = Stage::Opaque;
        }
        let mut passed = 0;
        while passed < bytes.len() && self.stage != Stage::HeadEnd {
            match self.step(&bytes[passed..]) {
                Some(length) => passed += length,
                None => break,
            }
        }
        passed
    }

    /// Like [`pass`](Self::pass), into `out`, and on past the bytes that must be escaped. Returns
    /// how many it has taken.
    ///
    /// The first read after a request escapes nothing. hyper may make it before the response, to
    /// see whether the client has left, and after a 101 those bytes are not HTTP.
    pub(crate) fn copy(&mut self, bytes: &[u8], out: &mut ReadBuf<'_>) -> usize {
        let (mut next, may_escape) = (0..0, self.stage != Stage::Idle);
        loop {
            next.end = bytes.len().min(next.start + out.remaining());
            next.end = next.start + self.pass(&bytes[next.clone()]);
            out.put_slice(&bytes[next.clone()]);
            match bytes.get(next.end) {
                Some(&byte)
                    if may_escape
                        && matches!(self.stage, Stage::Line(_))
                        && out.remaining() >= 3 =>
                {
                    let digit = |half: u8| b"0123456789ABCDEF"[usize::from(half)];
                    out.put_slice(&[b'%', digit(byte >> 4), digit(byte & 15)]);
                    self.line.push(byte);
                    self.has_escaped = true;
                    next.start = next.end + 1;
                }
                _ => return next.end,
            }
        }
    }

    /// Follows some of `bytes`, which is not empty. `None` if the first must be escaped.
    fn step(&mut self, bytes: &[u8]) -> Option<usize> {
        let (length, next) = match self.stage {
            Stage::Idle if matches!(bytes[0], b'\r' | b'\n') => (1, Stage::Idle),
            Stage::Idle if bytes.starts_with(b"PRI * HTTP/2") => (0, Stage::Opaque),
            Stage::Idle => (0, Stage::Line(Part::Method)),
            Stage::Line(part) => {
                let (length, next) = in_line(part, bytes);
                if length == 0 {
                    return None;
                }
                self.line.extend_from_slice(&bytes[..length]);
                (length, next)
            }
            Stage::Fields { is_line_empty, are_trailers } => {
                let end = memchr(b'\n', bytes);
                let text = &bytes[..end.unwrap_or(bytes.len())];
                let is_line_empty = is_line_empty && matches!(text, [] | [b'\r']);
                match end {
                    None => (bytes.len(), Stage::Fields { is_line_empty, are_trailers }),
                    Some(end) if is_line_empty && are_trailers => (end + 1, Stage::Idle),
                    Some(end) if is_line_empty => (end + 1, Stage::HeadEnd),
                    Some(end) => (end + 1, Stage::Fields { is_line_empty: true, are_trailers }),
                }
            }
            Stage::Data { left, is_chunk } => match left.checked_sub(bytes.len() as u64) {
                Some(left @ 1..) => (bytes.len(), Stage::Data { left, is_chunk }),
                _ => (left as usize, if is_chunk { NEXT_CHUNK } else { Stage::Idle }),
            },
            Stage::ChunkSize { size, is_past_digits } => {
                (1, in_chunk_size(size, is_past_digits, bytes[0]))
            }
            Stage::HeadEnd | Stage::Opaque => (bytes.len(), self.stage),
        };
        self.stage = next;
        Some(length)
    }
}

/// How many bytes pass as they are, and the stage after them.
fn in_line(mut part: Part, bytes: &[u8]) -> (usize, Stage) {
    let mut at = 0;
    while let Some(&byte) = bytes.get(at) {
        match (byte, part) {
            (b'\n', _) => {
                return (at + 1, Stage::Fields { is_line_empty: true, are_trailers: false });
            }
            (b' ', Part::Method) => part = Part::Path,
            (_, Part::Method) => {}
            (b'?', _) => part = Part::Query,
            (b'<' | b'>', _) | (b'`', Part::Path) | (b'"', Part::Query) => break,
            (0x80.., _) => match bytes.get(at..at + byte.leading_ones() as usize) {
                Some(character) if str::from_utf8(character).is_ok() => at += character.len() - 1,
                _ => break,
            },
            _ => {}
        }
        at += 1;
    }
    (at, Stage::Line(part))
}

/// hyper closes the connection at a size that is malformed, so any guess at one is harmless.
fn in_chunk_size(size: u64, is_past_digits: bool, byte: u8) -> Stage {
    match char::from(byte).to_digit(16) {
        Some(digit) if !is_past_digits => {
            Stage::ChunkSize { size: size.saturating_mul(16) | u64::from(digit), is_past_digits }
        }
        _ if byte != b'\n' => Stage::ChunkSize { size, is_past_digits: true },
        _ if size == 0 => Stage::Fields { is_line_empty: true, are_trailers: true },
        _ => Stage::Data { left: size.saturating_add(2), is_chunk: true },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What hyper would read of `sent`, arriving `step` bytes at a time, and each raw target.
    fn follow(
        sent: &[u8],
        step: usize,
        bodies: &[Option<u64>],
    ) -> (Vec<u8>, Vec<Option<RawTarget>>) {
        let (mut framing, mut bodies) = (Framing::new(1000), bodies.iter());
        let (mut read, mut targets) = (Vec::new(), Vec::new());
        for mut piece in sent.chunks(step) {
            while !piece.is_empty() {
                let mut space = [0; 16];
                let mut out = ReadBuf::new(&mut space);
                piece = &piece[framing.copy(piece, &mut out)..];
                read.extend_from_slice(out.filled());
                if framing.stage == Stage::HeadEnd {
                    targets.push(framing.head_parsed(*bodies.next().unwrap()));
                }
            }
        }
        assert_eq!(framing.stage, Stage::Idle);
        (read, targets)
    }

    fn raw(target: &'static [u8]) -> Option<RawTarget> {
        Some(RawTarget(Bytes::from_static(target)))
    }

    #[test]
    fn only_targets_are_escaped_however_the_bytes_arrive() {
        let stream = |[one, two, three]: [&str; 3]| {
            format!(
                "POST {one} HTTP/1.1\r\netag: \"<>\"\r\ncontent-length: 13\r\n\r\nGET /<> x\r\n\r\n\r\n\
                 PUT {two} HTTP/1.1\ntransfer-encoding: chunked\n\n\
                 0A;a=1\r\n\r\n\r\nA <>\r\n\r\n2\r\n0\n\r\n0\r\nsum: \"<\"\r\n\r\n\
                 GET /\"plain\"?` HTTP/1.1\r\n\r\nGET {three} HTTP/1.1\r\n\r\n"
            )
        };
        let sent = stream(["/<b>", "/?q={\"a\":1}", "http://host/`?>#x"]);
        let read = stream(["/%3Cb%3E", "/?q={%22a%22:1}", "http://host/%60?%3E#x"]);
        let targets = vec![raw(b"/<b>"), raw(b"/?q={\"a\":1}"), None, raw(b"/`?>")];
        for step in 1..=sent.len() {
            let followed = follow(sent.as_bytes(), step, &[Some(13), None, Some(0), Some(0)]);
            assert_eq!(followed, (read.clone().into_bytes(), targets.clone()), "by {step}");
        }
    }

    #[test]
    fn utf8_stays_and_other_high_bytes_are_escaped() {
        let (read, targets) = follow(b"GET /\xc3\xa9/\xe9 HTTP/1.1\r\n\r\n", 100, &[Some(0)]);
        assert_eq!(read, b"GET /\xc3\xa9/%E9 HTTP/1.1\r\n\r\n");
        assert_eq!(targets, [raw(b"/\xc3\xa9/\xe9")]);
    }

    #[test]
    fn a_line_is_measured_across_reads() {
        let mut framing = Framing::new(20);
        framing.pass(b"\r\n");
        assert!(!framing.is_in_head());
        framing.pass(b"GET /0123456789");
        assert!(framing.is_in_head() && !framing.is_line_too_long());
        framing.pass(b"01234");
        assert!(framing.is_line_too_long());
        assert_eq!(framing.request_line(), b"GET /012345678901234");
    }

    #[test]
    fn the_preface_of_http2_passes_whole() {
        let preface = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0 <>";
        assert_eq!(Framing::new(20).pass(preface), preface.len());
    }
}
