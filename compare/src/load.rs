//! The load generator: a closed loop, in which each connection sends its next request as soon as
//! its last is answered.

mod answers;
mod connection;
mod workload;

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use hdrhistogram::Histogram;
use tokio::task::JoinSet;

pub(crate) use self::answers::Answers;
use self::answers::Flaw;
pub(crate) use self::connection::Connection;
use self::workload::Shape;
pub use self::workload::{Header, Share, Workload};
use crate::comparison::Latency;

/// What the connections have done so far.
pub(crate) struct Tally {
    /// Requests sent, which is also the number of the next one.
    pub(crate) requests: u64,
    pub(crate) errors: u64,
    pub(crate) first_error: Option<String>,
    /// Time under load, without the breaks between calls of [`Load::advance_to`].
    pub(crate) elapsed: Duration,
    nanoseconds: Histogram<u64>,
}

impl Tally {
    pub(crate) fn latency(&self) -> Latency {
        let at = |quantile| Some(self.nanoseconds.value_at_quantile(quantile) as f64 / 1e9);
        Latency {
            p50_seconds: at(0.5),
            p90_seconds: at(0.9),
            p99_seconds: at(0.99),
            p999_seconds: at(0.999),
            max_seconds: at(1.0),
        }
    }
}

/// A workload on its way to one server. It runs on a `LocalSet`.
pub(crate) struct Load {
    shared: Rc<Shared>,
    connections: Vec<Connection>,
}

struct Shared {
    workload: Rc<Workload>,
    answers: Rc<Answers>,
    tally: RefCell<Tally>,
}

impl Load {
    pub(crate) async fn connect(
        address: SocketAddr,
        count: u32,
        workload: Rc<Workload>,
        answers: Rc<Answers>,
    ) -> Result<Self> {
        let mut connections = Vec::new();
        for _ in 0..count {
            connections.push(Connection::open(address, workload.headers.clone()).await?);
        }
        let tally = RefCell::new(Tally {
            requests: 0,
            errors: 0,
            first_error: None,
            elapsed: Duration::ZERO,
            nanoseconds: Histogram::new(3).expect("up to five digits are allowed"),
        });
        Ok(Self { shared: Rc::new(Shared { workload, answers, tally }), connections })
    }

    /// Returns once `end` requests in all have been answered. The server is then idle.
    pub(crate) async fn advance_to(&mut self, end: u64) -> Result<()> {
        let start = Instant::now();
        let mut tasks = JoinSet::new();
        for connection in self.connections.drain(..) {
            tasks.spawn_local(Rc::clone(&self.shared).drive(connection, end));
        }
        while let Some(joined) = tasks.join_next().await {
            let driven = joined.unwrap_or_else(|e| std::panic::resume_unwind(e.into_panic()));
            self.connections.push(driven?);
        }
        self.shared.tally.borrow_mut().elapsed += start.elapsed();
        Ok(())
    }

    pub(crate) fn tally(&self) -> std::cell::Ref<'_, Tally> {
        self.shared.tally.borrow()
    }
}

impl Shared {
    async fn drive(self: Rc<Self>, mut connection: Connection, end: u64) -> Result<Connection> {
        let mut body = Vec::new();
        while let Some(request) = self.take_request(end) {
            let target = &self.workload.targets[self.workload.target_of(request)];
            body.clear();
            let kept = (target.shape != Shape::Page).then_some(&mut body);
            let sent = Instant::now();
            let response = connection.get(&target.uri, kept).await?;
            let mut tally = self.tally.borrow_mut();
            // The histogram grows to fit any value, so this cannot fail.
            let _ = tally.nanoseconds.record(sent.elapsed().as_nanos() as u64);

            let check = |status| self.answers.check(&self.workload, request, status, &body);
            let problem = match response.map(check) {
                Ok(Ok(())) => continue,
                Ok(Err(Flaw::Refused(status))) => bail!(
                    "GET {} answered {status}\n\
                     help: check --path, and give any Host or Cookie that the app needs with --header",
                    target.uri
                ),
                Ok(Err(flaw)) => flaw.to_string(),
                Err(error) => format!("failed: {error}"),
            };
            tally.errors += 1;
            tally.first_error.get_or_insert_with(|| format!("GET {} {problem}", target.uri));
        }
        Ok(connection)
    }

    fn take_request(&self, end: u64) -> Option<u64> {
        let next = &mut self.tally.borrow_mut().requests;
        (*next < end).then(|| std::mem::replace(next, *next + 1))
    }
}
