//! Empties the rings. It does nothing that could wait, because a full ring loses samples.

use std::sync::mpsc::{Receiver, SyncSender};
use std::time::Duration;

use super::record::Record;
use crate::rings::{PERF_RECORD_SAMPLE, Rings, Wakeup};
use crate::sys;

/// A quiet process's records wait no longer, so that its files are opened while they exist.
const LONGEST_WAIT: Duration = Duration::from_millis(10);

/// The memory for stacks that wait to be unwound. Past it, faults go without.
const WAITING_STACK_BYTES: u32 = 256 << 20;

pub(super) struct Reader {
    pub(super) faults: Rings,
    pub(super) stacks: Option<Rings>,
    pub(super) stack_bytes: u32,
    /// The buffers of stacks that have been unwound.
    pub(super) spare: Receiver<Vec<u8>>,
    pub(super) batches: SyncSender<Vec<Record>>,
}

impl Reader {
    /// Sends records in order of time until `wakeup` is stopped, and returns how many were lost.
    pub(super) fn run(mut self, wakeup: &Wakeup) -> u64 {
        sys::wake_promptly();
        let mut unmade_buffers = WAITING_STACK_BYTES / self.stack_bytes.max(1);
        let mut held: Vec<Record> = Vec::new();
        let mut is_last = false;
        while !is_last {
            is_last = wakeup.is_stopped();
            if is_last {
                self.faults.disable();
                self.stacks.iter_mut().for_each(Rings::disable);
            }
            // A record that was read last round may have a cause, such as the fork of its process,
            // in a ring that had been read already. After this round, that has been read too.
            let settled = held.last().map_or(0, |newest| newest.time);
            self.drain(&mut held, &mut unmade_buffers);
            held.sort_by_key(|record| record.time);
            let ready = held.partition_point(|record| is_last || record.time <= settled);
            if ready > 0 && self.batches.send(held.drain(..ready).collect()).is_err() {
                break;
            }
            if !is_last {
                wakeup.wait(LONGEST_WAIT);
            }
        }
        self.faults.lost()
    }

    fn drain(&mut self, records: &mut Vec<Record>, unmade_buffers: &mut u32) {
        self.faults.drain(|record| {
            records.extend(Record::of_faults(record.ty(), record.misc(), &record.to_contiguous()));
        });
        let mut buffer = || {
            self.spare.try_recv().ok().or_else(|| {
                *unmade_buffers = unmade_buffers.checked_sub(1)?;
                Some(Vec::new())
            })
        };
        let Some(stacks) = &mut self.stacks else { return };
        stacks.drain(|record| {
            if record.ty() == PERF_RECORD_SAMPLE
                && let Some(buffer) = buffer()
            {
                records.extend(Record::of_stacks(&record.to_contiguous(), buffer));
            }
        });
    }
}
