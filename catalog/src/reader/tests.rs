//! The reader on every form of file, on bad ones, and fuzzed against `serde_json`.

use std::io::{self, Cursor, Read, Write};

use fastrand::Rng;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::Value;

use super::parser::{MANY, Parser};
use super::{Fields, Reader, Tape, Token};
use crate::json;

const A: &str = r#"{"id":"a","name":"Zoë 😀","links":[7]}"#;
const B: &str = r#"{"parts":[{"id":1,"links":[]}],"id":7}"#;
const BOTH: &str = "{\"id\":\"a\",\"name\":\"Zo\\u00eb \\ud83d\\ude00\",\"links\":[7]}\n\
                    {\"parts\":[{\"id\":1,\"links\":[]}],\"id\":7}\n";

/// Hands out a few bytes at a time, so that every token straddles a refill somewhere.
struct Trickle(Cursor<Vec<u8>>, Rng);

impl Trickle {
    fn new(bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into();
        let random = Rng::with_seed(bytes.len() as u64);
        Self(Cursor::new(bytes), random)
    }
}

impl Read for Trickle {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        let len = self.1.usize(1..24).min(out.len());
        self.0.read(&mut out[..len])
    }
}

impl Tape<'_> {
    /// Appends the value at `at` as compact JSON, and returns the position after it.
    fn write(self, at: usize, out: &mut Vec<u8>) -> usize {
        match self.tokens[at] {
            Token::Null => out.extend(b"null"),
            Token::Bool(truth) => out.extend(if truth { "true" } else { "false" }.as_bytes()),
            Token::Str(span) => json::write_str(out, self.text(span)),
            Token::Int(span) | Token::Float(span) | Token::Escaped(span) => {
                out.extend(self.text(span).as_bytes());
            }
            Token::Array(items) => return self.write_contents(at + 1, items, b"[,,]", out),
            Token::Object(members) => {
                return self.write_contents(at + 1, 2 * members, b"{,:}", out);
            }
        }
        at + 1
    }

    fn write_contents(self, mut at: usize, len: u32, marks: &[u8; 4], out: &mut Vec<u8>) -> usize {
        let [open, before_even, before_odd, close] = *marks;
        out.push(open);
        for index in 0..len {
            if index > 0 {
                out.push(if index % 2 == 0 { before_even } else { before_odd });
            }
            at = self.write(at, out);
        }
        out.push(close);
        at
    }
}

/// The records as JSON Lines, or the error.
fn read_from(bytes: impl Read + 'static) -> Result<String, String> {
    let read = || {
        let mut reader =
            Reader::pipe(bytes, Fields { id: "id".into(), links: "links".into() }, u64::MAX)?;
        let mut lines = Vec::new();
        while let Some(record) = reader.next_record()? {
            record.tape.write(0, &mut lines);
            lines.push(b'\n');
        }
        anyhow::Ok(String::from_utf8(lines)?)
    };
    read().map_err(|error| format!("{error:#}"))
}

fn read(bytes: impl Into<Vec<u8>>) -> Result<String, String> {
    read_from(Trickle::new(bytes))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let plain = [
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        marked.into_bytes(),
        text.into(),
    ];
    let two_members = |bytes: &Vec<u8>| [gzip(&bytes[..9]), gzip(&bytes[9..])].concat();
    plain.into_iter().flat_map(|bytes| [two_members(&bytes), bytes]).collect()
}

#[test]
fn every_layout_in_every_encoding_gives_the_same_records() {
    let layouts = [
        format!("{A}\n{B}"),
        format!("\r\n{A}\r\n \x0c\u{a0}\r\n\u{feff}{B}\r\n\x1a"),
        format!("\x1e{A}\r\x1e{B}\r"),
        format!("{A}{B}").replace(',', " ,\n\t").replace(':', " : "),
        format!("[{A},{B}]"),
        format!("[{A}]\n[]\n[{B}]\n"),
        format!(r#"{{"items":[{A},{B}]}}"#),
        format!(r#"{{"tags":["x"],"by":[{{"id":1}}],"items":[{A},{B}],"links":{{"next":null}}}}"#),
        format!(r#"{{"id":"export-1","items":[{A},{B}],"errors":[{{"code":1}}]}}"#),
    ];
    for layout in layouts {
        for bytes in encodings(&layout) {
            assert_eq!(read(&bytes[..]).as_deref(), Ok(BOTH), "{layout:?} as {bytes:?}");
        }
    }
}

#[test]
fn a_record_that_holds_an_array_of_objects_is_no_wrapper() {
    let alone = r#"{"parts":[{"id":1}],"id":7}"#;
    assert_eq!(read(alone).unwrap(), format!("{alone}\n"));
    assert!(read(format!("{B}\n{A}")).unwrap().starts_with(B));
}

#[test]
fn values_that_only_python_reads_are_kept() {
    let record = r#"{"id":1,"n":[NaN,-Infinity,1e999,123456789012345678901234567890],"\udc00":"\ud83d\u00e9"}"#;
    assert_eq!(read(record).unwrap().trim_end(), record);
}

#[test]
fn an_error_gives_the_line_the_cause_and_help() {
    let cases: [(&[u8], &str); 25] = [
        (b"{\"id\":1}\r\n\r\n{\"id\":2,}", "line 3, column 9: expected a name in double quotes"),
        (b"{\"id\":1\r{\"id\":2}", "line 2: expected ',' or '}', found '{' (the record"),
        ("\u{feff}{\"é\":'x'}".as_bytes(), "line 1, column 6: expected a value, found '\\''"),
        (b"[{\"id\":1},\n{\"id\":2}", "line 2, column 9: expected ',' or ']', but the file ends"),
        (b"{\"id\":\"a\nb\"}", "line 1, column 9: a string holds the raw character '\\n'"),
        (b"{\"id\":\"C:\\x\"}", "line 1, column 10: a string holds an unknown escape"),
        (b"{\"id\":1}\n{\"id\":\"caf\xe9\"}", "line 2, column 11: the text is not valid UTF-8"),
        (b"\xff\xfe[\0\n\0\"\0\x00\xd8\"\0", "line 2, column 2: the text is not valid UTF-8"),
        (
            b"{\"id\":1}\n{\"a\":1,\"\\u001b\":2}",
            r#"line 2: the record has no "id" field (it has: a, "\u{1b}")"#,
        ),
        (
            b"{\"rows\":[\n{\"a\":\"\",\"userId\":1}]}",
            "help: choose the field with --id-field userId",
        ),
        (b"{\"id\":1}\n{\"id\":null}", "line 2: the record's \"id\" is null"),
        (b"{\"id\":1,\"links\":\"2\"}", "line 1: the record's \"links\" is a string"),
        (b"[{\"id\":1},\n3]", "line 2: the record is a number, not an object"),
        (b"{\"a\":[{\"id\":1}],\n\"b\":[{\"id\":2}]}", "line 2: the object wraps more than one"),
        (b"{\"by\":[{\"id\":1}]}\n{\"id\":2}", "line 1: the record has no \"id\" field"),
        (b"[{\"id\":1},{\"a\":1}]", "line 1, column 11: the record has no \"id\" field"),
        (b"{\"ok\":1,\"data\":{\"a b\":[{\"id\":1}]}}", "jq -c '.data.\"a b\"[]'"),
        (b"{\"a\":{\"id\":1},\"b\":{\"id\":2}}", "jq -c '.[]'"),
        (b"{\"page\":1,\"rows\":[{\"id\":1}]}{\"page\":2,\"rows\":[]}", "jq -c '.rows[]'"),
        (b"\x1f\x8b\x08", "the gzip data is cut short"),
        (b"{\"id\":1},\n{\"id\":2}", "none between those outside"),
        (b"{\0}\0", "UTF-16 with no byte-order mark"),
        (b"\xff\xfe\0\0{\0\0\0", "as UTF-32 does"),
        (b" \n", "there are no records"),
        (b"\x28\xb5\x2f\xfd", "packed with zstd"),
    ];
    for (bytes, expected) in cases {
        let error = read(bytes).unwrap_err();
        assert!(error.contains(expected) && error.contains("\nhelp: "), "{error}");
    }
}

#[test]
fn gzip_that_is_cut_short_is_an_error_wherever_the_cut_is() {
    for whole in encodings(&format!("{A}\n{B}\n")).into_iter().filter(|it| it[0] == 0x1f) {
        for missing in 1..24 {
            assert!(read(&whole[..whole.len() - missing]).is_err(), "{missing} of {whole:?}");
        }
    }
}

#[test]
fn nesting_is_counted_from_the_record() {
    let record = |depth| format!(r#"{{"id":1,"x":{}{}}}"#, "[".repeat(depth), "]".repeat(depth));
    for (before, after) in [("", ""), ("[", "]"), (r#"{"items":["#, "]}")] {
        assert!(read(format!("{before}{}{after}", record(127))).is_ok());
        let error = read(format!("{before}{}{after}", record(128))).unwrap_err();
        assert!(error.contains("deeper than the limit of 128"), "{error}");
    }
}

#[test]
fn input_without_end_is_refused() {
    let endless = |start: &'static str, byte| read_from(start.as_bytes().chain(io::repeat(byte)));
    assert!(endless("", b'[').unwrap_err().contains("limit of 128"));
    let error = endless("{\"id\":1}\n{\"id\":\"", b'x').unwrap_err();
    assert!(error.starts_with("line 2: the record is larger than the limit of 64 MiB"), "{error}");
}

#[test]
fn a_record_of_many_values_is_measured_before_the_rest_is_parsed() {
    // A parser that reached the `x` would complain of that.
    let many = "0,".repeat(MANY + 1);
    let text = Cursor::new(format!(r#"{{"id":1,"n":[{many}"#)).chain(io::repeat(b'x'));
    let error = read_from(text).unwrap_err();
    assert!(error.starts_with("line 1: the record is larger than the limit of 64 MiB"), "{error}");

    let record = format!(r#"{{"id":1,"n":[{many}["]}}\"[[","\\"],{many}{{}}]}}"#);
    for text in [format!("{record}\n{A}"), format!(r#"{{"n":[{many}0],"rows":[{record},{A}]}}"#)] {
        let lines = read(text).unwrap();
        assert_eq!((lines.lines().next(), lines.lines().count()), (Some(&*record), 2));
    }
}

#[test]
fn brackets_in_strings_neither_open_nor_close() {
    let closes = |text: &'static str| {
        let endless = text.as_bytes().chain(io::repeat(b' '));
        Parser::new(Box::new(endless), u64::MAX).input.closes_by(2, 100).unwrap()
    };
    assert!(closes(r#""[{\"[","\\",[{}]]}"#));
    assert!(!closes(r#""]}\"]}",[{}]]"#));
}

/// `COLDFORK_FUZZ_CASES` asks for a longer run.
fn fuzz(check: impl Fn(&mut Rng)) {
    let cases = std::env::var("COLDFORK_FUZZ_CASES").map_or(10_000, |cases| cases.parse().unwrap());
    (0..cases).for_each(|seed| check(&mut Rng::with_seed(seed)));
}

fn pick<'a>(random: &mut Rng, choices: &'a str) -> &'a str {
    random.choice(choices.split('|').collect::<Vec<_>>()).unwrap()
}

fn random_json(random: &mut Rng, depth: u32) -> String {
    let string = |random: &mut Rng| {
        let pieces = r#"id|links|a|plain text here|é|語|😀|\n|\"|\\|\/|\u0000|\u00E9|\ud83d\ude00"#;
        format!("\"{}\"", (0..random.u8(..4)).map(|_| pick(random, pieces)).collect::<String>())
    };
    let (len, blank) = (random.usize(..5), pick(random, "|| |\n|\r\n|\t"));
    let json = match random.u8(if depth == 0 { 2..7 } else { 0..7 }) {
        0 => {
            let items: Vec<_> = (0..len).map(|_| random_json(random, depth - 1)).collect();
            format!("[{blank}{}]", items.join(","))
        }
        1 => {
            let member =
                |_| format!("{}{blank}:{}", string(random), random_json(random, depth - 1));
            format!("{{{blank}{}}}", (0..len).map(member).collect::<Vec<_>>().join(","))
        }
        2 => pick(random, "null|true|false|0|-0.0|1E2|1e+2|0.5e-3|18446744073709551616").to_owned(),
        3 => (random.i64(..) >> random.u8(..64)).to_string(),
        4 => format!("{:e}", random.f64() * 10f64.powi(random.i32(-30..30))),
        _ => string(random),
    };
    format!("{blank}{json}{blank}")
}

fn mutate(random: &mut Rng, bytes: &mut Vec<u8>) {
    for _ in 0..random.u8(..3) {
        let start = random.usize(..=bytes.len());
        let end = (start + random.usize(..3)).min(bytes.len());
        let junk = match random.u8(..4) {
            0 => vec![random.u8(..)],
            _ => pick(random, r#"|||"|\|,|:|[|]|{|}|-|+|.|e|0|9|\u|\ud800|nul| "#).into(),
        };
        bytes.splice(start..end, junk);
    }
}

#[test]
fn fuzzed_text_is_parsed_as_serde_json_parses_it() {
    fuzz(|random| {
        let mut text = random_json(random, 4).into_bytes();
        mutate(random, &mut text);
        let mut parser = Parser::new(Box::new(Trickle::new(&text[..])), u64::MAX);
        let mut ours = Vec::new();
        let is_json = parser.value().map(|tape| tape.write(0, &mut ours)).is_ok()
            && parser.input.peek().unwrap().is_none();
        let shown = String::from_utf8_lossy(&text);
        // Skipping a value checks the grammar alone, and so admits what Python does and a `Value`
        // cannot hold: lone surrogates, and numbers out of range.
        let skipped = str::from_utf8(&text).map(serde_json::from_str::<serde::de::IgnoredAny>);
        assert_eq!(is_json, matches!(skipped, Ok(Ok(_))), "{shown}");
        if let Ok(theirs) = serde_json::from_slice::<Value>(&text) {
            assert!(same(&serde_json::from_slice(&ours).unwrap(), &theirs), "{shown}");
        }
    });
}

/// Equality, but for `-0`, which `serde_json` reads as a float and Python as an integer.
fn same(ours: &Value, theirs: &Value) -> bool {
    match (ours, theirs) {
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| same(a, b))
        }
        (Value::Object(a), Value::Object(b)) => {
            a.keys().eq(b.keys()) && a.iter().all(|(key, a)| same(a, &b[key]))
        }
        _ => ours == theirs || (ours == 0 && theirs.as_f64() == Some(0.0)),
    }
}

#[test]
fn fuzzed_files_give_their_records_or_an_error_with_a_line() {
    fuzz(|random| {
        let record = |id| format!(r#"{{"x":{},"id":{id},"links":[]}}"#, random_json(random, 2));
        let records: Vec<_> = (0..3).map(record).collect();
        let text = match random.u8(..3) {
            0 => records.concat(),
            1 => format!("[{}]", records.join(",")),
            _ => format!(r#"{{"x":{},"all":[{}]}}"#, random_json(random, 1), records.join(",")),
        };
        let mut bytes = match random.bool() {
            true => format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            false => text.into_bytes(),
        };
        let parse = |json: &str| serde_json::from_str::<Value>(json).unwrap();
        let lines = read(&bytes[..]).unwrap();
        assert!(lines.lines().map(parse).eq(records.iter().map(|it| parse(it))), "{lines}");

        mutate(random, &mut bytes);
        if let Err(error) = read(bytes) {
            let is_placed = error.starts_with("line ") || error.contains("starts with zero bytes");
            assert!(is_placed && error.lines().count() == 2, "{error}");
        }
    });
}
