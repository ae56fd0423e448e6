//! One pass that looks at all input, with its repairs and the releases that follow them.

use std::collections::HashSet;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use restage_base::{Error, IgnoreError, OsText};

use super::Daemon;
use super::passes::{News, Passes};
use super::user_task::Task;
use super::visit::Depth;
use crate::{Checker, Deactivation, Options, Outcome, Policy, Report};

impl Daemon {
    /// Makes one pass with all its repairs. With `paths`, only those are checked, and without a
    /// grace time.
    pub async fn check(&self, paths: &[PathBuf], options: Options) -> Result<Report, Error> {
        let mut policy = Policy { retry_after: Duration::ZERO, ..self.policy() };
        let mut passes = Passes::new(self);
        if options.in_place {
            // The operator knows that the OST is lost. The first swap shows whether the MDS does.
            (policy.grace, passes.repairs.limit, passes.repairs.patience) =
                (Duration::ZERO, 1, Duration::MAX);
        }
        let (mut report, mut is_pass_due) = (Report::default(), false);
        if paths.is_empty() {
            // Somebody at a terminal is not cron.
            if options.admits() && !std::io::stderr().is_terminal() {
                self.user_runs.queue().beat(self.is_for_site(), None).ignore_error();
            }
            passes.pass(Depth::All, options, policy).await?;
        } else {
            report = self.check_paths(paths, options).await?;
            let has_repaired =
                report.findings.iter().any(|finding| finding.outcome == Outcome::Repaired);
            is_pass_due = has_repaired && !self.holds.entries().is_empty();
        }
        let (mut at_risk, mut busy, mut repeated, mut last_pass) =
            (Vec::new(), Vec::new(), HashSet::new(), Instant::now());
        loop {
            for news in std::mem::take(&mut passes.news) {
                match news {
                    News::Visit { report: found, jobs_at_risk, awaits_pass } => {
                        is_pass_due |= awaits_pass && options.admits();
                        report.absorb(found);
                        at_risk.extend(jobs_at_risk);
                    }
                    News::Errors(errors) => report.errors.extend(errors),
                    News::Repair(order, mut repaired) => {
                        // Jobs that share an input may have stood in each other's way.
                        if repaired.findings.iter().any(|finding| finding.outcome == Outcome::Busy)
                            && repeated.insert(order.job.clone())
                        {
                            repaired
                                .findings
                                .retain(|finding| finding.outcome == Outcome::Repaired);
                            busy.push(order.clone());
                        }
                        report.supersede(order.job.id().as_str(), repaired);
                        is_pass_due = true;
                    }
                }
            }
            if report.is_swap_blocked {
                // Any look at that file would wait for the swap.
                break;
            } else if passes.repairs.is_stalled() && !busy.is_empty() {
                busy.drain(..).for_each(|order| passes.order(order));
            } else if is_pass_due
                && (passes.repairs.is_stalled() || last_pass.elapsed() > self.settings.interval)
            {
                let result = passes.pass(Depth::Suspects, Options::default(), policy).await;
                report.errors.extend(result.err().map(|error| error.to_string()));
                (is_pass_due, last_pass) = (false, Instant::now());
            } else if passes.is_idle() {
                break;
            } else {
                passes.step().await;
            }
        }
        let mut said = HashSet::new();
        report.errors.retain(|error| said.insert(error.clone()));
        report.deactivation = options.in_place.then(|| Deactivation::after(&report, at_risk));
        Ok(report)
    }

    async fn check_paths(&self, paths: &[PathBuf], options: Options) -> Result<Report, Error> {
        if !options.in_place {
            return Checker::new(&self.user_runs, &self.engine, options).check(paths).await;
        }
        let paths = paths.iter().map(|path| OsText(path.into())).collect();
        Ok(self
            .ask(None, Task::Check { paths, options }, None)
            .await
            .map_err(Error::Failed)?
            .report)
    }
}
