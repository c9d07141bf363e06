//! How the records lie in the heap.
//!
//! As in the reference, a record is a dict, its links are a list of the records that they name,
//! and the index is a dict from each id, as a string, to its record. In a list of links each record
//! is followed by its id, since an answer names many more records than it shows, and to reach
//! an id through its record would miss the cache twice.
//!
//! What the heap has no type for (an integer past 64 bits, a string with a lone surrogate) is a
//! bytes object that holds its JSON.

use coldfork_heap::{Collector, Dict, List, Root, Scope, Value};

/// The items that one link takes in its list.
pub(crate) const LINK: usize = 2;

/// What keeps the records alive between scopes.
pub(crate) struct Roots {
    pub(crate) index: Root,
    /// The names of the id and links fields: the very objects that every record has as its keys.
    pub(crate) id: Root,
    pub(crate) links: Root,
}

impl Roots {
    pub(crate) fn open<'m, C: Collector>(&self, m: Scope<'m, C>) -> Records<'m, C> {
        let index = self.index.get(m).as_dict().expect("the index is a dict");
        Records { m, index, id: self.id.get(m), links: self.links.get(m) }
    }
}

/// The records, within one scope.
pub(crate) struct Records<'m, C: Collector> {
    pub(crate) m: Scope<'m, C>,
    pub(crate) index: Dict<'m>,
    id: Value<'m>,
    links: Value<'m>,
}

impl<'m, C: Collector> Records<'m, C> {
    pub(crate) fn find(&self, id: &str) -> Option<Dict<'m>> {
        self.index.get_str(self.m, id)?.as_dict()
    }

    #[inline]
    pub(crate) fn id_of(&self, record: Dict<'m>) -> Value<'m> {
        record.get(self.m, self.id).expect("every record has an id")
    }

    #[inline]
    pub(crate) fn links_of(&self, record: Dict<'m>) -> Option<List<'m>> {
        record.get(self.m, self.links)?.as_list()
    }

    #[inline]
    pub(crate) fn is_links_field(&self, name: Value<'m>) -> bool {
        name == self.links
    }

    pub(crate) fn has_any_link(&self) -> bool {
        let records = self.index.iter(self.m).filter_map(|(_, record)| record.as_dict());
        records.filter_map(|record| self.links_of(record)).any(|links| !links.is_empty())
    }

    /// The records in a list of links.
    #[inline]
    pub(crate) fn targets(&self, links: List<'m>) -> impl Iterator<Item = Value<'m>> + use<'m, C> {
        self.column(links, 0)
    }

    /// The ids of those records.
    #[inline]
    pub(crate) fn ids(&self, links: List<'m>) -> impl Iterator<Item = Value<'m>> + use<'m, C> {
        self.column(links, 1)
    }

    #[inline]
    fn column(
        &self,
        links: List<'m>,
        first: usize,
    ) -> impl Iterator<Item = Value<'m>> + use<'m, C> {
        let m = self.m;
        (first..).step_by(LINK).map_while(move |at| links.get(m, at))
    }
}
