//! A worker's first steps after the fork, and its last.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use coldfork_worker::scoreboard::Scoreboard;
use coldfork_worker::{AccessLog, AppError, Identity, Notice, Tls, Worker};
use nix::sys::resource::{UsageWho, getrusage};
use signal_hook::consts::{SIGINT, SIGQUIT, SIGTERM};

use crate::lifecycle::Lifecycle;
use crate::log::Log;
use crate::protocol::{Channel, Failure, Report};
use crate::{Exit, MasterContext, Settings, sys, title};

/// What Rust exits with after a panic.
const PANICKED: i32 = 101;

/// What a master has from the supervisor, and each worker from the master.
pub(crate) struct Resources {
    pub(crate) generation: u32,
    pub(crate) settings: Settings,
    pub(crate) channel: Arc<Channel>,
    pub(crate) log: Arc<Log>,
    pub(crate) scoreboard: Scoreboard,
    pub(crate) listeners: Vec<OwnedFd>,
    pub(crate) tls: Option<Tls>,
}

/// Never returns, and never unwinds: below this frame lies the master's stack.
pub(crate) fn run<A: Lifecycle>(
    app: A,
    resources: Resources,
    slot: usize,
    worker: u32,
    fork_took: Duration,
) -> ! {
    let channel = resources.channel.clone();
    let life = AssertUnwindSafe(|| live(app, resources, slot, worker, fork_took));
    let code = match catch_unwind(life) {
        Ok(Ok(())) => 0,
        Ok(Err(error)) => {
            let _ = channel.send(&Report::WorkerFailed { slot, failure: Failure::of(&*error) });
            1
        }
        Err(_) => PANICKED,
    };
    sys::flush_streams();
    sys::exit_now(code)
}

fn live<A: Lifecycle>(
    mut app: A,
    resources: Resources,
    slot: usize,
    worker: u32,
    fork_took: Duration,
) -> Result<(), AppError> {
    let (channel, exit) = (resources.channel.clone(), resources.settings.exit);
    let identity = Identity::new(worker, resources.generation, reseed()?);
    let serving = new_worker(resources, slot, &identity)?;
    // Only now that it has handlers may the supervisor learn where to send signals.
    channel.send(&Report::Forked { slot, pid: std::process::id() as i32, took: fork_took })?;
    app.after_fork(&identity)?;

    let mut app = app.serve(serving)?;

    let faults_before = page_faults()?;
    app.at_exit();
    match exit {
        Exit::Quick => std::mem::forget(app),
        Exit::Teardown => drop(app),
    }
    Ok(channel.send(&Report::Leaving { slot, exit_faults: page_faults()? - faults_before })?)
}

fn new_worker(resources: Resources, slot: usize, identity: &Identity) -> io::Result<Worker> {
    let Resources { settings, channel, log, scoreboard, listeners, tls, .. } = resources;
    nix::sys::prctl::set_name(c"coldfork worker")?;
    title::set(format_args!("worker {} gen {}", identity.worker, identity.generation), &settings);
    log.speak_as(identity);
    let jitter = fastrand::u64(0..=settings.max_requests_jitter);
    let access_log = (settings.access_logfile.is_some() && !MasterContext::host_logs_requests())
        .then(|| AccessLog::new(settings.log_format, move |lines| log.send_access(lines)));
    Ok(Worker {
        listeners,
        tls,
        limits: settings.limits,
        scoreboard,
        slot,
        request_quota: (settings.max_requests > 0)
            .then(|| settings.max_requests.saturating_add(jitter)),
        access_log,
        drain: Some(readable_on(&[SIGTERM])?),
        quit: Some(readable_on(&[SIGINT, SIGQUIT])?),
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

/// tokio's signals pass through one pipe per program. If the app used tokio while it loaded, all
/// workers would share that pipe, and take each other's wake-ups.
fn readable_on(signals: &[i32]) -> io::Result<OwnedFd> {
    let (reader, writer) = UnixStream::pair()?;
    for &signal in signals {
        signal_hook::low_level::pipe::register(signal, writer.try_clone()?)?;
    }
    Ok(reader.into())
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
