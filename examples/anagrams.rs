//! A service of your own: anagrams, from a word list that all workers share.
//!
//! ```sh
//! cargo run --release --example anagrams -- -w 4 --admin 127.0.0.1:9000
//! curl localhost:8000/listen
//! ```
//!
//! Set `WORDS` to a file with one word a line, such as `/usr/share/dict/words`.

use std::cell::RefCell;
use std::ops::Range;
use std::process::ExitCode;

use coldfork::heap::{Heap, Root};
use coldfork::http::StatusCode;
use coldfork::{App, AppError, CollectorStats, Identity, Peer, Request, Response};

const A_FEW_WORDS: &str = "enlist inlets listen silent tinsel below bowel elbow";

struct Anagrams {
    heap: RefCell<Heap>,
    /// A dict from sorted letters to the list of words that have them.
    index: Root,
}

fn main() -> ExitCode {
    coldfork::run(load)
}

/// Runs in the master: once at the start, and once for each reload.
fn load() -> Result<Anagrams, AppError> {
    let words = match std::env::var("WORDS") {
        Ok(path) => std::fs::read_to_string(&path).map_err(|error| format!("{path}: {error}"))?,
        Err(_) => A_FEW_WORDS.into(),
    };
    let mut heap: Heap = Heap::new();
    // A collection during the load would only leave holes.
    heap.disable();
    let index = heap.mutate(|m| m.dict(&[]).map(|dict| m.root(dict)))?;
    for word in words.split_whitespace() {
        heap.mutate(|m| {
            let (index, key) = (index.get(m).as_dict().expect("it is a dict"), letters(word));
            match index.get_str(m, &key).and_then(|group| group.as_list()) {
                Some(group) => group.push(m, m.str(word)?),
                None => index.insert(m, m.str(&key)?, m.list(&[m.str(word)?])?).map(drop),
            }
        })?;
    }
    heap.freeze_immortal();
    Ok(Anagrams { heap: heap.into(), index })
}

impl App for Anagrams {
    fn heap_pages(&self) -> Vec<Range<usize>> {
        self.heap.borrow().pages()
    }

    fn after_fork(&mut self, _: &Identity) -> Result<(), AppError> {
        self.heap.get_mut().after_fork();
        self.heap.get_mut().enable();
        Ok(())
    }

    async fn handle(&self, request: Request, _: &Peer) -> Response {
        let key = letters(request.uri().path().trim_start_matches('/'));
        let found = self.heap.borrow_mut().mutate(|m| {
            let group = self.index.get(m).as_dict()?.get_str(m, &key)?.as_list()?;
            Some(group.iter(m).filter_map(|word| word.as_str()).collect::<Vec<_>>().join(" "))
        });
        let status = if found.is_some() { StatusCode::OK } else { StatusCode::NOT_FOUND };
        let mut response = Response::new((found.unwrap_or("no such word".into()) + "\n").into());
        *response.status_mut() = status;
        response
    }

    fn collector_stats(&self) -> CollectorStats {
        let (heap, mut stats) = (self.heap.borrow().stats(), CollectorStats::default());
        stats.collections = heap.collections;
        stats.full_collections = heap.full_collections;
        stats.pause_total = heap.pause_total;
        stats.pause_max = heap.pause_max;
        stats
    }
}

fn letters(word: &str) -> String {
    let mut letters: Vec<char> = word.to_lowercase().chars().collect();
    letters.sort_unstable();
    letters.into_iter().collect()
}
