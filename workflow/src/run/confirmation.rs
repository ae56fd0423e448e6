//! Lets a worker's report stand only when the scheduler has since shown the worker's job as running.
//!
//! A script may go on and exit with 0 after the scheduler has ended one of its commands, and the worker
//! may tell of that before its own signal comes. One question covers all reports so far, and no slot
//! waits for the answer.

use std::collections::HashMap;

use futures::future::LocalBoxFuture;
use restage_base::Error;
use restage_scheduler::Verdict;

use super::coordinator::Coordinator;
use crate::task::spec::{Outcome, Report};
use crate::task::verdict::over_limit;

type Verdicts = HashMap<u64, Verdict>;

/// Each report comes with its worker.
#[derive(Default)]
pub(super) struct Unconfirmed<'a> {
    /// These have come since the last question was put.
    waiting: Vec<(u64, Report)>,
    asked: Vec<(u64, Report)>,
    question: Option<LocalBoxFuture<'a, Verdicts>>,
}

impl Unconfirmed<'_> {
    pub(super) fn len(&self) -> usize {
        self.waiting.len() + self.asked.len()
    }

    /// Safe to cancel.
    pub(super) async fn answer(&mut self) -> Verdicts {
        let Some(question) = &mut self.question else { return std::future::pending().await };
        let verdicts = question.await;
        self.question = None;
        verdicts
    }
}

impl Coordinator<'_> {
    /// Takes a report that has come over a worker's line.
    pub(super) fn receive(&mut self, report: Report) -> Result<(), Error> {
        let worker = self.journal.history.out.get(&report.serial).and_then(|out| out.worker);
        match (worker, &report.outcome) {
            (Some(worker), Outcome::Done(_) | Outcome::Failed(_) | Outcome::Interrupted(_))
                if self.settings.scheduler.is_some() =>
            {
                self.unconfirmed.waiting.push((worker, report));
                Ok(())
            }
            _ => self.settle(report),
        }
    }

    pub(super) fn ask_about_workers(&mut self) {
        let Unconfirmed { waiting, asked, question } = &mut self.unconfirmed;
        if question.is_none() && !waiting.is_empty() && self.batch.may_ask() {
            *asked = std::mem::take(waiting);
            *question = Some(self.batch.verdicts(asked.iter().map(|(worker, _)| *worker)));
        }
    }

    pub(super) async fn confirm(&mut self, verdicts: &Verdicts) -> Result<(), Error> {
        for (worker, report) in std::mem::take(&mut self.unconfirmed.asked) {
            match verdicts.get(&worker) {
                Some(Verdict::Running(_)) => self.settle(report)?,
                // It waits for another answer, or ends with its worker.
                _ => self.unconfirmed.waiting.push((worker, report)),
            }
        }
        for (worker, verdict) in verdicts {
            if !matches!(verdict, Verdict::Running(_) | Verdict::Ending) {
                self.expel(*worker).await?;
            }
        }
        Ok(())
    }

    /// Does nothing unless `serial` is one of the pool's workers.
    pub(super) async fn expel(&mut self, serial: u64) -> Result<(), Error> {
        let pool = self.pool.as_mut().filter(|pool| pool.has_worker(serial));
        let news = pool.map(|pool| pool.expel(serial)).unwrap_or_default();
        self.hear(news).await
    }

    /// Gives the tasks of a lost worker whose reports can no longer be confirmed.
    pub(super) fn unconfirmable(&mut self, worker: u64) -> Vec<u64> {
        let Unconfirmed { waiting, asked, .. } = &mut self.unconfirmed;
        let mut serials = Vec::new();
        for reports in [waiting, asked] {
            serials.extend(
                reports.extract_if(.., |(own, _)| *own == worker).map(|(_, report)| report.serial),
            );
        }
        serials
    }

    /// Ends a task whose worker has ended with `verdict`. If the task has had all of that worker's time, it
    /// would fare no better on the next.
    pub(super) fn cut_short(
        &mut self,
        serial: u64,
        verdict: Option<&Verdict>,
    ) -> Result<(), Error> {
        let outcome = match verdict {
            Some(Verdict::Exceeded(limit @ restage_scheduler::Limit::Time))
                if self.long_runners.contains(&serial) =>
            {
                over_limit(*limit)
            }
            _ => Outcome::Interrupted("its worker was lost".into()),
        };
        self.settle(Report { serial, outcome })
    }
}
