//! Seeded damage to the input of a parser, for tests.

const ROUNDS: usize = 2000;

/// What parsers tend to trip over.
const TOKENS: [&[u8]; 10] = [
    b"\n",
    b" ",
    b"-",
    b"0",
    b"\0",
    b")",
    "é".as_bytes(),
    b"18446744073709551615",
    b"ffffffffffffffff",
    &[0xff; 8],
];

/// Calls `check` on many damaged forms of `sample`, the same ones in every run.
pub(crate) fn each(sample: &[u8], mut check: impl FnMut(&[u8])) {
    let mut random = fastrand::Rng::with_seed(sample.len() as u64);
    for _ in 0..ROUNDS {
        let mut bytes = sample.to_vec();
        for _ in 0..random.usize(1..4) {
            let start = random.usize(..=bytes.len());
            let span = |length: usize| start..bytes.len().min(start + length);
            let token = TOKENS[random.usize(..TOKENS.len())];
            let (removed, added) = match random.u8(..8) {
                0 => (span(bytes.len()), vec![]),
                1 => (span(random.usize(..16)), vec![]),
                2 => (span(0), bytes[span(random.usize(..64))].to_vec()),
                3 => (span(0), token.to_vec()),
                4 | 5 => (span(token.len()), token.to_vec()),
                6 => (span(1), vec![random.u8(b'0'..=b'9')]),
                _ => (span(1), vec![random.u8(..)]),
            };
            bytes.splice(removed, added);
        }
        check(&bytes);
    }
}

pub(crate) fn each_text(sample: &str, mut check: impl FnMut(&str)) {
    each(sample.as_bytes(), |bytes| check(&String::from_utf8_lossy(bytes)));
}
