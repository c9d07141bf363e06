//! Putting a generation's settings into effect: its sockets, and the server's logs and files.

use std::os::fd::AsFd;

use tracing::{error, info, warn};

use super::{Input, LoadWatch, Supervisor};
use crate::account::Account;
use crate::file_watch::FileWatch;
use crate::pid_file::PidFile;
use crate::protocol::Order;
use crate::supervision::Event;
use crate::{Settings, admin, daemon, log, sockets, title};

impl Supervisor {
    /// Gives a new master what its settings ask for.
    pub(super) fn configure(&mut self, generation: u32, settings: &Settings) -> anyhow::Result<()> {
        settings.check()?;
        Account::look_up(settings)?;
        log::Files::check(settings)?;
        if self.roster.lock().current.is_none() {
            self.adopt_first(settings)?;
        }
        let inputs = self.inputs.clone();
        FileWatch::update(&mut self.file_watch, settings, move |path| {
            info!(file = %path.display(), "a file has changed");
            let _ = inputs.send(Input::Event(Event::Reload));
        })?;
        let open = self.generations.values().flat_map(|held| held.listeners.clone()).collect();
        let Some(held) = self.generations.get_mut(&generation).filter(|held| !held.is_retired)
        else {
            return Ok(());
        };
        held.listeners = sockets::listeners(settings, open)?;
        if settings.max_workers.is_some() {
            let watch = match &mut self.load_watch {
                Some(watch) => watch,
                none => none.insert(LoadWatch::start(self.inputs.clone())?),
            };
            watch.watch(&held.listeners)?;
        }
        let listeners = held.listeners.iter().map(|listener| listener.socket.as_fd());
        let fds = [self.log.as_fd(), self.scoreboard_file.as_fd(), self.notes_file.as_fd()];
        let fds = fds.into_iter().chain(listeners);
        held.channel.send_with(&Order::Load { generation }, &fds.collect::<Vec<_>>())?;
        self.roster.lock().configured(generation, settings);
        Ok(())
    }

    /// The first master may know more than the supervisor, which runs no Python settings file.
    fn adopt_first(&mut self, settings: &Settings) -> anyhow::Result<()> {
        if settings.daemon && !self.launcher.is_waiting() {
            daemon::become_launcher(&self.program, settings)?;
        }
        self.settings = settings.clone();
        self.log.restyle(settings);
        self.log_files.reopen(settings)?;
        if self.pid_file.is_none() {
            self.pid_file = settings.pid.as_deref().map(PidFile::create).transpose()?;
        }
        if self.admin.is_none() && settings.admin.is_some() {
            self.admin = admin::start(settings, self.roster.clone())?;
            self.roster.lock().is_probing = true;
        }
        title::set("supervisor", settings);
        Ok(())
    }

    pub(super) fn make_current(&mut self, generation: u32, workers: u32) {
        let settings = self.roster.lock().make_current(generation);
        if let Some(settings) = settings {
            let (admin, pid) = (self.settings.admin.clone(), self.settings.pid.clone());
            if (&admin, &pid) != (&settings.admin, &settings.pid) {
                warn!("--admin and --pid change only with a restart");
            }
            self.settings = Settings { admin, pid, ..settings };
        }
        self.log.restyle(&self.settings);
        self.reopen_logs();
        info!(generation, workers, "ready");
        self.launcher.tell(Ok(()));
        self.systemd.ready(&format!("generation {generation} serves"));
    }

    pub(super) fn reopen_logs(&self) -> bool {
        let outcome = self.log_files.reopen(&self.settings);
        outcome
            .inspect_err(|error| error!(cause = format!("{error:#}"), "cannot reopen the logs"))
            .is_ok()
    }
}
