//! A seeded catalog of products, as JSON Lines, for when there is no `--data`.
//!
//! As in real data sorted by topic, most links go to records close by, and the rest to a few
//! popular ones. Requests for one part of the catalog therefore leave the other parts cold.
//!
//! An app's load frees some objects among those that it keeps, and so leaves holes for sealing to
//! close. The catalog's frees almost none, unless a field is repeated. So a few records repeat one.

use std::io::{self, BufRead, Cursor, Read};
use std::ops::Range;

use fastrand::Rng;

use crate::json;

const SEED: u64 = 0xc01d_f07c;

/// How far a near link reaches, in records.
const NEAR: usize = 60;

/// How many records are popular, and one link in how many goes to one of them.
const POPULAR: usize = 16;
const FAR_ODDS: u32 = 25;

/// One record in so many has its tags twice.
const RETAGGED: usize = 100;

const STYLES: &str = "Compact Classic Folding Rugged Slim Modular Nordic Vintage Portable Heavy \
                      Adjustable Stackable Café Studio Outdoor Everyday";
const MATERIALS: &str = "oak steel linen copper bamboo ceramic walnut canvas brass cork glass wool";
const THINGS: &str = "lamp stool kettle shelf basket planter desk blanket mirror tray bench clock \
                      cabinet teapot ladder satchel";
const TAGS: &str =
    "kitchen garden office bedroom travel gift sale new handmade recycled bestseller";
const PROSE: &str = "made to last with a smooth finish that suits any room and needs little care \
                     built from sturdy parts for daily use easy clean light enough carry ships flat \
                     in recyclable packaging includes fittings five year warranty designed small spaces";

pub(crate) struct Generator {
    records: usize,
    next: usize,
    random: Rng,
    words: [Vec<&'static str>; 5],
    line: Cursor<Vec<u8>>,
}

impl Generator {
    pub(crate) fn new(records: usize) -> Self {
        let words = [STYLES, MATERIALS, THINGS, TAGS, PROSE].map(|list| list.split(' ').collect());
        Self { records, next: 0, random: Rng::with_seed(SEED), words, line: Cursor::default() }
    }

    fn write_record(&mut self, out: &mut Vec<u8>) {
        let Self { records, next: number, random, words, .. } = self;
        let [styles, materials, things, tags, prose] = words;
        let mut line = Line { out, random };

        line.text(r#"{"id":"#).id(*number);
        line.text(r#","name":""#).word(styles).text(" ").word(materials).text(" ").word(things);
        line.text(r#"","price":"#).number(2..400).text(".").number(10..100);
        line.text(r#","stock":"#).number(0..500);
        line.text(r#","size":{"width":"#).number(5..200).text(r#","height":"#).number(5..200);
        line.text(if number.is_multiple_of(RETAGGED) {
            r#"},"tags":["new","draft"]"#
        } else {
            "}"
        });
        line.text(r#","tags":[""#).several(1..5, r#"",""#, |line| line.word(tags));
        line.text(r#""],"description":""#).several(10..30, " ", |line| line.word(prose));
        line.text(r#"","links":["#).several(3..9, ",", |line| {
            let target = if line.random.u32(..FAR_ODDS) == 0 {
                *records / POPULAR * line.random.usize(..POPULAR)
            } else {
                line.random.usize(number.saturating_sub(NEAR)..(*number + NEAR).min(*records))
            };
            line.id(target)
        });
        line.text("]}\n");
        *number += 1;
    }
}

impl Read for Generator {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.line.fill_buf()?.is_empty() && self.next < self.records {
            let mut line = std::mem::take(&mut self.line).into_inner();
            line.clear();
            self.write_record(&mut line);
            self.line = Cursor::new(line);
        }
        self.line.read(out)
    }
}

/// A record being written.
struct Line<'a> {
    out: &'a mut Vec<u8>,
    random: &'a mut Rng,
}

impl Line<'_> {
    fn text(&mut self, text: &str) -> &mut Self {
        self.out.extend_from_slice(text.as_bytes());
        self
    }

    fn id(&mut self, number: usize) -> &mut Self {
        self.text("\"item-").text(itoa::Buffer::new().format(number)).text("\"")
    }

    fn word(&mut self, words: &[&str]) -> &mut Self {
        let word = words[self.random.u32(..words.len() as u32) as usize];
        self.text(word)
    }

    fn number(&mut self, range: Range<i64>) -> &mut Self {
        json::write_int(self.out, self.random.i64(range));
        self
    }

    fn several(
        &mut self,
        count: Range<u32>,
        separator: &str,
        write: impl Fn(&mut Self) -> &mut Self,
    ) -> &mut Self {
        for _ in 1..self.random.u32(count) {
            write(self).text(separator);
        }
        write(self)
    }
}
