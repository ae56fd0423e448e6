//! Lets a submission tell whether anything is running that would release a hold.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use restage_base::IgnoreError;
use restage_lfs_ext::internal::{NOBODY, unique_sibling};
use restage_lfs_ext::stored::{self, Format};
use restage_lfs_ext::{FileKind, FileStat, ProcessId};
use restage_scheduler::Backend;
use serde::{Deserialize, Serialize};

use super::QueueView;
use crate::run::Run;

/// A pass may wait this long for silent OSTs and workers.
const LONGEST_PASS: TimeDelta = TimeDelta::minutes(3);
/// Two checks this far apart are taken for cron's.
const CRON_GAPS: std::ops::RangeInclusive<TimeDelta> =
    TimeDelta::seconds(30)..=TimeDelta::minutes(31);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Beat {
    daemon: Option<ProcessId>,
    last: DateTime<Utc>,
    /// The next pass is expected before this.
    until: DateTime<Utc>,
}

impl Format for Beat {
    const VERSION: u32 = 1;
}

impl Beat {
    fn lives(&self, now: DateTime<Utc>) -> bool {
        now < self.until
            && self.daemon.as_ref().is_none_or(|daemon| daemon.is_running() != Some(false))
    }

    /// One check promises nothing. A second shows how often they come.
    fn of_check(earlier: Option<Self>, now: DateTime<Utc>) -> Self {
        match earlier {
            Some(earlier) if earlier.daemon.is_some() && earlier.lives(now) => earlier,
            Some(Self { daemon: None, last, until }) => match now - last {
                gap if gap < *CRON_GAPS.start() => Self { daemon: None, last, until },
                gap if CRON_GAPS.contains(&gap) => {
                    Self { daemon: None, last: now, until: until.max(now + gap * 5 / 2) }
                }
                _ => Self { daemon: None, last: now, until: now },
            },
            _ => Self { daemon: None, last: now, until: now },
        }
    }
}

impl QueueView<'_> {
    fn beat_path(&self, is_site: bool) -> Option<PathBuf> {
        match is_site {
            true => self.settings.spool.as_ref().map(|spool| spool.join(".keeper.json")),
            false => Some(self.state.join("keeper.json")),
        }
    }

    fn last_beat(&self, is_site: bool) -> Option<Beat> {
        let path = self.beat_path(is_site)?;
        // Anyone can write in the spool.
        let is_genuine = !is_site || matches!(FileStat::of(&path).ok()?.uid, 0 | NOBODY);
        is_genuine.then(|| stored::read(&path).ok()?)?
    }

    /// Records a pass of a daemon that makes one each `interval`, or else of a single check.
    pub fn beat(&self, is_site: bool, interval: Option<Duration>) -> io::Result<()> {
        let (Some(path), now) = (self.beat_path(is_site), Utc::now()) else { return Ok(()) };
        let beat = match interval {
            Some(interval) => {
                let until = now + interval.min(Duration::from_secs(86_400)) * 3 + LONGEST_PASS;
                Beat { daemon: Some(ProcessId::current().clone()), last: now, until }
            }
            None => Beat::of_check(self.last_beat(is_site), now),
        };
        if !is_site {
            stored::create_private_folder(&self.state)?;
        }
        // A rename replaces whatever a user has put there, except for a folder.
        if is_site && FileStat::of(&path).is_ok_and(|status| status.kind == FileKind::Folder) {
            std::fs::rename(&path, unique_sibling(&path))?;
        }
        stored::publish(&path, 0o644, &beat)
    }

    /// Withdraws this daemon's promise of further passes.
    pub fn stop_beating(&self, is_site: bool) {
        if self
            .last_beat(is_site)
            .is_some_and(|beat| beat.daemon.as_ref() == Some(ProcessId::current()))
        {
            self.beat_path(is_site)
                .iter()
                .for_each(|path| std::fs::remove_file(path).ignore_error());
        }
    }

    /// Whether root's daemon, or its cron job, looks after this state folder.
    pub fn has_site_daemon(&self) -> bool {
        self.state.parent() == self.settings.spool.as_deref() && self.is_site_daemon_alive()
    }

    /// Whether the site's daemon has made its last pass in time.
    pub fn is_site_daemon_alive(&self) -> bool {
        self.last_beat(true).is_some_and(|beat| beat.lives(Utc::now()))
    }

    /// Tells by when the site's daemon, or its cron job, has promised another pass.
    #[doc(hidden)]
    pub fn next_site_pass(&self) -> Option<DateTime<Utc>> {
        self.last_beat(true).map(|beat| beat.until)
    }

    /// Whether a daemon or a regular check looks after this user's runs.
    pub fn has_own_daemon(&self) -> bool {
        self.last_beat(false).is_some_and(|beat| beat.lives(Utc::now()))
    }

    /// Whether `run` has input that will wait on a cluster, with nothing to repair it meanwhile.
    #[doc(hidden)]
    pub fn is_unwatched(&self, run: &Run) -> bool {
        let backend = &run.record.scheduler;
        *backend != Backend::Local && run.jobs().stage_in.is_some() && !self.has_daemon_for(backend)
    }

    /// The site's daemon knows only the cluster's jobs.
    pub(crate) fn has_daemon_for(&self, backend: &Backend) -> bool {
        self.has_own_daemon()
            || (*backend != Backend::Local
                && backend.other_cluster().is_none()
                && self.has_site_daemon())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_beat_of_version_1_opens() {
        let beat: Beat =
            stored::decode(include_bytes!("../../../tests/frozen/1/waiting/keeper.json")).unwrap();
        assert!(beat.lives(beat.last) && !beat.lives(beat.until));
    }

    #[test]
    fn only_checks_that_come_regularly_promise_another() {
        let at = |seconds| DateTime::from_timestamp(seconds, 0).unwrap();
        let after = |checks: &[i64]| {
            checks.iter().fold(None, |beat, time| Some(Beat::of_check(beat, at(*time)))).unwrap()
        };
        assert!(
            !after(&[0]).lives(at(1))
                && !after(&[0, 5]).lives(at(6))
                && !after(&[0, 9000]).lives(at(9001))
        );
        assert!(after(&[0, 60, 65]).lives(at(200)) && !after(&[0, 60]).lives(at(211)));
    }
}
