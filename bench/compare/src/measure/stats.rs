//! The part of the admin listener's `/stats` that a comparison reads.

use std::net::SocketAddr;
use std::ops::Range;

use http::{HeaderMap, StatusCode, Uri};
use serde::Deserialize;

use crate::Error;
use crate::comparison::Worker;
use crate::load::Connection;

#[derive(Deserialize)]
pub(super) struct Stats {
    pub(super) total_pss_bytes: Option<u64>,
    pub(super) notes: Vec<String>,
    /// Exactly one, as nothing reloads.
    pub(super) masters: [Master; 1],
    pub(super) workers: Vec<Worker>,
}

#[derive(Deserialize)]
pub(super) struct Master {
    pub(super) pid: u32,
    pub(super) load_seconds: Option<f64>,
    pub(super) rss_bytes: Option<u64>,
    pub(super) heap_pages: Vec<Range<u64>>,
}

impl Stats {
    pub(super) async fn read(admin: SocketAddr) -> Result<Self, Error> {
        let mut connection = Connection::open(admin, HeaderMap::new()).await?;
        let mut body = Vec::new();
        let problem = match connection.get(&Uri::from_static("/stats"), Some(&mut body)).await? {
            Ok(StatusCode::OK) => match serde_json::from_slice(&body) {
                Ok(stats) => return Ok(stats),
                Err(error) => error.to_string(),
            },
            Ok(status) => format!("it answered {status}"),
            Err(error) => error.to_string(),
        };
        Err(Error::Stats(problem))
    }
}
