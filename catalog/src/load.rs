//! Builds the records' objects from the reader's tapes.
//!
//! Garbage that exists at a freeze is frozen with the rest, so loading makes almost none. Links may
//! point ahead, so they wait in [`Unlinked`] until every record is there.

use std::hash::BuildHasher;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use coldfork_heap::{Collector, Dict, Error, Heap, Root, Scope, Value};
use rustc_hash::FxBuildHasher;

use crate::reader::{Fields, Key, Reader, Record, Tape, Token};
use crate::records::Roots;
use crate::route;
use crate::source::Source;
use crate::unlinked::{Dropped, Unlinked};

/// About how many words one scope fills or visits. Its exit is the collector's only chance to run.
const SCOPE_WORDS: usize = 8192;

/// How many distinct field names are shared between records. More are data, not a schema.
const SHARED_NAMES: usize = 4096;
const RECENT_NAMES: usize = 128;

/// How much the load's own buffers may take before they count against the heap's limit.
const ALLOWANCE: usize = 32 << 20;

/// The longest id that the log shows.
const EXAMPLE_BYTES: usize = 200;

#[derive(Default)]
pub(crate) struct Totals {
    records: u64,
    links: u64,
    dropped: Dropped,
    /// The path of the first record, for the user to try.
    example: Option<String>,
}

impl Totals {
    pub(crate) fn log(&self, heap_bytes: usize, time: Duration) {
        let Self { records, links, ref dropped, ref example } = *self;
        let dropped_links = dropped.count;
        if dropped_links > 0 {
            tracing::warn!(
                dropped_links,
                example = dropped.example,
                help = "add the missing records, or check --id-field and --links-field",
                "some links name no record, and answers leave them out"
            );
        }
        let (links, seconds) = (links - dropped_links, time.as_millis() as f64 / 1000.0);
        tracing::info!(
            records,
            links,
            dropped_links,
            heap_bytes,
            seconds,
            example,
            "catalog loaded"
        );
    }
}

/// Loads all of the source's records, in no more memory than `limit` and the [`ALLOWANCE`].
pub(crate) fn records<C: Collector>(
    heap: &mut Heap<C>,
    source: &Source,
    limit: Option<usize>,
) -> Result<(Roots, Totals)> {
    let budget = limit.unwrap_or(usize::MAX).saturating_add(ALLOWANCE);
    let mut reader = source.open(budget as u64)?;
    let mut load = heap.mutate(|m| Load::new(m, reader.fields()))?;
    while heap.mutate(|m| load.builder(m).read_some(&mut reader))? {
        let used = heap.size() + load.unlinked.size();
        ensure!(
            used <= budget,
            "after {} records, they and the ids that their links name pass the heap's limit\n\
             help: raise --heap-limit, or serve fewer records",
            load.totals.records
        );
        reader.leave_room((budget - used) as u64);
    }
    let dropped = &mut load.totals.dropped;
    while heap.mutate(|m| load.unlinked.link_some(&load.roots.open(m), SCOPE_WORDS, dropped))? {}
    // What only the load needed dies at a safepoint. Left to the workers' first, it would have
    // each of them write the count of every list of links.
    drop((load.names, load.unlinked));
    heap.mutate(|_| ());
    Ok((load.roots, load.totals))
}

/// What lasts from one scope to the next.
struct Load {
    roots: Roots,
    names: Root,
    unlinked: Unlinked,
    totals: Totals,
}

impl Load {
    fn new<C: Collector>(m: Scope<'_, C>, fields: &Fields) -> Result<Self, Error> {
        let (id, links) = (m.str(&fields.id)?, m.str(&fields.links)?);
        Ok(Self {
            roots: Roots { index: m.root(m.dict(&[])?), id: m.root(id), links: m.root(links) },
            names: m.root(m.dict(&[(id, id), (links, links)])?),
            unlinked: Unlinked::new(m)?,
            totals: Totals::default(),
        })
    }

    fn builder<'m, C: Collector>(&mut self, m: Scope<'m, C>) -> Builder<'_, 'm, C> {
        Builder {
            m,
            index: self.roots.open(m).index,
            names: self.names.get(m).as_dict().expect("the names are a dict"),
            recent_names: [Value::NULL; RECENT_NAMES],
            unlinked: &mut self.unlinked,
            totals: &mut self.totals,
            items: Vec::new(),
            members: Vec::new(),
        }
    }
}

struct Builder<'a, 'm, C: Collector> {
    m: Scope<'m, C>,
    index: Dict<'m>,
    /// Maps each shared field name to itself.
    names: Dict<'m>,
    /// Some of those names, where [`recent_slot`] puts them. It saves hashing each name again.
    recent_names: [Value<'m>; RECENT_NAMES],
    unlinked: &'a mut Unlinked,
    totals: &'a mut Totals,
    /// The contents so far of the arrays and objects that are open.
    items: Vec<Value<'m>>,
    members: Vec<(Value<'m>, Value<'m>)>,
}

impl<'m, C: Collector> Builder<'_, 'm, C> {
    /// Reads one scope's worth of records, and returns whether there may be more.
    fn read_some(&mut self, reader: &mut Reader) -> Result<bool> {
        let mut words = 0;
        while words < SCOPE_WORDS {
            let Some(record) = reader.next_record()? else { return Ok(false) };
            if !self.record(&record).map_err(|full| does_not_fit(&record, &full))? {
                return Err(record.repeated());
            }
            self.totals.records += 1;
            if let (None, Key::Text(id)) = (&self.totals.example, &record.key) {
                self.totals.example = (id.len() <= EXAMPLE_BYTES).then(|| route::path_of(id));
            }
            words += record.tape.words();
        }
        Ok(true)
    }

    /// Adds a record to the index, unless another has its id.
    fn record(&mut self, record: &Record) -> Result<bool, Error> {
        let key = match &record.key {
            Key::Text(text) => self.m.str(text)?,
            Key::Escaped(json) => self.m.bytes(json.as_bytes())?,
        };
        let dict = self.object(record.tape, &mut 0, |builder, tape, at| {
            let value = match tape.tokens[*at] {
                Token::Str(_) | Token::Escaped(_) if *at == record.id => key,
                Token::Array(len) if Some(*at) == record.links => builder.links(tape, *at, len)?,
                _ => return builder.value(tape, at),
            };
            *at = tape.after(*at);
            Ok(value)
        })?;
        Ok(self.index.insert(self.m, key, dict)?.is_none())
    }

    /// Builds the value at `at`, and moves `at` past it.
    fn value(&mut self, tape: Tape, at: &mut usize) -> Result<Value<'m>, Error> {
        let value = match tape.tokens[*at] {
            Token::Null => Value::NULL,
            Token::Bool(truth) => truth.into(),
            Token::Int(span) => match tape.text(span).parse() {
                Ok(number) => self.m.int(number)?,
                Err(_) => self.m.bytes(tape.text(span).as_bytes())?,
            },
            Token::Float(span) => self.m.float(tape.float(span))?,
            Token::Str(span) => self.m.str(tape.text(span))?,
            Token::Escaped(span) => self.m.bytes(tape.text(span).as_bytes())?,
            Token::Array(len) => return self.array(tape, at, len),
            Token::Object(_) => return self.object(tape, at, Self::value),
        };
        *at += 1;
        Ok(value)
    }

    fn array(&mut self, tape: Tape, at: &mut usize, len: u32) -> Result<Value<'m>, Error> {
        let base = self.items.len();
        *at += 1;
        for _ in 0..len {
            let item = self.value(tape, at)?;
            self.items.push(item);
        }
        Ok(self.m.list(self.items.drain(base..).as_slice())?.into())
    }

    fn object(
        &mut self,
        tape: Tape,
        at: &mut usize,
        build_field: impl Fn(&mut Self, Tape, &mut usize) -> Result<Value<'m>, Error>,
    ) -> Result<Value<'m>, Error> {
        let Token::Object(len) = tape.tokens[*at] else { unreachable!("the caller saw an object") };
        let base = self.members.len();
        *at += 1;
        for _ in 0..len {
            let member = (self.name(tape, at)?, build_field(self, tape, at)?);
            self.members.push(member);
        }
        Ok(self.m.dict(self.members.drain(base..).as_slice())?.into())
    }

    fn name(&mut self, tape: Tape, at: &mut usize) -> Result<Value<'m>, Error> {
        if let Token::Str(span) = tape.tokens[*at] {
            let text = tape.text(span);
            let recent = &mut self.recent_names[recent_slot(text)];
            if recent.as_str() != Some(text) {
                *recent = self.names.get_str(self.m, text).unwrap_or_default();
            }
            if !recent.is_null() {
                *at += 1;
                return Ok(*recent);
            }
        }
        let name = self.value(tape, at)?;
        if self.names.len() < SHARED_NAMES {
            self.names.insert(self.m, name, name)?;
        }
        Ok(name)
    }

    fn links(&mut self, tape: Tape, array: usize, len: u32) -> Result<Value<'m>, Error> {
        let (base, mut at) = (self.items.len(), array + 1);
        for _ in 0..len {
            match tape.key(at) {
                Some(key) => self.items.extend(self.unlinked.stand_in(self.m, &key)?),
                None => {
                    let dropped = &mut self.totals.dropped;
                    dropped.count += 1;
                    dropped.example.get_or_insert_with(|| tape.tokens[at].describe().into());
                }
            }
            at = tape.after(at);
        }
        let links = self.unlinked.list(self.m, self.items.drain(base..).as_slice())?;
        self.totals.links += u64::from(len);
        Ok(links.into())
    }
}

fn recent_slot(name: &str) -> usize {
    FxBuildHasher.hash_one(name) as usize % RECENT_NAMES
}

#[cold]
fn does_not_fit(record: &Record, cause: &Error) -> anyhow::Error {
    let room = match cause {
        Error::HeapLimit { .. } => "raise --heap-limit",
        _ => "give the server more memory",
    };
    anyhow!("{}: {cause}\nhelp: {room}, or serve fewer records", record.start)
}
