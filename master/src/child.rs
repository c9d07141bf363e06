//! A worker's first steps after the fork, and its last.

use std::io;
use std::os::fd::OwnedFd;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use coldfork_worker::scoreboard::Scoreboard;
use coldfork_worker::{AppError, Identity, Notice, Tls, Worker};
use nix::sys::resource::{UsageWho, getrusage};

use crate::lifecycle::Lifecycle;
use crate::log::Log;
use crate::promotion::{Candidate, Promotion};
use crate::protocol::{Channel, Failure, Report};
use crate::stop_signals::StopSignals;
use crate::{Exit, MasterContext, Settings, sys, title};

/// What Rust exits with after a panic.
const PANICKED: i32 = 101;

/// What a master has from the supervisor, and each worker from the master.
pub(crate) struct Resources {
    pub(crate) generation: u32,
    /// Zero, or the number of the refork that promoted the master.
    pub(crate) refork: u32,
    pub(crate) settings: Settings,
    pub(crate) channel: Arc<Channel>,
    pub(crate) log: Arc<Log>,
    pub(crate) scoreboard: Scoreboard,
    pub(crate) listeners: Vec<OwnedFd>,
    pub(crate) tls: Option<Tls>,
}

/// An app that is ready to be forked, in the process that is to do so.
pub(crate) struct Loaded<A> {
    pub(crate) app: A,
    pub(crate) resources: Resources,
    /// When the work of readying it began.
    pub(crate) began: Instant,
}

/// An app in a process that has just been forked.
pub(crate) struct Forked<A> {
    pub(crate) app: A,
    pub(crate) resources: Resources,
    pub(crate) slot: usize,
    pub(crate) worker: u32,
    pub(crate) took: Duration,
}

/// Returns only if the worker has been promoted. It never unwinds: below this frame lies the
/// master's stack.
pub(crate) fn run<A: Lifecycle>(forked: Forked<A>) -> Loaded<A> {
    let (channel, slot) = (forked.resources.channel.clone(), forked.slot);
    let code = match catch_unwind(AssertUnwindSafe(|| live(forked))) {
        Ok(Ok(Some(promoted))) => return promoted,
        Ok(Ok(None)) => 0,
        Ok(Err(error)) => {
            let _ = channel.send(&Report::WorkerFailed { slot, failure: Failure::of(&*error) });
            1
        }
        Err(_) => PANICKED,
    };
    sys::flush_streams();
    sys::exit_now(code)
}

fn live<A: Lifecycle>(forked: Forked<A>) -> Result<Option<Loaded<A>>, AppError> {
    let Forked { mut app, mut resources, slot, worker, took } = forked;
    let mut identity = Identity::new(worker, resources.generation, reseed()?);
    identity.refork = resources.refork;
    let (stop_signals, stop_fds) = StopSignals::catch()?;
    let serving = new_worker(&mut resources, slot, &identity, stop_fds)?;
    // Only now that it has handlers may the supervisor learn where to send signals.
    resources.channel.send(&Report::Forked { slot, pid: std::process::id() as i32, took })?;
    let candidate = match resources.settings.refork_after.is_on() {
        true => Candidate::enter(&app, slot, &resources.channel)?,
        false => None,
    };
    app.after_fork(&identity)?;

    let mut app = app.serve(serving)?;

    let began = Instant::now();
    if let Some(candidate) = candidate
        && let Some(promotion) = candidate.await_promotion(&mut app)?
    {
        stop_signals.release()?;
        return Ok(Some(Loaded { app, resources: resources.after(promotion), began }));
    }
    let faults_before = page_faults()?;
    app.at_exit();
    match resources.settings.exit {
        Exit::Quick => std::mem::forget(app),
        Exit::Teardown => drop(app),
    }
    let exit_faults = page_faults()? - faults_before;
    resources.channel.send(&Report::Leaving { slot, exit_faults })?;
    // To free them would copy the pages that they lie in.
    std::mem::forget(resources);
    Ok(None)
}

impl Resources {
    fn after(self, Promotion { refork, channel, listeners }: Promotion) -> Self {
        title::set(format_args!("master gen {} refork {refork}", self.generation), &self.settings);
        self.log.speak_as(None);
        Self { refork, channel: Arc::new(channel), listeners, ..self }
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
        access_log,
        drain: Some(drain),
        quit: Some(quit),
        notify: Box::new(move |notice| {
            // This fails only if the supervisor has gone, and then the lifeline ends us.
            let _ = channel.send(&match notice {
                Notice::Serving => Report::Serving { slot },
                Notice::Spent => Report::Spent { slot },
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
