//! Running totals of page faults, by process and by kind.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use crate::rings::{self, PERF_RECORD_SAMPLE, Rings, Wakeup};
use crate::{Result, proc};

/// At 24 bytes a sample, this holds 43,000 faults per CPU while the reader waits to run.
const LARGEST_RING: u64 = 1 << 20;

/// Generations overlap during reloads, so one tally takes only this share of the lockable memory.
const TALLIES_AT_ONCE: u64 = 4;

/// Processes that nobody forgets, such as a worker's own children, are swept out past this many.
const FIRST_SWEEP: usize = 4096;

/// The page faults of one process, over all its threads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Faults {
    /// Every fault sampled: `cow` plus `first_touch`.
    pub total: u64,
    /// Writes to a page that was present and write-protected.
    pub cow: u64,
    /// Accesses to a page that was absent.
    pub first_touch: u64,
    /// Samples that the tree lost in this process's lifetime. The kernel does not say whose they
    /// were, so this bounds how far the other figures fall short.
    pub lost: u64,
}

/// Counts the page faults of a process, and of each one that it forks from now on.
///
/// A thread of its own drains the samples. Counting goes on if the first process dies, and stops
/// when the tally is dropped.
pub struct FaultTally {
    shared: Arc<Shared>,
    reader: Option<JoinHandle<()>>,
}

struct Shared {
    ledger: Mutex<Ledger>,
    wakeup: Wakeup,
}

struct Ledger {
    rings: Rings,
    accounts: HashMap<u32, Account>,
    lost: u64,
    sweep_at: usize,
}

#[derive(Default)]
struct Account {
    cow: u64,
    first_touch: u64,
    lost_before: u64,
    /// Whether the last sweep found the process dead.
    stale: bool,
}

impl FaultTally {
    /// Starts to count. Children that `pid` has already are left out, so attach before it forks.
    pub fn attach(pid: u32) -> Result<Self> {
        let cpus = proc::online_cpus()?.len();
        let share = rings::lockable_bytes(cpus) / TALLIES_AT_ONCE / cpus.max(1) as u64;
        let threads = proc::threads(pid)?;
        let mut rings =
            Rings::open(&mut [rings::fault_event()], &threads, share.min(LARGEST_RING))?;
        rings.enable()?;

        let wakeup = Wakeup::new([&rings])?;
        let ledger = Ledger { rings, accounts: HashMap::new(), lost: 0, sweep_at: FIRST_SWEEP };
        let shared = Arc::new(Shared { ledger: Mutex::new(ledger), wakeup });
        let its = Arc::clone(&shared);
        let reader = rings::spawn("fault-tally", move || {
            while !its.wakeup.is_stopped() {
                drop(its.up_to_date());
                its.wakeup.wait(Duration::MAX);
            }
        })?;
        Ok(Self { shared, reader: Some(reader) })
    }

    /// The faults of `pid` up to this moment. They remain after it dies, until it is forgotten.
    pub fn faults(&self, pid: u32) -> Faults {
        let ledger = self.shared.up_to_date();
        let Some(&Account { cow, first_touch, lost_before, .. }) = ledger.accounts.get(&pid) else {
            return Faults { lost: ledger.lost, ..Faults::default() };
        };
        Faults { total: cow + first_touch, cow, first_touch, lost: ledger.lost - lost_before }
    }

    /// Drops the totals of a dead process, so that the next holder of its pid starts from zero.
    pub fn forget(&self, pid: u32) {
        self.shared.up_to_date().accounts.remove(&pid);
    }
}

impl Drop for FaultTally {
    fn drop(&mut self) {
        self.shared.wakeup.stop();
        if let Some(reader) = self.reader.take() {
            // A panic there has been printed, and a second one here would abort.
            let _ = reader.join();
        }
    }
}

impl Shared {
    fn up_to_date(&self) -> MutexGuard<'_, Ledger> {
        let mut ledger = self.ledger.lock().unwrap_or_else(PoisonError::into_inner);
        ledger.drain();
        ledger
    }
}

impl Ledger {
    fn drain(&mut self) {
        let Self { rings, accounts, lost, .. } = self;
        let mut any = false;
        rings.drain(|record| {
            let body = record.to_contiguous();
            if record.ty() == PERF_RECORD_SAMPLE
                && let (Some(&pid), Some(page_size)) = (body.first_chunk(), rings::word(&body, 1))
            {
                let account = accounts
                    .entry(u32::from_ne_bytes(pid))
                    .or_insert(Account { lost_before: *lost, ..Account::default() });
                *(if page_size == 0 { &mut account.first_touch } else { &mut account.cow }) += 1;
                any = true;
            }
        });
        // Only a full ring loses samples.
        if any {
            self.lost = self.rings.lost().max(self.lost);
        }
        if self.accounts.len() >= self.sweep_at {
            self.sweep();
        }
    }

    /// Drops the processes that two sweeps in a row find dead. One that has only just died may
    /// still be asked about.
    fn sweep(&mut self) {
        self.accounts.retain(|&pid, account| {
            let was_stale = std::mem::replace(&mut account.stale, !proc::is_running(pid));
            !(was_stale && account.stale)
        });
        self.sweep_at = self.accounts.len() + FIRST_SWEEP;
    }
}
