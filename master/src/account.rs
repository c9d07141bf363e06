//! The user and group that the app runs as.

use std::ffi::CString;

use anyhow::{Context, anyhow};
use nix::unistd::{self, Gid, Group, Uid, User};

use crate::Settings;

#[derive(Debug, Default)]
pub(crate) struct Account {
    pub(crate) user: Option<Uid>,
    pub(crate) group: Option<Gid>,
    /// For the user's other groups. A container's user often has only a number.
    name: Option<CString>,
}

impl Account {
    pub(crate) fn look_up(settings: &Settings) -> anyhow::Result<Self> {
        let mut account = Self::default();
        if let Some(text) = &settings.user {
            let id = text.parse().ok().map(Uid::from_raw);
            let entry = id.map_or_else(|| User::from_name(text), User::from_uid)?;
            let unknown =
                || anyhow!("there is no user {text:?}\nhelp: give --user a name or an id");
            let user = entry.as_ref().map(|entry| entry.uid).or(id).ok_or_else(unknown)?;
            account.user = Some(user);
            // Never root's group, which the process would otherwise keep.
            account.group = Some(entry.as_ref().map_or(user.as_raw().into(), |entry| entry.gid));
            account.name = entry.and_then(|entry| CString::new(entry.name).ok());
        }
        if let Some(text) = &settings.group {
            let unknown =
                || anyhow!("there is no group {text:?}\nhelp: give --group a name or an id");
            account.group = Some(match text.parse() {
                Ok(id) => Gid::from_raw(id),
                Err(_) => Group::from_name(text)?.ok_or_else(unknown)?.gid,
            });
        }
        Ok(account)
    }

    /// Makes this process the account's. That is for good, unless it `keeps_saved_ids`.
    pub(crate) fn assume(&self, keeps_saved_ids: bool) -> anyhow::Result<()> {
        let Some(group) = self.group else { return Ok(()) };
        let switch = || {
            if Uid::effective().is_root() {
                match &self.name {
                    Some(name) => unistd::initgroups(name, group)?,
                    None => unistd::setgroups(&[group])?,
                }
            }
            unistd::setresgid(
                group,
                group,
                if keeps_saved_ids { Gid::effective() } else { group },
            )?;
            if let Some(user) = self.user {
                unistd::setresuid(
                    user,
                    user,
                    if keeps_saved_ids { Uid::effective() } else { user },
                )?;
            }
            // The change hid this process's /proc files, from which its memory is measured.
            nix::sys::prctl::set_dumpable(true)
        };
        switch().context("cannot change to --user and --group\nhelp: start the server as root")
    }
}
