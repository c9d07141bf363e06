//! Settings from the environment.

use std::env;
use std::ffi::OsString;

use anyhow::bail;
use clap::Command;

use super::setting::{Given, is_repeatable, look_up};

const PREFIX: &str = "COLDFORK_";
/// Each with its setting, and what goes before its value.
const CUSTOMARY: [(&str, &str, &str); 3] = [
    ("WEB_CONCURRENCY", "workers", ""),
    ("PORT", "bind", ":"),
    ("FORWARDED_ALLOW_IPS", "forwarded-allow-ips", ""),
];

/// `COLDFORK_*`. An empty one is not set, and a repeatable one is a list with commas.
pub(super) fn own(command: &Command) -> anyhow::Result<Vec<Given<'_>>> {
    let mut given = Vec::new();
    for (variable, value) in env::vars_os().filter(|(_, value)| !value.is_empty()) {
        let place = variable.to_string_lossy().into_owned();
        let Some(name) = place.strip_prefix(PREFIX) else { continue };
        match look_up(command, name) {
            Ok(setting) => {
                let values = match value.to_str().filter(|_| is_repeatable(setting)) {
                    Some(list) => list.split(',').map(|item| item.trim().into()).collect(),
                    None => vec![value],
                };
                given.push(Given { setting, values, place });
            }
            Err((nearest, slips)) if slips <= (name.len() / 3).min(2) => {
                let nearest = nearest.to_uppercase().replace('-', "_");
                bail!("{place} is no setting\nhelp: did you mean {PREFIX}{nearest}?");
            }
            // Kubernetes sets COLDFORK_PORT and more, for a service of that name.
            Err(_) => {}
        }
    }
    Ok(given)
}

/// What hosting platforms set for any server.
pub(super) fn customary(command: &Command) -> Vec<Given<'_>> {
    let given = |&(variable, name, prefix): &(&str, &str, &str)| {
        // An empty list of proxies is a value too: it trusts nobody.
        let value = env::var_os(variable).filter(|it| !it.is_empty() || name.ends_with("ips"))?;
        let value: OsString = [prefix.into(), value].into_iter().collect();
        Some(Given {
            setting: look_up(command, name).ok()?,
            values: vec![value],
            place: variable.into(),
        })
    };
    CUSTOMARY.iter().filter_map(given).collect()
}
