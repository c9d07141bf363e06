//! From a file's bytes to UTF-8. The first bytes tell the form, never the file's name.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use anyhow::{Result, anyhow, bail};
use flate2::read::MultiGzDecoder;

/// Stands for what UTF-16 or UTF-32 cannot mean. It is not UTF-8 either, so the parser reports it
/// with its line, where a decoder that wrote U+FFFD would change the data in silence.
const MALFORMED: u8 = 0xff;

/// Undoes gzip, UTF-16 and UTF-32. A byte-order mark comes through, as UTF-8.
pub fn to_utf8<'a>(file: impl Read + 'a) -> Result<Box<dyn Read + 'a>> {
    let (mut head, mut bytes) = peek(file, 4)?;
    if head.starts_with(b"\x1f\x8b") {
        (head, bytes) = peek(MultiGzDecoder::new(bytes), 4).map_err(|error| {
            anyhow!("the gzip data is cut short or damaged: {error}\nhelp: test it with `gzip -t`")
        })?;
    }
    // JSON starts with an ASCII character, so its zero bytes show the encoding where no mark does.
    let (width, big_endian) = match head[..] {
        [0, 0, 0xfe, 0xff] | [0, 0, 0, 1..=0xff] => (4, true),
        [0xff, 0xfe, 0, 0] | [1..=0xff, 0, 0, 0] => (4, false),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => (2, true),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => (2, false),
        [0x1f, 0x8b, ..] => return packed("gzip twice over", "gzip -d"),
        [0x28, 0xb5, 0x2f, 0xfd] => return packed("zstd", "zstd -d"),
        [0xfd, b'7', b'z', b'X'] => return packed("xz", "xz -d"),
        [b'B', b'Z', b'h', _] => return packed("bzip2", "bzip2 -d"),
        [b'P', b'K', 3, 4] => return packed("zip", "unzip"),
        _ => return Ok(bytes),
    };
    Ok(Box::new(Wide { bytes: BufReader::new(bytes), width, big_endian, text: Cursor::default() }))
}

fn packed<T>(format: &str, command: &str) -> Result<T> {
    bail!("the file is packed with {format}\nhelp: unpack it with `{command}`")
}

/// The first `len` bytes, and a reader that starts with them again.
pub(super) fn peek<'a>(
    mut bytes: impl Read + 'a,
    len: usize,
) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut head = Vec::new();
    bytes.by_ref().take(len as u64).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(bytes))))
}

/// UTF-16 or UTF-32, read as UTF-8.
struct Wide<R> {
    bytes: BufReader<R>,
    width: usize,
    big_endian: bool,
    text: Cursor<Vec<u8>>,
}

impl<R: Read> Wide<R> {
    /// The next code unit. One that the file's end cuts short is out of range.
    fn unit(&mut self) -> io::Result<u32> {
        let mut unit = [0; 4];
        let unit = &mut unit[..self.width];
        for byte in &mut *unit {
            let Some(&next) = self.bytes.fill_buf()?.first() else { return Ok(u32::MAX) };
            *byte = next;
            self.bytes.consume(1);
        }
        if !self.big_endian {
            unit.reverse();
        }
        Ok(unit.iter().fold(0, |number, &byte| number << 8 | u32::from(byte)))
    }

    fn character(&mut self) -> io::Result<Option<char>> {
        Ok(match self.unit()? {
            high @ 0xd800..0xdc00 if self.width == 2 => {
                let low = u16::try_from(self.unit()?).unwrap_or(0);
                char::decode_utf16([high as u16, low]).next().and_then(Result::ok)
            }
            unit => char::from_u32(unit),
        })
    }
}

impl<R: Read> Read for Wide<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.text.fill_buf()?.is_empty() {
            let mut text = std::mem::take(&mut self.text).into_inner();
            text.clear();
            while text.len() < out.len() && !self.bytes.fill_buf()?.is_empty() {
                match self.character()? {
                    Some(next) => text.extend(next.encode_utf8(&mut [0; 4]).as_bytes()),
                    None => text.push(MALFORMED),
                }
            }
            self.text = Cursor::new(text);
        }
        self.text.read(out)
    }
}
