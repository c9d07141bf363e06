//! A worker's first steps after the fork, and its last.

use std::error::Error;
use std::io;
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use coldfork_worker::{Identity, Notice, Worker};
use nix::sys::resource::{UsageWho, getrusage};

use crate::promotion::{self, Promotion};
use crate::protocol::{Channel, Claim, Failure, Report};
use crate::resources::Resources;
use crate::stats::ForkPoint;
use crate::stop_signals::StopSignals;
use crate::{Exit, MasterContext, sys, title};

/// This process, as a worker. It serves, and then leaves or is promoted. A failure of its own is
/// reported to the supervisor, and ends it.
pub struct Child {
    resources: Resources,
    slot: usize,
    identity: Identity,
    stop_signals: StopSignals,
    worker: Option<Worker>,
    is_candidate: bool,
}

fn fail(channel: &Channel, slot: usize, error: &(dyn Error + 'static)) -> ! {
    let _ = channel.send(&Report::WorkerFailed { slot, failure: Failure::of(error) });
    sys::flush_streams();
    sys::exit_now(1)
}

impl Child {
    /// The fork that made this process `took` so long.
    pub(crate) fn enter(resources: Resources, slot: usize, worker: u32, took: Duration) -> Self {
        let channel = resources.channel.clone();
        Self::new(resources, slot, worker, took).unwrap_or_else(|it| fail(&channel, slot, &it))
    }

    fn new(mut resources: Resources, slot: usize, number: u32, took: Duration) -> io::Result<Self> {
        let mut identity = Identity::new(number, resources.generation, reseed()?);
        identity.refork = resources.refork;
        let (stop_signals, stop_fds) = StopSignals::catch()?;
        let worker = Some(new_worker(&mut resources, slot, &identity, stop_fds)?);
        // Only now that it has handlers may the supervisor learn where to send signals.
        resources.channel.send(&Report::Forked { slot, pid: std::process::id() as i32, took })?;
        let is_candidate =
            resources.settings.refork_after.is_on() && promotion::stand(slot, &resources.channel)?;
        Ok(Self { resources, slot, identity, stop_signals, worker, is_candidate })
    }

    /// Which worker it is.
    pub fn identity(&self) -> &Identity {
        &self.identity
    }

    /// Whether the supervisor may choose it for a refork.
    pub fn is_candidate(&self) -> bool {
        self.is_candidate
    }

    /// What accepts and serves, on any thread. It can be taken once.
    pub fn take_worker(&mut self) -> Worker {
        self.worker.take().expect("a worker serves once")
    }

    /// Ends this worker, with `error` for the supervisor's log.
    pub fn fail(&self, error: &(dyn Error + 'static)) -> ! {
        fail(&self.resources.channel, self.slot, error)
    }

    /// Says where sharing has ended, once this worker has done the rest of the load.
    pub fn report_fork_point(&self, fork_point: ForkPoint) {
        self.send(&Report::ForkPoint(fork_point));
    }

    /// Call it before the worker serves.
    pub fn report_claim(&self, claim: Claim) {
        self.send(&Report::Claim { slot: self.slot, claim });
    }

    /// Tells the supervisor that the worker has drained. `None` means that it is not the chosen
    /// one, and is to leave.
    pub fn await_promotion(&self) -> Option<Promotion> {
        let wait = || Promotion::wait(self.slot, &self.resources.channel);
        let promotion = self.is_candidate.then(wait)?.unwrap_or_else(|error| self.fail(&error))?;
        match promotion::check_not_ruled_out() {
            Ok(()) => return Some(promotion),
            Err(error) => self.refuse(promotion, &*error),
        }
        None
    }

    /// Whether this drained worker is in no hurry to leave.
    pub fn lingers(&self) -> bool {
        self.resources.scoreboard.slot(self.slot).may_linger()
    }

    /// Shows that this worker is alive, once it has drained and nothing else does.
    pub fn beat(&self) {
        self.resources.scoreboard.slot(self.slot).beat(std::time::Duration::ZERO);
    }

    /// Declines to become a master, because of `error`. The worker is then to leave.
    pub fn refuse(&self, _: Promotion, error: &(dyn Error + 'static)) {
        self.send(&Report::Refused { slot: self.slot, failure: Failure::of(error) });
    }

    /// Gives up what it has as a worker, and returns what a master has, and since when.
    pub(crate) fn into_resources(self, promotion: Promotion) -> (Resources, Instant) {
        let Promotion { refork, channel, listeners, began } = promotion;
        let Self { resources, slot, stop_signals, .. } = self;
        stop_signals.release().unwrap_or_else(|error| fail(&resources.channel, slot, &error));
        let Resources { generation, settings, log, .. } = &resources;
        title::set(format_args!("master gen {generation} refork {refork}"), settings);
        log.speak_as(None);
        (Resources { refork, channel: channel.into(), listeners, ..resources }, began)
    }

    /// Lets the app `finish`, and exits. Nothing else is freed, as that would copy its pages.
    pub fn leave(&self, finish: impl FnOnce(Exit)) -> ! {
        let page_faults = || page_faults().unwrap_or_else(|error| self.fail(&error));
        let faults_before = page_faults();
        finish(self.resources.settings.exit);
        self.send(&Report::Leaving { slot: self.slot, exit_faults: page_faults() - faults_before });
        sys::flush_streams();
        sys::exit_now(0)
    }

    fn send(&self, report: &Report) {
        self.resources.channel.send(report).unwrap_or_else(|error| self.fail(&error));
    }
}

/// The listeners pass to the worker, so that they close as it drains.
fn new_worker(
    resources: &mut Resources,
    slot: usize,
    identity: &Identity,
    [drain, quit]: [OwnedFd; 2],
) -> io::Result<Worker> {
    let listeners = std::mem::take(&mut resources.listeners);
    let Resources { settings, scoreboard, .. } = &*resources;
    let (channel, log) = (resources.channel.clone(), resources.log.clone());
    nix::sys::prctl::set_name(c"coldfork worker")?;
    title::set(format_args!("worker {} gen {}", identity.worker, identity.generation), settings);
    log.speak_as(Some(*identity));
    let jitter = fastrand::u64(0..=settings.max_requests_jitter);
    let access_log = MasterContext::access_log(settings, log);
    Ok(Worker {
        listeners,
        tls: resources.tls.clone(),
        limits: settings.limits.clone(),
        http: settings.http.clone(),
        scoreboard: *scoreboard,
        slot,
        request_quota: (settings.max_requests > 0)
            .then(|| settings.max_requests.saturating_add(jitter)),
        is_on_demand: settings.max_workers.is_some(),
        access_log,
        drain: Some(drain),
        quit: Some(quit),
        notify: Box::new(move |notice| {
            // This fails only if the supervisor has gone, and then the lifeline ends us.
            let _ = channel.send(&match notice {
                Notice::Serving => Report::Serving { slot },
                Notice::Spent => Report::Spent { slot },
                Notice::Idle => return sys::trim_malloc(),
                Notice::Waiting => Report::Waiting,
                Notice::Draining => Report::Draining { slot },
            });
        }),
    })
}

/// Reseeds the generators that coldfork knows of, and returns a seed for the app's own.
fn reseed() -> io::Result<u64> {
    fastrand::seed(getrandom::u64()?);
    sys::reseed_libc(getrandom::u64()?);
    Ok(getrandom::u64()?)
}

fn page_faults() -> io::Result<u64> {
    let usage = getrusage(UsageWho::RUSAGE_SELF)?;
    Ok((usage.minor_page_faults() + usage.major_page_faults()) as u64)
}
