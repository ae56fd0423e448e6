//! Checks a set of files, and repairs those that need it.

use std::collections::{HashMap, HashSet};
use std::ffi::OsString;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::StreamExt;
use restage_base::{ByteRange, Error, IgnoreError, Size, blocking, printable};
use restage_lfs_ext::internal::has_writer;
use restage_lfs_ext::{FileStat, LockFile};
use restage_planner::{Event, EventKind, InputKind, Run, UserRuns, Watched};
use restage_transfer::{Engine, Operand, Purpose, Transfer};
use serde::{Deserialize, Serialize};

use super::archives::{Archives, Member};
use super::finding::{Finding, Outcome, Problem, Report};
use super::inspect::{Damage, Inspection, Verdict};
use super::links;
use super::repair::{Failure, Repair, Swaps};
use super::replacement::temp_name_for;
use super::targets::{Target, Targets};

const FILES_AT_ONCE: usize = 16;
/// A look at size and time is too short to be worth a trip to another thread.
const LOOKS_AT_ONCE: usize = 256;
/// Each further OST that is lost during a repair starts it over.
const MOST_STARTS: usize = 8;

/// A file is known by its device and its inode.
type Inode = (u64, u64);
/// A target has this problem. Its file is given if that has several names.
type Found = (Target, Finding, Option<Inode>);

/// How thorough a check is, and what it may change.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Options {
    /// Read the content too.
    pub verify: bool,
    /// Problems are only reported.
    pub dry_run: bool,
    /// Overwrite the owner's changes.
    pub force: bool,
    /// Swap layouts instead of renaming, so that a file that has lost an OST stays the same file. That
    /// blocks, and cannot be interrupted, unless the MDS has deactivated the OST.
    #[doc(hidden)]
    pub in_place: bool,
}

/// Checks and repairs files, with their owner's ids.
pub struct Checker<'a> {
    user_runs: &'a UserRuns,
    engine: &'a Engine,
    options: Options,
    swaps: Swaps,
}

impl<'a> Checker<'a> {
    /// Makes a checker that fetches with `engine`.
    pub fn new(user_runs: &'a UserRuns, engine: &'a Engine, options: Options) -> Self {
        Self { user_runs, engine, options, swaps: Swaps::default() }
    }

    /// Gives what lies at and below `paths`, at once and without touching any job.
    pub async fn check(&self, paths: &[PathBuf]) -> Result<Report, Error> {
        // Paths can be checked without a scheduler.
        let watched = self.user_runs.queue().waiting_runs(None).await.unwrap_or_default().watched;
        let report = self
            .check_files(
                Targets::of_paths(paths, &watched, self.user_runs, self.engine.hints())?,
                !self.options.dry_run,
            )
            .await;
        for watched in &watched {
            note(
                &watched.run,
                watched.facts.runs,
                report
                    .findings
                    .iter()
                    .filter(|finding| finding.jobs.contains(&watched.job.to_string())),
            );
        }
        note_replacements(&watched, &report);
        Ok(report)
    }

    /// Checks and repairs one run's input. For a job that `runs`, it repairs only what has lost an
    /// OST. `suspects` are read too.
    pub async fn repair_run(&self, run: &Run, runs: bool, suspects: &[String]) -> Report {
        let mut targets = Targets::default();
        targets.add_run(run, &run.label(), runs);
        for target in targets.all_mut() {
            (target.may_have_litter, target.is_suspect) =
                (true, suspects.contains(&printable(&target.path)));
        }
        let report = self.check_files(targets, true).await;
        note(run, runs, report.findings.iter());
        if report.findings.iter().any(is_renamed) {
            let mut others =
                self.user_runs.queue().waiting_runs(None).await.unwrap_or_default().watched;
            others.retain(|other| other.run.id() != run.id());
            note_replacements(&others, &report);
        }
        report
    }

    /// Tells how much a repair of the run's input would fetch, as far as sizes and layouts show.
    pub(crate) async fn bytes_lost(&self, run: &Run, runs: bool) -> u64 {
        let mut targets = Targets::default();
        targets.add_run(run, &run.label(), runs);
        let (found, archives) =
            self.look_at(targets.by_path.into_values().flatten().collect()).await;
        let lost: u64 = found.iter().map(|(_, finding, _)| ByteRange::total(&finding.ranges)).sum();
        lost.max(archives.size(self.engine).await)
    }

    fn inspection(&self) -> Inspection {
        let Options { verify, dry_run, force, .. } = self.options;
        Inspection {
            store: self.engine.hints().clone(),
            state: self.user_runs.state_folder().into(),
            verify,
            force,
            may_write: !dry_run,
            is_for_repair: false,
        }
    }

    /// Gives the targets that have a problem, and the archives that their repair would read.
    async fn look_at(&self, all: Vec<Target>) -> (Vec<Found>, Archives) {
        let size = if self.options.verify { 1 } else { LOOKS_AT_ONCE };
        let mut all = all.into_iter();
        let batches = std::iter::from_fn(|| {
            Some(all.by_ref().take(size).collect::<Vec<_>>()).filter(|batch| !batch.is_empty())
        });
        let look = |batch: Vec<Target>| {
            let inspection = self.inspection();
            blocking(move || {
                batch.into_iter().filter_map(|target| look(target, &inspection)).collect::<Vec<_>>()
            })
        };
        let found = futures::stream::iter(batches).map(look).buffered(FILES_AT_ONCE).concat().await;
        let mut archives = Archives::default();
        let note = |(found, member): (Found, Option<Member>)| {
            if let Some(member) = member.filter(|_| found.1.is_repairable) {
                archives.add(&found.0.path, member);
            }
            found
        };
        (found.into_iter().map(note).collect(), archives)
    }

    pub(crate) async fn check_files(&self, targets: Targets, repairs: bool) -> Report {
        let all: Vec<_> = targets.by_path.into_values().flatten().collect();
        let files_checked = all.iter().filter(|target| target.is_file()).count() as u64;
        let (found, archives) = self.look_at(all).await;
        let mut report = Report { files_checked, errors: targets.errors, ..Report::default() };
        if !repairs {
            report.findings = found.into_iter().map(|(_, finding, _)| finding).collect();
            return report;
        }
        let mut names: HashMap<_, Vec<PathBuf>> = HashMap::new();
        found.iter().for_each(|(target, _, inode)| {
            inode
                .iter()
                .for_each(|inode| names.entry(*inode).or_default().push(target.path.clone()))
        });
        // Folders come first and one by one, so that each gets its own mode. The further names of
        // a file come last, when its first has mended them.
        let mut seen = HashSet::new();
        let mut rounds = [Vec::new(), Vec::new(), Vec::new()];
        for (target, finding, inode) in found {
            let round = if !target.is_file() {
                0
            } else {
                1 + usize::from(inode.is_some_and(|inode| !seen.insert(inode)))
            };
            rounds[round].push((target, finding, inode.map_or(&[][..], |inode| &names[&inode])));
        }
        for (round, at_once) in rounds.into_iter().zip([1, FILES_AT_ONCE, 1]) {
            let mended = futures::stream::iter(round).map(|(target, finding, names)| {
                self.repair_file(Arc::new(target), finding, names, &archives)
            });
            report.findings.extend(
                mended.buffered(at_once).filter_map(std::future::ready).collect::<Vec<_>>().await,
            );
        }
        report.is_swap_blocked = self.swaps.is_blocked();
        report
    }

    /// Gives `None` if there turns out to be nothing to do.
    async fn repair_file(
        &self,
        target: Arc<Target>,
        mut finding: Finding,
        names: &[PathBuf],
        archives: &Archives,
    ) -> Option<Finding> {
        if !finding.is_repairable {
            return Some(finding);
        }
        for starts_left in (0..MOST_STARTS).rev() {
            let lock_file =
                match make_parent(&target.path).and_then(|()| LockFile::try_take(&target.path)) {
                    Ok(Some(lock_file)) => lock_file,
                    Ok(None) => return Some(Finding { outcome: Outcome::Busy, ..finding }),
                    Err(error) => {
                        return Some(
                            finding.ended(Err(format!("cannot write in its folder: {error}"))),
                        );
                    }
                };
            // Again, now that nobody else is at it.
            let (inspection, again) =
                (Inspection { is_for_repair: true, ..self.inspection() }, target.clone());
            let verdict = blocking(move || inspection.of(&again)).await;
            if let Err(error) = &verdict
                && error.kind() == io::ErrorKind::ResourceBusy
            {
                return Some(finding.ended(Err(error.to_string())));
            }
            finding =
                Finding { bytes_fetched: finding.bytes_fetched, ..Finding::of(&target, &verdict)? };
            let result = match verdict {
                Ok(Verdict::Damaged(damage)) => {
                    self.repair(&target, damage.into(), lock_file, names, archives, &mut finding)
                        .await
                }
                Ok(Verdict::Absent) => {
                    recreate(&target).map_err(|error| Failure::Final(error.to_string()))
                }
                Ok(Verdict::Replace(sources)) => {
                    drop(lock_file);
                    self.replace(&target.path, sources, &mut finding).await.map_err(Failure::Final)
                }
                _ => return Some(finding),
            };
            match result {
                Err(Failure::Outage(_)) if starts_left > 0 => {}
                Err(Failure::Outage(reason) | Failure::Final(reason)) => {
                    return Some(finding.ended(Err(reason)));
                }
                Ok(()) => break,
            }
        }
        Some(finding.ended(Ok(())))
    }

    async fn repair(
        &self,
        target: &Target,
        damage: Arc<Damage>,
        lock_file: LockFile,
        names: &[PathBuf],
        archives: &Archives,
        finding: &mut Finding,
    ) -> Result<(), Failure> {
        let is_lost = damage.remains.as_ref().is_some_and(|old| !old.lost().is_empty());
        let mut repair = Repair {
            engine: self.engine,
            archives,
            path: &target.path,
            mode: target.mode,
            damage: damage.clone(),
            force: self.options.force,
            swaps: (self.options.in_place && is_lost).then_some(&self.swaps),
            bytes_fetched: 0,
            source: None,
            has_read_archive: false,
            remark: None,
        };
        let result = repair.run(lock_file).await;
        finding.bytes_fetched += repair.bytes_fetched;
        result?;
        finding.source = repair.source;
        finding.is_from_archive = repair.has_read_archive;
        finding.is_in_place = repair.swaps.is_some();
        let old = damage.remains.as_ref().filter(|_| !finding.is_in_place);
        let left = old.and_then(|old| links::move_over(&target.path, old.status(), names));
        finding.reason =
            left.into_iter().chain(repair.remark).reduce(|all, more| format!("{all}; {more}"));
        Ok(())
    }

    async fn replace(
        &self,
        path: &Path,
        sources: Vec<String>,
        finding: &mut Finding,
    ) -> Result<(), String> {
        let literal = |text: &[u8]| {
            let mut operand = Operand::default();
            operand.push(text, true);
            operand
        };
        if has_writer(path).unwrap_or(false) {
            return Err("a program has it open for writing".into());
        }
        let first = sources.first().ok_or("its hints name no source")?;
        let mirrors: Vec<_> =
            sources[1..].iter().map(|uri| OsString::from(format!("mirror={uri}")).into()).collect();
        let transfer = Transfer::parse_with(
            &literal(first.as_bytes()),
            &literal(path.as_os_str().as_encoded_bytes()),
            &mirrors,
            Path::new("/"),
            &restage_transfer::Schemes::Any,
        );
        let transfer = transfer.map_err(|error| error.to_string())?;
        let summary = self.engine.copy(&transfer, Purpose::Input, &|_| ()).await;
        (finding.bytes_fetched, finding.source) =
            (summary.bytes, Some(transfer.source().to_string()));
        summary.failures.first().map_or(Ok(()), |error| Err(error.to_string()))
    }
}

/// Inspects the target, and gives `None` if all is well.
fn look(target: Target, inspection: &Inspection) -> Option<(Found, Option<Member>)> {
    let verdict = inspection.of(&target);
    let Some(finding) = Finding::of(&target, &verdict) else {
        if target.may_have_litter && inspection.may_write && target.is_file() {
            clear_litter(&target.path);
        }
        return None;
    };
    let status = FileStat::of(&target.path).ok().filter(|status| status.links > 1);
    let member = match &verdict {
        Ok(Verdict::Damaged(damage)) => Member::of(damage),
        _ => None,
    };
    Some(((target, finding, status.map(|status| (status.device, status.inode))), member))
}

/// What a killed repair has left beside a file that needs none any more.
fn clear_litter(path: &Path) {
    if LockFile::is_marked(path)
        && let Ok(Some(_lock)) = LockFile::try_take(path)
    {
        fs::remove_file(temp_name_for(path)).ignore_error();
    }
}

fn make_parent(path: &Path) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)
}

fn recreate(target: &Target) -> io::Result<()> {
    let created = match &target.expected {
        Some(InputKind::Link { target: to }) => std::os::unix::fs::symlink(&to.0, &target.path),
        _ => DirBuilder::new().mode(target.mode.unwrap_or(0o777) | 0o700).create(&target.path),
    };
    created.or_else(
        |error| if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) },
    )
}

/// Whether a file that had lost an OST has made way for a new one.
fn is_renamed(finding: &Finding) -> bool {
    (finding.problem, finding.outcome) == (Problem::Lost, Outcome::Repaired) && !finding.is_in_place
}

/// Tells the running jobs among `watched` of their input that somebody else's repair has replaced.
fn note_replacements(watched: &[Watched], report: &Report) {
    let renamed = report.findings.iter().filter(|finding| is_renamed(finding));
    let renamed: HashMap<_, _> = renamed.map(|finding| (&finding.path, finding)).collect();
    for Watched { run, .. } in watched.iter().filter(|job| job.facts.runs && !renamed.is_empty()) {
        let inputs = run.inputs().into_iter().flatten().flatten();
        let own: Vec<_> =
            inputs.filter_map(|input| renamed.get(&printable(input.path)).copied()).collect();
        note(run, true, own.into_iter());
    }
}

/// Records one event for all that was repaired, and one for all that was not.
fn note<'a>(run: &Run, runs: bool, findings: impl Iterator<Item = &'a Finding> + Clone) {
    let is_failure = |f: &&Finding| {
        f.outcome == Outcome::Failed || (f.problem == Problem::Lost && !f.is_repairable)
    };
    let repaired: Vec<_> =
        findings.clone().filter(|finding| finding.outcome == Outcome::Repaired).collect();
    for (kind, findings) in [
        (EventKind::Repaired, repaired),
        (EventKind::Failed, findings.filter(is_failure).collect()),
    ] {
        let Some(first) = findings.first() else { continue };
        let mut event = Event::new(kind, first.to_reason());
        event.bytes_fetched = findings.iter().map(|finding| finding.bytes_fetched).sum();
        event.bytes_saved = findings.iter().map(|finding| finding.bytes_saved).sum();
        event.is_under_job = runs && findings.iter().copied().any(is_renamed);
        match (findings.len() - 1, kind) {
            (0, _) => {}
            (more, EventKind::Failed) => event.text += &format!(" (and {more} more)"),
            (more, _) => {
                event.text += &format!(
                    " (and {more} more; in all {} fetched, {} saved)",
                    Size(event.bytes_fetched),
                    Size(event.bytes_saved)
                )
            }
        }
        if kind == EventKind::Repaired {
            run.set_placement(None);
        }
        // The repair stands, whether or not it can be recorded.
        run.note(&event).ignore_error();
    }
}
