//! Settings that are out of range, and settings that are legal but can hardly be meant.

use std::time::Duration;

use anyhow::{anyhow, ensure};
use clap::{Args, Command};
use coldfork_format::doubts;

use super::Settings;

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
const HOUR: Duration = Duration::from_secs(3600);

impl Settings {
    /// Puts each number through its flag's parser, which settings built in code have not met.
    pub(crate) fn check(&self) -> anyhow::Result<()> {
        let limits = &self.limits;
        let numbers = [
            ("workers", self.workers.unwrap_or(1).to_string()),
            ("max-workers", self.max_workers.unwrap_or(1).to_string()),
            ("backlog", self.backlog.to_string()),
            ("socket-mode", format!("{:o}", self.socket_mode)),
            ("max-headers", limits.max_headers.to_string()),
            ("max-connections", limits.max_connections.to_string()),
            ("max-uri-size", limits.max_uri_size.to_string()),
            ("max-header-size", limits.max_header_size.to_string()),
        ];
        let times = self.times().map(|(flag, time, _)| (flag, format!("{}ns", time.as_nanos())));
        let mut command = Self::augment_args(Command::new("")).no_binary_name(true);
        for (flag, value) in numbers.into_iter().chain(times) {
            command.try_get_matches_from_mut([format!("--{flag}={value}")]).map_err(|error| {
                let why =
                    std::error::Error::source(&error).map_or(error.to_string(), |e| e.to_string());
                anyhow!("the setting {} cannot be {value}: {why}", flag.replace('-', "_"))
            })?;
        }
        let (least, most) = (self.worker_count(), self.most_workers());
        ensure!(
            least <= most,
            "--max-workers is {most}, which is below the {least} of --workers or $WEB_CONCURRENCY\n\
             help: --workers is the least, so lower it or raise --max-workers"
        );
        Ok(())
    }

    /// What to warn of at the start, each with its help.
    #[doc(hidden)]
    pub fn warnings(&self) -> Vec<(String, String)> {
        let limits = &self.limits;
        // Each with the least that makes sense, and the unit that was probably left out.
        let sizes = [
            ("max-private-memory", self.max_private_memory, MIB, "MiB"),
            ("max-body-size", limits.max_body_size, KIB + 1, "MiB"),
            ("max-header-size", limits.max_header_size, 513, "KiB"),
            ("max-uri-size", limits.max_uri_size, 65, "KiB"),
        ];
        let sizes = sizes.map(|(flag, size, least, unit)| doubts::size(flag, size, least, unit));
        let times = self.times().map(|(flag, time, most)| doubts::time(flag, time, most));
        sizes
            .into_iter()
            .chain(times)
            .flatten()
            .chain(self.derived.warnings.iter().cloned())
            .collect()
    }

    /// Each time, and the length past which a round number looks like milliseconds.
    fn times(&self) -> [(&'static str, Duration, Duration); 10] {
        [
            ("timeout", self.timeout, 4 * HOUR),
            ("graceful-timeout", self.graceful_timeout, 2 * HOUR),
            ("load-timeout", self.load_timeout, 4 * HOUR),
            ("worker-idle-timeout", self.worker_idle_timeout, 4 * HOUR),
            ("header-timeout", self.limits.header_timeout, HOUR / 4),
            ("body-timeout", self.limits.body_timeout, HOUR),
            ("write-timeout", self.limits.write_timeout, HOUR),
            ("keep-alive", self.limits.keep_alive, HOUR),
            ("max-connection-age", self.limits.max_connection_age, 48 * HOUR),
            ("drain-delay", self.limits.drain_delay, HOUR / 4),
        ]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changed(change: fn(&mut Settings)) -> Settings {
        let mut settings = Settings::default();
        change(&mut settings);
        settings
    }

    #[test]
    fn settings_built_in_code_meet_the_ranges_of_their_flags() {
        Settings::default().check().unwrap();
        let error = |change| changed(change).check().unwrap_err().to_string();
        assert!(
            error(|it| it.workers = Some(0)).contains("workers cannot be 0: 0 is not in 1..=512")
        );
        assert!(error(|it| it.socket_mode = 660).contains("socket_mode"));
        assert!(error(|it| it.limits.max_connections = 0).contains("max_connections"));
        assert!(error(|it| it.limits.max_uri_size = 1 << 20).contains("63KiB"));
        assert!(error(|it| it.limits.body_timeout = Duration::ZERO).contains("body_timeout"));
        assert!(error(|it| it.timeout = Duration::MAX).contains("too large"));
    }

    #[test]
    fn a_missing_or_wrong_unit_gets_a_suggestion() {
        assert_eq!(Settings::default().warnings(), []);
        let help = |change| changed(change).warnings().remove(0).1;
        assert!(help(|it| it.max_private_memory = 256).ends_with("256MiB?"));
        assert!(help(|it| it.max_private_memory = 256 * KIB).ends_with("256MiB?"));
        assert!(help(|it| it.limits.max_body_size = 100).ends_with("100MiB?"));
        assert!(help(|it| it.timeout = Duration::from_secs(30_000)).ends_with("30000ms?"));
        assert!(help(|it| it.timeout = Duration::from_millis(30)).ends_with("30s?"));
        assert_eq!(changed(|it| it.timeout = 24 * HOUR).warnings(), []);
    }
}
