//! From a file's bytes to UTF-8. The first bytes tell the form, never the file's name.

use std::io::{self, BufReader, Cursor, Read};

use anyhow::{Result, anyhow, bail};
use encoding_rs_rw::DecodingReader;
use flate2::read::MultiGzDecoder;

/// Undoes gzip, and reads UTF-8 or the UTF-16 that a byte-order mark announces. To read what is
/// neither gives an error of the kind `InvalidData`, and never changes the text in silence.
pub fn to_utf8<'a>(file: impl Read + 'a) -> Result<Box<dyn Read + 'a>> {
    let (mut head, mut bytes) = peek(file, 4)?;
    if head.starts_with(b"\x1f\x8b") {
        (head, bytes) = peek(MultiGzDecoder::new(bytes), 4).map_err(|error| {
            anyhow!("the gzip data is cut short or damaged: {error}\nhelp: test it with `gzip -t`")
        })?;
    }
    match head[..] {
        [0x1f, 0x8b, ..] => packed("gzip twice over", "gzip -d"),
        [0x28, 0xb5, 0x2f, 0xfd] => packed("zstd", "zstd -d"),
        [0xfd, b'7', b'z', b'X'] => packed("xz", "xz -d"),
        [b'B', b'Z', b'h', _] => packed("bzip2", "bzip2 -d"),
        [b'P', b'K', 3, 4] => packed("zip", "unzip"),
        [0, ..] | [_, 0, ..] | [0xff, 0xfe, 0, 0] => bail!(
            "the file starts with zero bytes, as UTF-32 does, and UTF-16 with no byte-order mark\n\
             help: convert it, for example with `iconv -f UTF-16LE -t UTF-8`"
        ),
        _ => Ok(Box::new(DecodingReader::new(
            BufReader::new(bytes),
            encoding_rs::UTF_8.new_decoder(),
        ))),
    }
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
