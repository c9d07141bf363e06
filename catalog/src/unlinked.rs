//! Links that wait for the last record to be read.
//!
//! Their ids lie end to end in one string outside the heap, where they leave no garbage. Until it
//! is linked, a list holds the length of each id. Searching the index for many ids at once also
//! hides its cache misses, which would otherwise be a quarter of a load's time.

use coldfork_heap::{Collector, Error, List, Root, Scope, Value};

use crate::reader::{Key, excerpt};
use crate::records::{LINK, Records};

/// The links that name no record.
#[derive(Default)]
pub(crate) struct Dropped {
    pub(crate) count: u64,
    /// One of them, ready for the log.
    pub(crate) example: Option<String>,
}

pub(crate) struct Unlinked {
    /// A stack of the lists of links.
    lists: Root,
    /// The ids of those lists' links, in the same order.
    ids: String,
}

impl Unlinked {
    pub(crate) fn new<C: Collector>(m: Scope<'_, C>) -> Result<Self, Error> {
        Ok(Self { lists: m.root(m.list(&[])?), ids: String::new() })
    }

    /// The bytes that wait outside the heap.
    pub(crate) fn size(&self) -> usize {
        self.ids.len()
    }

    fn lists<'m, C: Collector>(&self, m: Scope<'m, C>) -> List<'m> {
        self.lists.get(m).as_list().expect("the stack is a list")
    }

    /// What holds the place of a link to `key` in the next [`list`](Self::list).
    pub(crate) fn stand_in<'m, C: Collector>(
        &mut self,
        m: Scope<'m, C>,
        key: &Key,
    ) -> Result<[Value<'m>; LINK], Error> {
        let stand_in = match key {
            Key::Text(id) => {
                self.ids.push_str(id);
                m.int(id.len() as i64)
            }
            // The index has no string for these, and they are rare.
            Key::Escaped(json) => m.bytes(json.as_bytes()),
        };
        Ok([stand_in?, Value::NULL])
    }

    /// The list that will hold the records for which `stand_ins` stand.
    pub(crate) fn list<'m, C: Collector>(
        &self,
        m: Scope<'m, C>,
        stand_ins: &[Value<'m>],
    ) -> Result<List<'m>, Error> {
        let links = m.list(stand_ins)?;
        self.lists(m).push(m, links)?;
        Ok(links)
    }

    /// Puts about `budget` records in their places, and notes the links that name none.
    /// Returns whether there may be more.
    pub(crate) fn link_some<C: Collector>(
        &mut self,
        records: &Records<'_, C>,
        budget: usize,
        dropped: &mut Dropped,
    ) -> Result<bool, Error> {
        let (m, stack) = (records.m, self.lists(records.m));
        let (mut lists, mut ids, mut rest) = (Vec::new(), Vec::new(), self.ids.as_str());
        while lists.len() + ids.len() < budget
            && let Some(links) = stack.pop(m).and_then(Value::as_list)
        {
            for len in (0..links.len()).rev().filter_map(|at| links.get(m, at)?.as_int()) {
                let (earlier, id) = rest.split_at(rest.len() - len as usize);
                ids.push(id);
                rest = earlier;
            }
            lists.push(links);
        }
        let mut found = records.index.get_strs(m, &ids);
        let waiting = rest.len();

        // Batches go from the file's end to its start, so the last example is the file's first.
        let mut example = None;
        for &links in lists.iter().rev() {
            let mut kept = 0;
            for stand_in in records.targets(links) {
                let (id, target) = match stand_in.as_int() {
                    Some(_) => (ids.pop(), found.pop().flatten()),
                    None => (None, records.index.get(m, stand_in)),
                };
                if let Some(target) = target.and_then(Value::as_dict) {
                    links.set(m, kept, target)?;
                    links.set(m, kept + 1, records.id_of(target))?;
                    kept += LINK;
                } else {
                    dropped.count += 1;
                    example = example.or(id);
                }
            }
            links.truncate(m, kept);
        }
        dropped.example = example.map(excerpt).or(dropped.example.take());
        self.ids.truncate(waiting);
        Ok(!lists.is_empty())
    }
}
