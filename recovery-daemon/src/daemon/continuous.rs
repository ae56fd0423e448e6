//! Pass after pass. Repairs go on beside them, so that a long one delays no hold.

use std::collections::HashSet;
use std::rc::Rc;
use std::time::Instant;

use futures::stream::{FusedStream, FuturesUnordered};
use futures::{Stream, StreamExt};
use restage_base::{IgnoreError, printable};
use restage_lfs_ext::FileKind;

use super::Daemon;
use super::pass::{Pass, RepairOrder};
use crate::{Options, Outcome, Problem};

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
        let (mut daemon, mut successors) = (Rc::new(self), std::pin::pin!(successors.fuse()));
        let (mut passes, mut repairs) = (FuturesUnordered::new(), FuturesUnordered::new());
        let mut queue: Vec<RepairOrder> = Vec::new();
        let _beating = Beating(daemon.clone());
        let (mut said, mut due) = (HashSet::new(), Instant::now());
        loop {
            while repairs.len() < daemon.settings.parallel.get() && !queue.is_empty() {
                let (order, daemon) = (queue.remove(0), daemon.clone());
                if daemon.repairing.borrow_mut().insert(order.job.clone()) {
                    repairs.push(async move { daemon.repair(order).await });
                }
            }
            tokio::select! {
                () = tokio::time::sleep_until(due.into()), if passes.is_empty() => {
                    let (daemon, started) = (daemon.clone(), Instant::now());
                    due = started + daemon.settings.interval;
                    passes.push(async move { (daemon.beat_and_pass().await, started) });
                }
                Some((pass, started)) = passes.next() => {
                    daemon.conclude(&pass, started, &mut said);
                    queue = pass.orders;
                }
                Some((job, report)) = repairs.next() => {
                    daemon.repairing.borrow_mut().remove(&job);
                    queue.retain(|order| order.job != job);
                    let lines = report.findings.iter().map(ToString::to_string).chain(report.errors.iter().cloned());
                    lines.for_each(|line| (daemon.log)(&printable(line)));
                    if report.findings.iter().any(|finding| finding.outcome == Outcome::Repaired) {
                        due = Instant::now();
                    }
                }
                Some(mut successor) = successors.next(), if !successors.is_terminated() => {
                    successor.always_delegates = true;
                    (successor.repairing, successor.metrics) = (daemon.repairing.clone(), daemon.metrics.clone());
                    (daemon, due) = (Rc::new(successor), Instant::now());
                }
            }
        }
    }

    async fn beat_and_pass(&self) -> Pass {
        let beat = self.user_runs.queue().beat(self.is_for_site(), Some(self.settings.interval));
        let mut pass =
            self.pass(Options::default(), &self.policy()).await.unwrap_or_else(|error| {
                let mut failed = Pass::default();
                failed.report.errors.push(error.to_string());
                failed
            });
        pass.report.errors.extend(beat.err().map(|error| error.to_string()));
        pass
    }

    /// Says what is wrong when it first is, and not again every few seconds.
    fn conclude(&self, pass: &Pass, started: Instant, said: &mut HashSet<String>) {
        let mut metrics = self.metrics.borrow_mut();
        metrics.end_pass(
            started.elapsed(),
            self.holds.entries().values().filter(|e| e.memory.is_held).count(),
            pass.report.errors.len(),
        );
        let unwritten = self
            .settings
            .metrics
            .as_ref()
            .and_then(|path| metrics.write(path).err())
            .map(|error| error.to_string());
        let outages = metrics.lost.iter().filter(|(_, osts)| !osts.is_empty());
        let outages = outages.map(|(mount, osts)| {
            format!("{mount} has lost {}", restage_lfs_ext::lustre::OstIndex::list(osts))
        });
        let findings =
            pass.report.findings.iter().filter(|finding| {
                matches!(finding.problem, Problem::Changed | Problem::Unreadable)
            });
        let errors = pass
            .report
            .errors
            .iter()
            .cloned()
            .chain(unwritten)
            .map(|error| format!("error: {error}"));
        let lines: Vec<_> =
            outages.chain(findings.map(ToString::to_string)).chain(errors).collect();
        lines
            .iter()
            .filter(|line| !said.contains(*line))
            .take(100)
            .for_each(|line| (self.log)(&printable(line)));
        *said = lines.into_iter().collect();
    }
}
