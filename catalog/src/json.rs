//! JSON scalars, spelled byte for byte as Python's `json.dumps` spells them.

/// Appends `text` in quotes, with everything but printable ASCII escaped.
#[inline]
pub(crate) fn write_str(out: &mut Vec<u8>, text: &str) {
    out.reserve(text.len() + 2);
    out.push(b'"');
    write_escaped(out, text);
    out.push(b'"');
}

/// Appends the inside of a string.
#[inline]
pub(crate) fn write_escaped(out: &mut Vec<u8>, mut text: &str) {
    loop {
        let plain = plain_prefix(text.as_bytes());
        out.extend_from_slice(&text.as_bytes()[..plain]);
        if plain == text.len() {
            return;
        }
        let mut rest = text[plain..].chars();
        rest.next().into_iter().for_each(|special| write_escape(out, special));
        text = rest.as_str();
    }
}

fn write_escape(out: &mut Vec<u8>, special: char) {
    let letter = match special {
        '"' => b'"',
        '\\' => b'\\',
        '\n' => b'n',
        '\r' => b'r',
        '\t' => b't',
        '\x08' => b'b',
        '\x0c' => b'f',
        _ => return special.encode_utf16(&mut [0; 2]).iter().for_each(|&u| write_unit(out, u)),
    };
    out.extend_from_slice(&[b'\\', letter]);
}

/// Appends one UTF-16 code unit as `\uXXXX`.
pub(crate) fn write_unit(out: &mut Vec<u8>, unit: u16) {
    let digit = |shift: u16| b"0123456789abcdef"[usize::from(unit >> shift & 0xf)];
    out.extend_from_slice(&[b'\\', b'u', digit(12), digit(8), digit(4), digit(0)]);
}

/// Counts the leading bytes that stand for themselves in a string: printable ASCII, apart from
/// the quote and the backslash. Loading and serving both spend more time here than anywhere else,
/// so it tests eight bytes at once.
#[inline]
pub(crate) fn plain_prefix(bytes: &[u8]) -> usize {
    let Some(last) = bytes.last_chunk() else {
        let is_plain = |byte: &&u8| matches!(byte, b' '..=b'~') && !matches!(byte, b'"' | b'\\');
        return bytes.iter().take_while(is_plain).count();
    };
    for (index, word) in bytes.as_chunks().0.iter().enumerate() {
        let plain = plain_in_word(word);
        if plain < 8 {
            return index * 8 + plain;
        }
    }
    bytes.len() - 8 + plain_in_word(last)
}

#[inline]
fn plain_in_word(word: &[u8; 8]) -> usize {
    const ONES: u64 = u64::MAX / 0xff;
    let word = u64::from_le_bytes(*word);
    // Each term sets the top bit of the bytes that it looks for. A borrow or carry only spoils
    // bytes after one that was found, and only the first matters.
    let control = word.wrapping_sub(ONES * 0x20);
    let quote = (word ^ (ONES * u64::from(b'"'))).wrapping_sub(ONES);
    let backslash = (word ^ (ONES * u64::from(b'\\'))).wrapping_sub(ONES);
    let past_ascii = word | word.wrapping_add(ONES);
    ((control | quote | backslash | past_ascii) & (ONES * 0x80)).trailing_zeros() as usize / 8
}

pub(crate) fn write_int(out: &mut Vec<u8>, number: i64) {
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
}

pub(crate) fn write_float(out: &mut Vec<u8>, number: f64) {
    if number.is_nan() {
        out.extend_from_slice(b"NaN");
    } else if number.is_infinite() {
        out.extend_from_slice(if number > 0.0 { b"Infinity" } else { b"-Infinity" });
    } else if is_positional(number) {
        out.extend_from_slice(zmij::Buffer::new().format_finite(number).as_bytes());
    } else {
        out.extend_from_slice(float_repr(number).as_bytes());
    }
}

/// Python's `str(number)`: the shortest digits that read back as `number`. The standard library's
/// differ in the last one when two are equally near.
pub(crate) fn float_repr(number: f64) -> String {
    let mut buffer = zmij::Buffer::new();
    let shortest = buffer.format(number);
    if !number.is_finite() || is_positional(number) {
        return shortest.to_ascii_lowercase();
    }
    let (mantissa, exponent) = shortest.split_once('e').unwrap_or((shortest, "0"));
    let mantissa = mantissa.trim_start_matches('-');
    let digits = mantissa.replace('.', "");
    let significant = digits.trim_start_matches('0');
    let point = mantissa.find('.').unwrap_or(mantissa.len());
    let exponent = exponent.parse::<isize>().expect("a printed float has a whole exponent")
        + point.cast_signed()
        - (digits.len() - significant.len() + 1).cast_signed();
    let (first, rest) = significant.trim_end_matches('0').split_at(1);
    let sign = if number < 0.0 { "-" } else { "" };
    let dot = if rest.is_empty() { "" } else { "." };
    format!("{sign}{first}{dot}{rest}e{exponent:+03}")
}

/// Whether Python writes `number` without an exponent.
fn is_positional(number: f64) -> bool {
    number == 0.0 || (1e-4..1e16).contains(&number.abs())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn floats_are_spelled_as_python_spells_them() {
        let spellings = "0.0 -0.0 1.0 0.1 0.0001 9.999e-05 -1e-05 1e-07 9999999999999998.0 1e+16 \
                         -1.5e+300 5e-324 2.9802322387695312e-08 1.7976931348623157e+308 inf nan";
        for spelling in spellings.split(' ') {
            assert_eq!(float_repr(spelling.parse().unwrap()), spelling);
        }
    }

    #[test]
    fn the_plain_prefix_ends_at_the_first_special_byte_wherever_it_is() {
        for byte in 0..=u8::MAX {
            let is_plain = (0x20..0x7f).contains(&byte) && byte != b'"' && byte != b'\\';
            for (len, filler) in (1..27).zip(b" !#[]~".iter().cycle()) {
                for at in 0..len {
                    let mut bytes = vec![*filler; len];
                    bytes[at] = byte;
                    assert_eq!(plain_prefix(&bytes), if is_plain { len } else { at });
                }
            }
        }
    }
}
