//! The life of a Rust [`App`], in its master and its workers.

use std::panic::{AssertUnwindSafe, catch_unwind};

use coldfork_worker::{App, AppError};

use crate::child::Child;
use crate::leftovers::{self, Descriptors};
use crate::master::{Duty, Forked, Master};
use crate::promotion::{self, Promotion};
use crate::{Exit, sys};

/// What Rust exits with after a panic.
const PANICKED: i32 = 101;

pub(crate) fn run<A: App>(mut master: Master, load: impl FnOnce() -> Result<A, AppError>) -> ! {
    let mut app = load().unwrap_or_else(|error| master.fail(&*error));
    if !app.can_refork() {
        promotion::rule_out_reforks("the app has not opted in, as App::can_refork would");
    }
    // Each further turn is taken by a worker of the last one, which has been promoted.
    loop {
        let child = fork_workers(master, &mut app);
        // A worker never unwinds: below this frame lies the master's stack.
        (master, app) = catch_unwind(AssertUnwindSafe(|| work(child, app))).unwrap_or_else(|_| {
            sys::flush_streams();
            sys::exit_now(PANICKED)
        });
    }
}

/// Returns in each new worker.
fn fork_workers(mut master: Master, app: &mut impl App) -> Child {
    master.announce(&app.heap_pages(), None);
    let mut known_threads = Vec::new();
    loop {
        let vacancy = match master.next_duty() {
            Duty::Fork(vacancy) => vacancy,
            Duty::Leave { .. } => master.leave(),
            Duty::WorkerExited(_) | Duty::PredecessorLeft => continue,
        };
        if let Err(error) = app.before_fork() {
            master.decline(vacancy, &*error);
            continue;
        }
        master = match master.fork(vacancy) {
            Forked::Worker(child) => return child,
            Forked::Master(master, _) => master,
        };
        // Only now, as some libraries stop their threads in a fork handler. OpenBLAS does.
        warn_of_threads(&mut known_threads);
        app.after_fork_in_master();
    }
}

fn warn_of_threads(known: &mut Vec<String>) {
    let names = leftovers::other_threads();
    if !names.is_empty() && names != *known {
        tracing::warn!(
            threads = names.join(", "),
            help = "start them after the fork",
            "the master has other threads: workers will lack them, and any lock they hold stays locked"
        );
    }
    *known = names;
}

/// Returns only if the worker has been promoted.
fn work<A: App>(mut child: Child, app: A) -> (Master, A) {
    let (mut app, inherited) = serve(&mut child, app).unwrap_or_else(|error| child.fail(&*error));
    if let Some(inherited) = inherited
        && let Some(promotion) = child.await_promotion()
    {
        match prepare_for_forks(&mut app, &inherited, &promotion) {
            Ok(()) => return (Master::promoted(child, promotion), app),
            Err(error) => child.refuse(promotion, &*error),
        }
    }
    child.leave(|exit| {
        app.at_exit();
        match exit {
            Exit::Quick => std::mem::forget(app),
            Exit::Teardown => drop(app),
        }
    })
}

/// If the worker may be promoted, also returns what it had before the app opened anything.
fn serve<A: App>(child: &mut Child, mut app: A) -> Result<(A, Option<Descriptors>), AppError> {
    let inherited = child.is_candidate().then(Descriptors::open_now).transpose()?;
    app.after_fork(child.identity())?;
    Ok((child.take_worker().serve(app)?, inherited))
}

fn prepare_for_forks(
    app: &mut impl App,
    inherited: &Descriptors,
    promotion: &Promotion,
) -> Result<(), AppError> {
    app.before_refork()?;
    promotion::check_not_ruled_out()?;
    let mut left = leftovers::lasting_threads();
    left.extend(inherited.unshareable_since(&promotion.descriptors())?);
    if !left.is_empty() {
        let help = "end or close each in App::before_refork";
        return Err(format!("a fork cannot carry {}\nhelp: {help}", left.join("; ")).into());
    }
    app.freeze_again()
}
