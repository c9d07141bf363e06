//! The catalog as an [`App`].

use std::cell::RefCell;
use std::ops::Range;

use anyhow::Result;
use coldfork_master::{Mode, Settings};
use coldfork_worker::http::StatusCode;
use coldfork_worker::http::header::{CONTENT_TYPE, HeaderValue};
use coldfork_worker::{App, AppError, Body, CollectorStats, Identity, Peer, Request, Response};

use crate::json;
use crate::options::Options;
use crate::route::{Bounds, Route};
use crate::store::{self, Store};

/// Runs a server for the catalog. Only its masters load it.
pub fn serve(options: &Options, mode: Mode, settings: Settings) -> Result<()> {
    Ok(coldfork_master::serve(settings, || Ok(Catalog(RefCell::new(store::load(options, mode)?))))?)
}

/// One type for every collector, so that the HTTP stack is compiled once.
struct Catalog(RefCell<Box<dyn Store>>);

impl Catalog {
    /// Like the reference, it answers every method as it does `GET`.
    fn answer(&self, path: &str, query: &str) -> (StatusCode, Body) {
        let mut store = self.0.borrow_mut();
        let found = match Route::of(path) {
            Route::Health => return (StatusCode::OK, r#"{"status":"ok"}"#.into()),
            Route::Record(id) => store.record(&id),
            Route::Related(id) => match Bounds::of(query).map(|it| store.related(&id, it)) {
                Ok(Ok(found)) => found,
                Ok(Err(full)) => return error(StatusCode::SERVICE_UNAVAILABLE, &full.to_string()),
                Err(_) if store.record(&id).is_none() => None,
                Err(problem) => return error(StatusCode::BAD_REQUEST, &problem),
            },
            Route::Unknown => None,
        };
        match found {
            Some(body) => (StatusCode::OK, body.into()),
            None => error(StatusCode::NOT_FOUND, "not found"),
        }
    }
}

fn error(status: StatusCode, message: &str) -> (StatusCode, Body) {
    let mut body = br#"{"error":"#.to_vec();
    json::write_str(&mut body, message);
    body.push(b'}');
    (status, body.into())
}

impl App for Catalog {
    fn heap_pages(&self) -> Vec<Range<usize>> {
        self.0.borrow().pages()
    }

    fn after_fork(&mut self, _: &Identity) -> Result<(), AppError> {
        Ok(self.0.get_mut().after_fork()?)
    }

    fn handle(&self, request: Request, _: &Peer) -> impl Future<Output = Response> {
        let (status, body) = self.answer(request.uri().path(), request.uri().query().unwrap_or(""));
        let mut response = Response::new(body);
        *response.status_mut() = status;
        // Taking over the request's header map saves allocating another.
        let headers = response.headers_mut();
        *headers = request.into_parts().0.headers;
        headers.clear();
        headers.insert(CONTENT_TYPE, const { HeaderValue::from_static("application/json") });
        std::future::ready(response)
    }

    fn can_refork(&self) -> bool {
        true
    }

    fn freeze_again(&mut self) -> Result<(), AppError> {
        self.0.get_mut().freeze_again();
        Ok(())
    }

    fn collector_stats(&self) -> CollectorStats {
        let heap = self.0.borrow().stats();
        let mut stats = CollectorStats::default();
        stats.collections = heap.collections;
        stats.full_collections = heap.full_collections;
        stats.pause_total = heap.pause_total;
        stats.pause_max = heap.pause_max;
        stats
    }
}
