//! What `--refork-after auto` goes by: when a worker's memory has stopped growing, and whether a
//! refork would then pay.

use super::Usage;

const MIB: u64 = 1 << 20;
/// Memory is compared over half as many requests again as a worker has served, within these bounds.
const SHORTEST_SPAN: u64 = 25;
const LONGEST_SPAN: u64 = 500;
/// A worker soon makes about this much its own, whichever master it has.
const LEAST_PRIVATE: u64 = 4 * MIB;
/// Less than this is not worth replacing every worker for.
const LEAST_SAVING: u64 = 8 * MIB;
/// Each freeze keeps what was alive for good.
pub(super) const MAX_AUTOMATIC_REFORKS: usize = 6;

/// One worker's requests and private memory.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Growth {
    pub(super) requests: u64,
    /// Its private bytes, if they grew by less than a twentieth over the last span.
    pub(super) plateau: Option<u64>,
    /// The requests and the private bytes at the start of the present span.
    mark: (u64, u64),
}

impl Growth {
    pub(super) fn observe(&mut self, usage: Usage) {
        self.requests = self.requests.max(usage.requests);
        let (since, before) = self.mark;
        if let Some(bytes) = usage.private_bytes
            && usage.requests >= since + (since / 2).clamp(SHORTEST_SPAN, LONGEST_SPAN)
        {
            self.plateau = (bytes <= before + before / 20).then_some(bytes);
            self.mark = (usage.requests, bytes);
        }
    }
}

/// What the last refork did to a worker's private bytes, from one plateau to the next.
#[derive(Clone, Copy, Debug)]
pub(super) struct Outcome {
    pub(super) before: u64,
    pub(super) after: u64,
}

/// Whether to refork `workers` that each hold `private` bytes.
pub(super) fn pays(private: u64, workers: u32, last: Option<Outcome>) -> bool {
    // New workers typically copy a third of it again, and the new master keeps all of it.
    let saving = (u64::from(workers) * private * 2 / 3).saturating_sub(private);
    // A refork that left about a third has shared all that it can, and one that left nearly all met
    // memory that each worker writes anew. One between the two came too early.
    let is_shareable = last.is_none_or(|Outcome { before, after }| {
        (before * 2 / 5..=before * 4 / 5).contains(&after) || private >= after + after / 2
    });
    private >= LEAST_PRIVATE && saving >= LEAST_SAVING && is_shareable
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plateau_takes_requests_that_add_no_memory() {
        let mut growth = Growth::default();
        let mut observe = |requests, mebibytes: u64| {
            growth.observe(Usage { slot: 0, requests, private_bytes: Some(mebibytes * MIB) });
            growth.plateau.map(|bytes| bytes / MIB)
        };
        assert_eq!(observe(30, 20), None);
        assert_eq!(observe(30, 20), None, "it was only idle");
        assert_eq!(observe(60, 40), None);
        assert_eq!(observe(90, 41), Some(41));
        assert_eq!(observe(140, 60), None);
    }

    #[test]
    fn a_refork_pays_only_for_memory_that_it_can_share() {
        let last = |before, after| Some(Outcome { before: before * MIB, after: after * MIB });
        assert!(pays(40 * MIB, 2, None));
        assert!(!pays(40 * MIB, 1, None), "there is nobody to share with");
        assert!(!pays(2 * MIB, 64, None));
        assert!(pays(24 * MIB, 4, last(40, 24)), "the last one came too early");
        assert!(!pays(14 * MIB, 4, last(40, 14)), "the last one left only what all copy");
        assert!(!pays(13 * MIB, 4, last(14, 13)), "the last one did not help");
        assert!(pays(20 * MIB, 4, last(14, 13)), "new pages have been visited since");
    }
}
