//! One pass of checking and repair.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::StreamExt;
use restage_lfs_ext::{Claim, printable};
use restage_planner::{Error, InputKind, Site};
use restage_transfer::{Engine, blocking};

use crate::finding::{Finding, Outcome, Problem, Report};
use crate::inspect::{Condition, Damage, Inspection};
use crate::repair::Repair;
use crate::targets::{Target, Targets};

const FILES_AT_ONCE: usize = 16;

#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Options {
    /// Read the content too.
    pub verify: bool,
    /// Only report.
    pub dry_run: bool,
}

pub struct Checker<'a> {
    site: &'a Site,
    engine: &'a Engine,
    options: Options,
}

impl<'a> Checker<'a> {
    pub fn new(site: &'a Site, engine: &'a Engine, options: Options) -> Self {
        Self { site, engine, options }
    }

    /// Over `paths`, or else the inputs of all waiting runs.
    pub async fn check(&self, paths: &[PathBuf]) -> Result<Report, Error> {
        let Targets { by_path, errors } = match paths {
            [] => Targets::of_waiting_runs(self.site).await?,
            paths => Targets::of_paths(paths, self.site, self.engine.hints()).await?,
        };
        let is_file = |target: &Target| matches!(target.expected, None | Some(InputKind::File(_)));
        let (files, others): (Vec<_>, Vec<_>) = by_path.into_values().partition(is_file);
        let mut report = Report { files_checked: files.len() as u64, findings: Vec::new(), errors };
        // Folders come first and one by one, so that each gets its own mode.
        for (targets, at_once) in [(others, 1), (files, FILES_AT_ONCE)] {
            let findings = futures::stream::iter(targets)
                .map(|target| self.treat(Arc::new(target)))
                .buffered(at_once);
            report
                .findings
                .extend(findings.filter_map(std::future::ready).collect::<Vec<_>>().await);
        }
        Ok(report)
    }

    async fn inspect(&self, target: &Arc<Target>) -> io::Result<Condition> {
        let inspection =
            Inspection { verify: self.options.verify, may_write: !self.options.dry_run };
        let (target, store) = (target.clone(), self.engine.hints().clone());
        blocking(move || inspection.of(&target, &store)).await
    }

    async fn treat(&self, target: Arc<Target>) -> Option<Finding> {
        let finding = |problem, reason: Option<String>| Finding {
            path: printable(&target.path),
            jobs: target.jobs.clone(),
            problem,
            outcome: Outcome::Left,
            reason,
            size: 0,
            ranges: Vec::new(),
            bytes_fetched: 0,
            bytes_saved: 0,
            source: None,
        };
        Some(match self.inspect(&target).await {
            Ok(Condition::Whole) => return None,
            Ok(Condition::Unprotected(_)) if !target.is_named && target.jobs.is_empty() => {
                return None;
            }
            Ok(Condition::Unprotected(reason)) => {
                finding(Problem::Unprotected, Some(reason.into()))
            }
            Ok(Condition::Changed) => finding(Problem::Changed, None),
            Err(error) => finding(Problem::Unreadable, Some(error.to_string())),
            Ok(Condition::Absent) if self.options.dry_run => finding(Problem::Missing, None),
            Ok(Condition::Absent) => {
                ended(finding(Problem::Missing, None), recreate(&target).map_err(|e| e.to_string()))
            }
            Ok(Condition::Damaged(damage)) => {
                let problem =
                    if damage.remains.is_some() { Problem::Damaged } else { Problem::Missing };
                let finding = Finding {
                    size: damage.arrival.size,
                    ranges: damage.ranges.clone(),
                    ..finding(problem, None)
                };
                if self.options.dry_run {
                    finding
                } else {
                    self.repair(&target, damage.into(), finding).await?
                }
            }
        })
    }

    /// `None` if another process has just done it.
    async fn repair(
        &self,
        target: &Target,
        damage: Arc<Damage>,
        finding: Finding,
    ) -> Option<Finding> {
        let claim = match make_parent(&target.path).and_then(|()| Claim::try_take(&target.path)) {
            Ok(Some(claim)) => claim,
            Ok(None) => return Some(Finding { outcome: Outcome::Busy, ..finding }),
            Err(error) => {
                return Some(ended(finding, Err(format!("cannot write in its folder: {error}"))));
            }
        };
        let inode = restage_lfs_ext::Status::of(&target.path).ok().map(|status| status.inode);
        if inode != damage.remains.as_ref().map(|(_, status)| status.inode) {
            return None;
        }
        let mut repair = Repair {
            engine: self.engine,
            path: &target.path,
            mode: target.mode,
            damage,
            bytes_fetched: 0,
            source: None,
        };
        let result = repair.run(claim).await;
        let bytes_saved =
            if result.is_ok() { finding.size.saturating_sub(repair.bytes_fetched) } else { 0 };
        let source = repair.source.filter(|_| result.is_ok());
        Some(ended(
            Finding { bytes_fetched: repair.bytes_fetched, bytes_saved, source, ..finding },
            result,
        ))
    }
}

fn ended(finding: Finding, result: Result<(), String>) -> Finding {
    Finding {
        outcome: if result.is_ok() { Outcome::Repaired } else { Outcome::Failed },
        reason: result.err(),
        ..finding
    }
}

fn make_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)
}

fn recreate(target: &Target) -> io::Result<()> {
    make_parent(&target.path)?;
    let created = match &target.expected {
        Some(InputKind::Link { target: to }) => std::os::unix::fs::symlink(&to.0, &target.path),
        _ => DirBuilder::new().mode(target.mode.unwrap_or(0o777) | 0o700).create(&target.path),
    };
    created.or_else(
        |error| if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) },
    )
}
