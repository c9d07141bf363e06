//! Whether the workers of a refork answer with server errors where the old ones did not.
//!
//! Many apps always have some errors, so the shares of errors before and after are compared, and
//! the difference must be both large and too unlikely to be chance.

use std::ops::{Add, AddAssign};
use std::time::{Duration, Instant};

/// A probation ends once it has lasted this long, and has seen this many answers.
pub(super) const TERM: (Duration, u64) = (Duration::from_secs(60), 1000);
/// The fewest errors that fail it. Errors come in bursts, so each of the old workers' adds one more,
/// up to [`MOST_EXCUSED`].
const FEWEST_ERRORS: u64 = 5;
const MOST_EXCUSED: u64 = 20;
/// How many times greater the odds of an error must have become.
const ODDS_RATIO: f64 = 3.0;
/// For the G-test. Chance exceeds it about once in 16,000 looks.
const LEAST_EVIDENCE: f64 = 16.0;
/// Fewer answers than this could never show a difference, so a shorter record with no error counts
/// as this long.
const SHORTEST_RECORD: u64 = 5;

/// So many answers, of which so many were server errors.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Record {
    pub(crate) answers: u64,
    pub(crate) errors: u64,
}

impl Add for Record {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { answers: self.answers + other.answers, errors: self.errors + other.errors }
    }
}

impl AddAssign for Record {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Record {
    /// Moves on to a later `reading`, and returns what is new in it. The scoreboard's words are not
    /// read in one step, so a reading may seem to go back.
    pub(super) fn catch_up(&mut self, reading: Self) -> Self {
        let errors = reading.errors.saturating_sub(self.errors);
        let news = Self { answers: reading.good().saturating_sub(self.good()) + errors, errors };
        *self += news;
        news
    }

    fn good(self) -> u64 {
        self.answers - self.errors
    }

    fn looks_worse_than(self, other: Self) -> bool {
        let product = |a: Self, b: Self| a.errors as f64 * b.good() as f64;
        product(self, other) > ODDS_RATIO * product(other, self)
    }

    fn is_worse_than(self, other: Self) -> bool {
        let apart = self.log_likelihood() + other.log_likelihood();
        let evidence = 2.0 * (apart - (self + other).log_likelihood());
        self.looks_worse_than(other) && evidence > LEAST_EVIDENCE
    }

    /// Of these answers, at their own share of errors.
    fn log_likelihood(self) -> f64 {
        let counts = [self.errors, self.good()].into_iter().filter(|&count| count > 0);
        counts.map(|count| count as f64 * (count as f64 / self.answers as f64).ln()).sum()
    }
}

/// The answers of one generation's workers.
#[derive(Default)]
pub(super) struct Probation {
    /// Of the workers that are trusted, up to the start of the trial.
    before: Record,
    trial: Option<Trial>,
    latest: u32,
    /// The latest refork at the last fallback. Up to it, only the first master's workers count.
    last_failed: u32,
}

struct Trial {
    /// The workers of this refork are on trial, and those of any later one.
    first: u32,
    since: Instant,
    new: Record,
    /// Of the old workers, meanwhile.
    beside: Record,
}

impl Probation {
    /// The master of `refork` has become the source.
    pub(super) fn begin(&mut self, refork: u32, now: Instant) {
        match &mut self.trial {
            // It has inherited whatever is wrong, so the case against its parent goes on.
            Some(trial) if trial.new.looks_worse_than(self.before) => trial.since = now,
            _ => {
                self.pass();
                let (new, beside) = Default::default();
                self.trial = Some(Trial { first: refork, since: now, new, beside });
            }
        }
        self.latest = refork;
    }

    /// The first master is the source again.
    pub(super) fn call_off(&mut self) {
        (self.trial, self.last_failed) = (None, self.latest);
    }

    /// Counts the `news` of a worker of `refork`.
    pub(super) fn add(&mut self, refork: u32, news: Record) {
        match &mut self.trial {
            _ if (1..=self.last_failed).contains(&refork) => {}
            Some(trial) if refork >= trial.first => trial.new += news,
            Some(trial) => trial.beside += news,
            None => self.before += news,
        }
    }

    /// How many answers the workers on trial have given, if any are on trial.
    pub(super) fn answers(&self) -> Option<u64> {
        self.trial.as_ref().map(|trial| trial.new.answers)
    }

    /// Returns the cause, if they have failed.
    pub(super) fn judge(&mut self, now: Instant) -> Option<String> {
        let &Trial { since, new, beside, .. } = self.trial.as_ref()?;
        let old = self.before + beside;
        let least = if old.errors == 0 { SHORTEST_RECORD } else { 0 };
        let standard = Record { answers: old.answers.max(least), ..old };
        // As when a database is down.
        let do_all_fail = beside.is_worse_than(self.before) && !new.is_worse_than(beside);
        if new.errors >= FEWEST_ERRORS + old.errors.min(MOST_EXCUSED)
            && new.is_worse_than(standard)
            && !do_all_fail
        {
            return Some(format!(
                "its workers gave {} server errors in {} answers, and the old ones {} in {}",
                new.errors, new.answers, old.errors, old.answers
            ));
        }
        if now - since >= TERM.0 && new.answers >= TERM.1 {
            self.pass();
        }
        None
    }

    fn pass(&mut self) {
        if let Some(Trial { new, beside, .. }) = self.trial.take() {
            self.before += new + beside;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each is a number of answers, and of errors among them.
    fn fails(before: (u64, u64), beside: (u64, u64), new: (u64, u64)) -> bool {
        let (mut probation, now) = (Probation::default(), Instant::now());
        let record = |(answers, errors)| Record { answers, errors };
        probation.add(0, record(before));
        probation.begin(1, now);
        probation.add(0, record(beside));
        probation.add(1, record(new));
        probation.judge(now).is_some()
    }

    #[test]
    fn a_few_errors_are_enough_where_there_were_none() {
        assert!(!fails((1000, 0), (0, 0), (4, 4)));
        assert!(fails((1000, 0), (0, 0), (5, 5)));
        assert!(fails((1, 0), (0, 0), (8, 8)));
        assert!(fails((1000, 0), (0, 0), (100, 5)), "one page in twenty is broken");
        assert!(!fails((100, 0), (0, 0), (10_000, 50)), "the old ones may have been lucky");
    }

    #[test]
    fn an_app_that_has_errors_must_have_far_more() {
        assert!(!fails((1000, 10), (0, 0), (10, 10)), "one client has tried ten times");
        assert!(!fails((100_000, 1000), (0, 0), (100_000, 2000)));
        assert!(!fails((1, 1), (0, 0), (1000, 1000)));
        assert!(fails((1000, 100), (3, 1), (25, 25)));
    }

    #[test]
    fn errors_that_the_old_workers_share_are_not_the_reforks() {
        assert!(!fails((1000, 0), (3, 3), (500, 500)));
        assert!(fails((1000, 0), (100, 10), (50, 50)));
    }

    #[test]
    fn a_steady_share_of_errors_raises_no_alarm() {
        let now = Instant::now();
        for seed in 0..300 {
            let (mut probation, mut rng) = (Probation::default(), fastrand::Rng::with_seed(seed));
            let share = [0.001, 0.02, 0.3][seed as usize % 3];
            let mut answer = || Record { answers: 1, errors: (rng.f64() < share).into() };
            (0..5 + 3 * seed).for_each(|_| probation.add(0, answer()));
            probation.begin(1, now);
            for _ in 0..2000 {
                probation.add(1, answer());
                assert_eq!(probation.judge(now), None, "seed {seed}");
            }
        }
    }

    #[test]
    fn a_second_refork_neither_hides_the_errors_of_the_first_nor_its_own() {
        let now = Instant::now();
        for (first, errors) in [((3, 3), 2), ((100_000, 0), 5)] {
            let mut probation = Probation::default();
            probation.add(0, Record { answers: 100, errors: 0 });
            probation.begin(1, now);
            probation.add(1, Record { answers: first.0, errors: first.1 });
            probation.begin(2, now);
            probation.add(2, Record { answers: errors, errors });
            assert!(probation.judge(now).is_some(), "{first:?}");
        }
    }
}
