//! Keep-alive clients that never retry, so that any request the server loses fails the test.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;
use std::time::Instant;

use crate::harness::{Client, PATIENCE, Server, eventually};

const CLIENTS: usize = 6;
const MOST_REQUESTS: u64 = 20_000_000;

pub(crate) struct Traffic {
    clients: Vec<JoinHandle<()>>,
    tally: Arc<Tally>,
}

#[derive(Default)]
struct Tally {
    answered: AtomicU64,
    is_over: AtomicBool,
}

impl Traffic {
    pub(crate) fn start(server: &Server, target: &'static str) -> Self {
        let tally = Arc::<Tally>::default();
        let client = |_| {
            let (address, tally) = (server.address.clone(), tally.clone());
            std::thread::spawn(move || ask(&address, target, &tally))
        };
        Self { clients: (0..CLIENTS).map(client).collect(), tally }
    }

    /// Waits for so many more answers.
    pub(crate) fn flow(&self, requests: u64) {
        let goal = self.tally.answered.load(Relaxed) + requests;
        eventually("requests are answered", || {
            assert!(!self.clients.iter().any(JoinHandle::is_finished), "a request failed");
            (self.tally.answered.load(Relaxed) >= goal).then_some(())
        });
    }

    /// Returns how many were answered, which is all that were sent.
    pub(crate) fn stop(mut self) -> u64 {
        self.tally.is_over.store(true, Relaxed);
        self.clients.drain(..).for_each(|client| client.join().expect("a request failed"));
        self.tally.answered.load(Relaxed)
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.tally.is_over.store(true, Relaxed);
    }
}

fn ask(address: &str, target: &str, tally: &Tally) {
    let (began, mut open) = (Instant::now(), None);
    while !tally.is_over.load(Relaxed) {
        let mut client = open.take().unwrap_or_else(|| Client::connect(address).unwrap());
        let reply = client.get(target).unwrap();
        assert_eq!(reply.status, 200);
        open = (!reply.closes()).then_some(client);
        assert!(tally.answered.fetch_add(1, Relaxed) < MOST_REQUESTS);
        assert!(began.elapsed() < 3 * PATIENCE);
    }
}
