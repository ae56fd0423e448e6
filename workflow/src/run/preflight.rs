//! What is found out before anything runs: the sizes of sources, the logins, and the room.

use std::collections::HashSet;
use std::path::Path;
use std::time::Duration;

use futures::{StreamExt, TryStreamExt};
use restage_base::{Error, IgnoreError, Size};
use restage_lfs_ext::FileKind;
use restage_lfs_ext::internal::Space;
use restage_planner::UserRuns;
use restage_transfer::{Class, Engine};

use super::Settings;
use super::batch::Batch;
use crate::Workflow;
use crate::flow::is_ample;
use crate::task::manifest::walk;
use crate::task::spec::Folders;

const PATIENCE: Duration = Duration::from_secs(600);

/// Gives the budget.
pub(super) async fn check(
    workflow: &mut Workflow,
    (user_runs, engine): (&UserRuns, &Engine),
    settings: &Settings,
    (batch, folders): (&Batch<'_>, &Folders),
    log: &dyn Fn(&str),
) -> Result<u64, Error> {
    let budget = budget(settings, user_runs, &folders.work);
    must_refetch(workflow, budget)?;
    if settings.pool.is_none() {
        workflow
            .programs
            .iter()
            .filter_map(|program| program.script.as_ref())
            .try_for_each(|script| batch.check(script))?;
    } else {
        for script in workflow.programs.iter().filter_map(|program| program.script.as_ref()) {
            let unmet = batch.unmet_directives(script)?;
            if !unmet.is_empty() {
                log(&format!(
                    "{} asks for {}, which a pool does not follow; its workers get the options after --",
                    script.name(),
                    unmet.join(" ")
                ));
            }
        }
    }
    workflow.warnings().iter().for_each(|warning| log(warning));
    if settings.scheduler.is_none() {
        check_namespaces(workflow, user_runs).await?;
    }
    measure(workflow, engine).await?;
    settings.pool.iter().try_for_each(|pool| pool.check(workflow))?;
    if must_refetch(workflow, budget)? {
        log(
            "the budget is too small to keep each source until its last use, so some will be fetched again",
        );
    }
    check_login(workflow, engine).await?;
    Ok(budget)
}

/// Fails if the workflow cannot fit, and tells whether it fits only with sources that are fetched again.
fn must_refetch(workflow: &Workflow, budget: u64) -> Result<bool, Error> {
    Ok(!is_ample(workflow, budget) && workflow.least_room(Some(Size(budget)))?.1)
}

/// Gives a size to each source that has none and that some task uses.
async fn measure(workflow: &mut Workflow, engine: &Engine) -> Result<(), Error> {
    let shared = &*workflow;
    let is_used = |item: &usize| !shared.items[*item].users.is_empty();
    let unsized_sources = shared
        .volumes
        .iter()
        .enumerate()
        .filter(|(_, volume)| volume.size.is_none() && volume.items.iter().any(is_used));
    let sources =
        unsized_sources.filter_map(|(at, volume)| Some((at, volume, volume.source.as_ref()?)));
    let measured = futures::stream::iter(sources).map(async |(at, volume, transfer)| {
        let refuse = |message, help: Option<&str>| {
            shared.text.refuse(volume.line, message, help.map(String::from))
        };
        match engine.survey(transfer, PATIENCE).await {
            Ok(survey) if survey.is_complete => Ok((at, survey.bytes)),
            Ok(_) => Err(refuse(
                format!("the size of {} cannot be found out", transfer.source()),
                Some("give it after the source"),
            )),
            Err(error) if error.class() == Class::Missing && transfer.is_optional() => Ok((at, 0)),
            Err(error) => Err(Error::Failed(refuse(error.to_string(), None).to_string())),
        }
    });
    let sizes: Vec<_> = measured.buffered(16).try_collect().await?;
    sizes.into_iter().for_each(|(at, size)| workflow.volumes[at].size = Some(size));
    Ok(())
}

/// A login that is refused should show now, and not after a night's computing.
async fn check_login(workflow: &Workflow, engine: &Engine) -> Result<(), Error> {
    let mut servers = HashSet::new();
    for volume in &workflow.volumes {
        for transfer in volume.extracts.iter().filter_map(|extract| {
            extract.transfer("/dev/null".as_ref(), workflow.text.folder()).ok()
        }) {
            if servers.insert(transfer.destination().server()) {
                let refused =
                    |error| Error::Failed(format!("cannot extract from {}: {error}", volume.name));
                engine.check_login(transfer.destination()).await.map_err(refused)?;
            }
        }
    }
    Ok(())
}

/// Only this host can be asked. On a cluster, a node that has none says so when a job starts there.
async fn check_namespaces(workflow: &Workflow, user_runs: &UserRuns) -> Result<(), Error> {
    let Some(mount) =
        workflow.tasks.iter().flat_map(|task| &task.mounts).find(|mount| mount.path.is_absolute())
    else {
        return Ok(());
    };
    let probe = tokio::process::Command::new(user_runs.settings().data_jobs.program()?)
        .args(["workflow", "enter"])
        .output()
        .await?;
    if probe.status.success() {
        return Ok(());
    }
    let reason = String::from_utf8_lossy(&probe.stderr);
    Err(workflow.text.refuse(mount.line, reason.trim().trim_start_matches("error: "), None))
}

/// Gives what the site allows, of what the user asks for or else of the room that there is.
fn budget(settings: &Settings, user_runs: &UserRuns, work: &Path) -> u64 {
    let room = || {
        let existing = work.ancestors().find(|folder| FileKind::of(folder).is_some())?;
        let disk = Space::of_disk(existing)?;
        let mut own = 0;
        walk(work, &mut |_, status| {
            own += status.stored;
            Ok(())
        })
        .ignore_error();
        Some(disk.free.saturating_add(own))
    };
    let asked = settings.budget.map(|size| size.0).or_else(room);
    asked
        .into_iter()
        .chain(user_runs.settings().admission.budget.map(|size| size.0))
        .min()
        .unwrap_or(u64::MAX)
}
