//! Finds at submit time what would otherwise fail hours later, and measures the input.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use futures::StreamExt;
use restage_base::{Error, Result, Size, printable};
use restage_lfs_ext::internal::Space;
use restage_lfs_ext::{FileKind, FileStat};
use restage_scheduler::NO_ID_YET;
use restage_transfer::{Class, Engine, SizeEstimate, Transfer};
use rustix::fs::Access;

use crate::plan::estimate::{Estimate, Measured};
use crate::plan::request::Request;
use crate::plan::{Plan, Stage, Step};
use crate::queue::reservations::Reservations;
use crate::script::phase::Phase;
use crate::user_runs::UserRuns;

/// All sources together get this much time, as a person is waiting.
const PATIENCE: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 16;
const MOST_SHOWN: usize = 10;

#[derive(Default)]
struct Findings {
    errors: Vec<String>,
    warnings: Vec<String>,
}

/// With `waits_for_space`, a lack of space is left to admission.
pub(crate) async fn check(
    request: &Request,
    plan: &Plan,
    engine: &Engine,
    waits_for_space: bool,
    warn: &(dyn Fn(&str) + Sync),
) -> Result<Estimate> {
    let none = Stage::default();
    let stage = |phase| plan.stage(phase).unwrap_or(&none);
    let may_appear = request.job_options().dependency.is_some() || stage(Phase::In).begin.is_some();
    let (mut inward, mut outward) = (Findings::default(), Findings::default());
    let (estimate, ()) = tokio::join!(
        inward.inputs(stage(Phase::In), engine, may_appear, waits_for_space),
        outward.outputs(stage(Phase::Out), engine)
    );
    let name = request.script().name();
    inward
        .warnings
        .iter()
        .chain(&outward.warnings)
        .take(MOST_SHOWN)
        .for_each(|warning| warn(&format!("{name}:{warning}")));
    let errors: Vec<_> = inward
        .errors
        .iter()
        .chain(&outward.errors)
        .take(MOST_SHOWN)
        .map(|e| format!("{name}:{e}"))
        .collect();
    if errors.is_empty() {
        return Ok(estimate);
    }
    Err(Error::Failed(format!(
        "{}\nnothing was submitted; --no-check submits without these checks",
        errors.join("\nerror: ")
    )))
}

/// Fails if a file would surely replace another run's input. What only its content can show, and
/// what may change before the stage-in begins, is left to that.
pub(crate) async fn check_reservations(
    user_runs: &UserRuns,
    request: &Request,
    plan: &Plan,
    estimate: &Estimate,
    engine: &Engine,
) -> Result<()> {
    let is_delayed = |stage: &Stage| {
        request.job_options().dependency.is_some() || stage.begin.is_some() || stage.is_just_in_time
    };
    let Some(stage) = plan.stage(Phase::In).filter(|stage| !is_delayed(stage)) else {
        return Ok(());
    };
    let mut reservations = None;
    for Measured { step, survey, .. } in &estimate.transfers {
        let step = &stage.steps[*step];
        let single = step.transfer().filter(|_| survey.is_complete && survey.files == 1);
        let path = single.and_then(|transfer| transfer.destination().local_path());
        let Some(path) = path.filter(|path| FileKind::of(path) == Some(FileKind::File)) else {
            continue;
        };
        let reservations = match &reservations {
            Some(reservations) => reservations,
            None => reservations
                .insert(Reservations::new(user_runs, "", plan, Phase::In, engine.hints()).await),
        };
        if let Some(found) = reservations.now(&path, true).await
            && found.refuses_at_once(survey.bytes)
        {
            let (name, path) = (request.script().name(), printable(&path));
            return Err(Error::Failed(format!(
                "{name}:{}: {path}: {}\nnothing was submitted",
                step.line, found.reason
            )));
        }
    }
    Ok(())
}

impl Findings {
    async fn inputs(
        &mut self,
        stage: &Stage,
        engine: &Engine,
        may_appear: bool,
        waits_for_space: bool,
    ) -> Estimate {
        let deadline = Instant::now() + PATIENCE;
        let survey = async |at: usize| {
            let (transfer, left) =
                (stage.steps[at].transfer()?, deadline.checked_duration_since(Instant::now())?);
            Some(engine.survey(transfer, left).await)
        };
        let surveys: Vec<_> = futures::stream::iter(0..stage.steps.len())
            .map(survey)
            .buffered(AT_ONCE)
            .collect()
            .await;
        let mut estimate = Estimate { is_complete: true, ..Estimate::default() };
        let mut needs = Needs::default();
        let first_command =
            stage.steps.iter().position(|step| step.transfer().is_none()).unwrap_or(usize::MAX);
        for ((at, step), survey) in stage.steps.iter().enumerate().zip(surveys) {
            let found = match (step.transfer(), survey) {
                (_, Some(Ok(survey))) => survey,
                (Some(transfer), Some(Err(error))) => {
                    let is_made_earlier = || {
                        may_appear || first_command < at || is_made_by(&stage.steps[..at], transfer)
                    };
                    match error.class() {
                        Class::Missing if transfer.is_optional() => continue,
                        Class::Missing if is_made_earlier() => {}
                        Class::Interrupted | Class::Busy(_) | Class::Changed => {
                            self.warn(step, &error)
                        }
                        _ => self.errors.push(format!("{}: {error}", step.line)),
                    }
                    SizeEstimate::default()
                }
                _ => SizeEstimate::default(),
            };
            estimate.bytes = estimate.bytes.saturating_add(found.bytes);
            estimate.files += found.files;
            estimate.is_complete &= found.is_complete;
            let mut measured = Measured { step: at, survey: found, folder: None };
            if let Some(path) =
                step.transfer().and_then(|transfer| transfer.destination().local_path())
            {
                match nearest_folder(&path) {
                    Ok(folder) => {
                        measured.folder = Some(folder.clone());
                        needs.add(folder, step.line, found.bytes - found.bytes_present);
                    }
                    Err(_) if may_appear || first_command < at => {}
                    Err(reason) => self.errors.push(format!("{}: {reason}", step.line)),
                }
            }
            estimate.transfers.push(measured);
        }
        if let (Some(Size(declared)), [need]) =
            (stage.size, &mut needs.0.values_mut().collect::<Vec<_>>()[..])
        {
            need.bytes += declared.saturating_sub(estimate.bytes);
        }
        if !waits_for_space {
            let shortages = move || needs.0.values().filter_map(Need::shortage).collect::<Vec<_>>();
            self.errors.extend(restage_base::blocking(shortages).await);
        }
        estimate
    }

    /// The results do not exist yet, and their folder may be made by the job.
    async fn outputs(&mut self, stage: &Stage, engine: &Engine) {
        let deadline = tokio::time::Instant::now() + PATIENCE;
        let mut lines = std::collections::HashSet::new();
        for step in stage.steps.iter().filter(|step| lines.insert(step.line)) {
            let Some(destination) = step.transfer().map(Transfer::destination) else { continue };
            match destination.local_path() {
                Some(path) => nearest_folder(&path)
                    .err()
                    .into_iter()
                    .for_each(|reason| self.warn(step, &reason)),
                None => {
                    match tokio::time::timeout_at(deadline, engine.check_login(destination)).await {
                        Ok(Err(error)) if error.class() == Class::Login => {
                            self.errors.push(format!("{}: {error}", step.line))
                        }
                        Ok(Err(error)) => self.warn(step, &error),
                        _ => {}
                    }
                }
            }
        }
    }

    fn warn(&mut self, step: &Step, reason: &dyn std::fmt::Display) {
        self.warnings.push(format!("{}: {reason}", step.line));
    }
}

fn is_made_by(earlier: &[Step], transfer: &Transfer) -> bool {
    let mut destinations = earlier.iter().filter_map(Step::transfer).map(Transfer::destination);
    transfer.source().uri().contains(NO_ID_YET)
        || destinations
            .any(|made| transfer.reads().any(|read| made.contains(&read) || read.contains(made)))
}

/// Gives the folder in which the first new name on the way to `path` will be made.
fn nearest_folder(path: &Path) -> Result<PathBuf, String> {
    let is_file =
        |path: &Path| FileStat::of_target(path).is_ok_and(|status| status.kind != FileKind::Folder);
    let mut ancestors = path.ancestors().skip(usize::from(is_file(path)));
    let nearest = ancestors.find(|folder| FileStat::of_target(folder).is_ok()).unwrap_or(path);
    let reason = match rustix::fs::access(nearest, Access::WRITE_OK | Access::EXEC_OK) {
        _ if is_file(nearest) => "it is not a folder".into(),
        Err(error) => std::io::Error::from(error).kind().to_string(),
        Ok(()) => return Ok(nearest.into()),
    };
    let aim = (nearest != path).then(|| format!(", so {} cannot be made", printable(path)));
    Err(format!("cannot write in {}: {reason}{}", printable(nearest), aim.unwrap_or_default()))
}

/// The needs are listed by the device of their file system.
#[derive(Default)]
struct Needs(HashMap<u64, Need>);

struct Need {
    folder: PathBuf,
    line: usize,
    bytes: u64,
}

impl Needs {
    fn add(&mut self, folder: PathBuf, line: usize, bytes: u64) {
        let device = FileStat::of_target(&folder).map_or(0, |status| status.device);
        let need = self.0.entry(device).or_insert(Need { folder, line, bytes: 0 });
        need.bytes = need.bytes.saturating_add(bytes);
    }
}

impl Need {
    fn shortage(&self) -> Option<String> {
        let (line, folder, free) =
            (self.line, printable(&self.folder), Space::of_disk(&self.folder)?.free);
        (self.bytes > free).then(|| {
            format!(
                "{line}: not enough space in {folder}: the input needs {}, and {} is free",
                Size(self.bytes),
                Size(free)
            )
        })
    }
}
