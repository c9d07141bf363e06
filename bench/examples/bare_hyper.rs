//! The ceiling for the catalog's walks: hyper, plain Rust structs, and nothing else.
//!
//!     bare_hyper wordnet.jsonl 127.0.0.1:8000 4
//!
//! Each thread has its own runtime and its own `SO_REUSEPORT` listener, which is hyper at its
//! fastest. It knows WordNet's fields, and serves only `/records/{id}/related` with the defaults.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::error::Error;
use std::net::SocketAddr;

use http::header::{CONTENT_TYPE, HeaderValue};
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde::{Deserialize, Serialize};
use tokio::net::TcpSocket;

const DEPTH: u8 = 2;
const LIMIT: usize = 20;
const RECENT_WALKS: usize = 1000;

#[derive(Deserialize, Serialize)]
struct Record {
    id: String,
    words: Vec<String>,
    gloss: String,
    links: Vec<String>,
    /// `links`, as indexes of records.
    #[serde(skip)]
    targets: Vec<usize>,
}

struct Catalog {
    records: Vec<Record>,
    by_id: HashMap<String, usize>,
}

struct Step {
    record: usize,
    /// An index into the walk.
    parent: usize,
    depth: u8,
}

#[derive(Serialize)]
struct Related<'a> {
    depth: u8,
    via: &'a str,
    record: &'a Record,
}

thread_local! {
    static RECENT: RefCell<VecDeque<Vec<Step>>> = const { RefCell::new(VecDeque::new()) };
}

impl Catalog {
    fn load(path: &str) -> Result<Self, Box<dyn Error>> {
        let text = std::fs::read_to_string(path)?;
        let mut records: Vec<Record> =
            text.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
        let by_id: HashMap<_, _> = records.iter().map(|r| r.id.clone()).zip(0..).collect();
        for record in &mut records {
            record.links.retain(|id| by_id.contains_key(id));
            record.targets = record.links.iter().map(|id| by_id[id]).collect();
        }
        Ok(Self { records, by_id })
    }

    fn walk(&self, start: usize) -> Vec<Step> {
        let mut steps = Vec::with_capacity(LIMIT + 1);
        steps.push(Step { record: start, parent: 0, depth: 0 });
        let mut parent = 0;
        while let Some(&Step { record, depth, .. }) = steps.get(parent).filter(|s| s.depth < DEPTH)
        {
            for &record in &self.records[record].targets {
                if steps.len() > LIMIT {
                    return steps;
                }
                if steps.iter().all(|step| step.record != record) {
                    steps.push(Step { record, parent, depth: depth + 1 });
                }
            }
            parent += 1;
        }
        steps
    }

    fn related(&self, path: &str) -> Option<Vec<u8>> {
        let id = path.strip_prefix("/records/")?.strip_suffix("/related")?;
        let steps = self.walk(*self.by_id.get(id)?);
        let related = steps[1..].iter().map(|step| Related {
            depth: step.depth,
            via: &self.records[steps[step.parent].record].id,
            record: &self.records[step.record],
        });
        let mut body = Vec::with_capacity(8 << 10);
        serde_json::to_writer(&mut body, &related.collect::<Vec<_>>()).ok()?;
        RECENT.with_borrow_mut(|recent| {
            recent.truncate(RECENT_WALKS - 1);
            recent.push_front(steps);
        });
        Some(body)
    }

    fn answer(&self, request: &Request<Incoming>) -> Response<Full<Bytes>> {
        let mut response = Response::default();
        match self.related(request.uri().path()) {
            Some(body) => *response.body_mut() = body.into(),
            None => *response.status_mut() = StatusCode::NOT_FOUND,
        }
        response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
        response
    }
}

#[tokio::main(flavor = "current_thread")]
async fn serve(catalog: &'static Catalog, address: SocketAddr) -> std::io::Result<()> {
    let socket = TcpSocket::new_v4()?;
    socket.set_reuseport(true)?;
    socket.bind(address)?;
    let listener = socket.listen(1024)?;
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let service =
            service_fn(move |request| async move { Ok::<_, Infallible>(catalog.answer(&request)) });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let [_, data, address, threads] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: bare_hyper WORDNET.jsonl ADDRESS THREADS".into());
    };
    let catalog = &*Box::leak(Box::new(Catalog::load(data)?));
    let address = address.parse()?;
    for _ in 1..threads.parse::<usize>()? {
        std::thread::spawn(move || serve(catalog, address).expect("a listener failed"));
    }
    Ok(serve(catalog, address)?)
}
