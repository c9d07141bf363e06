//! The part of the admin listener's `/stats` that a comparison reads.

use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use http::{HeaderMap, StatusCode, Uri};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::comparison::Worker;
use crate::load::Connection;

const ASK_EVERY: Duration = Duration::from_millis(20);

#[derive(Deserialize)]
pub(super) struct Stats {
    pub(super) mode: Option<String>,
    pub(super) total_pss_bytes: Option<u64>,
    pub(super) notes: Vec<String>,
    pub(super) reforking: bool,
    pub(super) reforks: u64,
    /// Oldest first. Nothing reloads, so only a refork adds one.
    masters: Vec<Master>,
    pub(super) workers: Vec<Worker>,
}

#[derive(Clone, Deserialize)]
pub(super) struct Master {
    pub(super) pid: u32,
    pub(super) load_seconds: Option<f64>,
    pub(super) rss_bytes: Option<u64>,
    pub(super) heap_pages: Vec<Range<u64>>,
}

impl Stats {
    pub(super) async fn read(admin: SocketAddr) -> Result<Self> {
        read(&mut Connection::open(admin, HeaderMap::new()).await?).await
    }

    /// Waits until no refork is under way, and no worker is left beside the `count` that serve.
    pub(super) async fn between_reforks(admin: SocketAddr, count: u32) -> Result<Self> {
        loop {
            let stats = Self::read(admin).await?;
            if !stats.reforking && stats.workers.len() == count as usize {
                return Ok(stats);
            }
            tokio::time::sleep(ASK_EVERY).await;
        }
    }

    /// The one that forks the workers.
    pub(super) fn master(&self) -> Result<Master> {
        self.masters.last().cloned().context("cannot read the server's /stats: it lists no master")
    }
}

/// Waits until the server has `count` workers that serve.
pub(super) async fn until_serving(admin: SocketAddr, count: u32) -> Result<()> {
    #[derive(Deserialize)]
    struct States {
        workers: Vec<State>,
    }
    #[derive(Deserialize)]
    struct State {
        state: String,
    }
    let mut connection = Connection::open(admin, HeaderMap::new()).await?;
    // `/stats` walks the master's page tables, which would slow its load.
    let ready = Uri::from_static("/ready");
    while !matches!(connection.get(&ready, None).await?, Ok(StatusCode::OK)) {
        tokio::time::sleep(ASK_EVERY).await;
    }
    loop {
        let States { workers } = read(&mut connection).await?;
        if workers.iter().filter(|worker| worker.state == "serving").count() >= count as usize {
            return Ok(());
        }
        tokio::time::sleep(ASK_EVERY).await;
    }
}

async fn read<T: DeserializeOwned>(admin: &mut Connection) -> Result<T> {
    let mut body = Vec::new();
    let problem = match admin.get(&Uri::from_static("/stats"), Some(&mut body)).await? {
        Ok(StatusCode::OK) => match serde_json::from_slice(&body) {
            Ok(stats) => return Ok(stats),
            Err(error) => error.to_string(),
        },
        Ok(status) => format!("it answered {status}"),
        Err(error) => error.to_string(),
    };
    bail!("cannot read the server's /stats: {problem}")
}
