//! Pass after pass. Repairs go on beside them, so that a long one delays no hold.

use std::collections::HashSet;
use std::rc::Rc;
use std::time::Instant;

use futures::{Stream, StreamExt};
use restage_base::{IgnoreError, printable};
use restage_lfs_ext::FileKind;
use restage_lfs_ext::lustre::OstIndex;

use super::Daemon;
use super::passes::{News, Passes};
use super::visit::Depth;
use crate::{Options, Outcome, Problem};

/// The log gets at most this many new lines from one pass or visit.
const MOST_LINES: usize = 100;
const MOST_REMEMBERED: usize = 10_000;

/// What has been said, so that it is not said again every few seconds.
#[derive(Default)]
struct Said {
    /// These held in the last pass.
    states: HashSet<String>,
    /// The sweep comes upon these again and again.
    findings: HashSet<String>,
}

/// When the daemon stops, submissions no longer count on it.
struct Beating(Rc<Daemon>);

impl Drop for Beating {
    fn drop(&mut self) {
        self.0.user_runs.queue().stop_beating(self.0.is_for_site());
        if self.0.is_for_site() && FileKind::of(&self.0.promise_path()).is_some() {
            self.0.promise(0).ignore_error();
        }
    }
}

impl Daemon {
    /// Makes pass after pass, until it is dropped. Each daemon from `successors` takes over with
    /// its settings. Holds stay when it stops, and are released by whichever pass next finds the
    /// input whole.
    pub async fn run(mut self, successors: impl Stream<Item = Self>) -> std::convert::Infallible {
        self.always_delegates = true;
        let (mut passes, mut successors) =
            (Passes::new(Rc::new(self)), std::pin::pin!(successors.fuse()));
        let _beating = Beating(passes.daemon.clone());
        let (mut said, mut errors, mut due) = (Said::default(), Vec::new(), Instant::now());
        loop {
            let (daemon, started) = (passes.daemon.clone(), Instant::now());
            let is_due = started >= due;
            if is_due {
                due = started + daemon.settings.interval;
                let beat = daemon
                    .user_runs
                    .queue()
                    .beat(daemon.is_for_site(), Some(daemon.settings.interval));
                errors.extend(beat.err().map(|error| error.to_string()));
                let result =
                    passes.pass(Depth::Sweep(0), Options::default(), daemon.policy()).await;
                errors.extend(result.err().map(|error| error.to_string()));
            }
            for news in passes.news.drain(..) {
                if daemon.tell(news, &mut said, &mut errors) {
                    due = started;
                }
            }
            if is_due {
                errors.extend(passes.complaints().cloned());
                daemon.conclude(std::mem::take(&mut errors), started, &mut said);
            }
            tokio::select! {
                biased;
                Some(mut successor) = successors.next() => {
                    (successor.always_delegates, successor.metrics) = (true, daemon.metrics.clone());
                    passes.change_daemon(Rc::new(successor));
                    due = started;
                }
                () = passes.step() => {}
                () = tokio::time::sleep_until(due.into()) => {}
            }
        }
    }

    /// Logs `news`, and tells whether a job may now be released.
    fn tell(&self, news: News, said: &mut Said, errors: &mut Vec<String>) -> bool {
        let log = |line: String| (self.log)(&printable(line));
        match news {
            News::Errors(more) => errors.extend(more),
            News::Visit { report, .. } => {
                if said.findings.len() > MOST_REMEMBERED {
                    said.findings.clear();
                }
                let odd = report.findings.iter().filter(|finding| {
                    matches!(finding.problem, Problem::Changed | Problem::Unreadable)
                });
                odd.map(ToString::to_string)
                    .filter(|line| said.findings.insert(line.clone()))
                    .take(MOST_LINES)
                    .for_each(log);
            }
            News::Repair(_, report) => {
                report.findings.iter().map(ToString::to_string).chain(report.errors).for_each(log);
                return report.findings.iter().any(|finding| finding.outcome == Outcome::Repaired);
            }
        }
        false
    }

    /// Writes the metrics, and says what is wrong when it first is.
    fn conclude(&self, mut errors: Vec<String>, started: Instant, said: &mut Said) {
        let mut metrics = self.metrics.borrow_mut();
        let held = self.holds.entries().values().filter(|entry| entry.memory.is_held).count();
        metrics.end_pass(started.elapsed(), held, errors.len());
        errors.extend(
            self.settings
                .metrics
                .iter()
                .filter_map(|path| Some(metrics.write(path).err()?.to_string())),
        );
        let outages = metrics.lost.iter().filter(|(_, osts)| !osts.is_empty());
        let outages =
            outages.map(|(mount, osts)| format!("{mount} has lost {}", OstIndex::list(osts)));
        let lines: Vec<_> =
            outages.chain(errors.iter().map(|error| format!("error: {error}"))).collect();
        for line in lines.iter().filter(|line| !said.states.contains(*line)).take(MOST_LINES) {
            (self.log)(&printable(line));
        }
        said.states = lines.into_iter().collect();
    }
}
