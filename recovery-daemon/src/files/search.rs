//! Looks at a stretch of one run's input, and stops at the first damage. That is enough to hold the job,
//! and spares the MDS the rest.

use std::collections::HashSet;
use std::io;
use std::path::PathBuf;
use std::time::Instant;

use restage_base::{blocking, printable};
use restage_planner::internal::Placement;
use restage_planner::{Input, InputKind, Run};
use serde::{Deserialize, Serialize};

use super::{Checker, Finding, Targets};
use crate::Condition;

/// Damage mostly shows in the first few files, and many files are looked at faster together.
const FIRST_BATCH: u64 = 16;
const LARGEST_BATCH: u64 = 4096;

/// A part of a run's list of inputs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stretch {
    /// It starts at this position.
    pub from: u64,
    /// It has this many inputs, or else goes to the end.
    pub count: Option<u64>,
    /// The input at this position was damaged before, and is looked at first.
    pub suspect: Option<u64>,
}

/// What a search has found.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Found {
    pub findings: Vec<Finding>,
    /// It has looked at this many inputs.
    pub count: u64,
    /// The input at this position is damaged.
    pub damage: Option<u64>,
    /// The list goes on at this position.
    pub rest: Option<u64>,
    /// This is now on record for the run.
    pub placement: Option<Placement>,
}

pub(crate) struct Search<'a> {
    pub checker: &'a Checker<'a>,
    pub run: Run,
    pub job: &'a str,
    pub has_started: bool,
    /// A repair of this run may have been killed.
    pub may_have_litter: bool,
    /// The user's jobs that have started may do as they like with input that they share with this one.
    pub running: &'a [Run],
    /// No batch is begun after this time.
    pub deadline: Option<Instant>,
}

impl Search<'_> {
    pub(crate) async fn through(&self, stretch: Stretch) -> io::Result<Found> {
        let (mut found, is_in_use) = (Found::default(), self.run.input_in_use(self.has_started));
        let recorded = self.run.placement();
        if let Some(position) = stretch.suspect {
            let input = self.run.inputs_from(position)?.next().transpose()?;
            self.look(Vec::from_iter(input), &is_in_use, &mut found).await;
            if found.damage.is_some() {
                return Ok(Found { placement: recorded, ..found });
            }
        }
        let mut inputs = self.run.inputs_from(stretch.from)?.peekable();
        let (mut seen, mut is_known, mut size) = (Placement::default(), true, FIRST_BATCH);
        while found.damage.is_none()
            && self.deadline.is_none_or(|deadline| Instant::now() < deadline)
        {
            let left = stretch.count.map_or(size, |count| size.min(count - seen.inputs));
            let batch: Vec<_> = inputs.by_ref().take(left as usize).collect::<io::Result<_>>()?;
            if batch.is_empty() {
                break;
            }
            seen.inputs += batch.len() as u64;
            let files = batch.iter().filter(|(_, input)| matches!(input.kind, InputKind::File(_)));
            let files: Vec<_> = files.map(|(_, input)| input.path.clone()).collect();
            self.look(batch, &is_in_use, &mut found).await;
            if found.damage.is_none() {
                match blocking(move || placement_of(&files)).await {
                    Ok(placement) => seen.include(placement),
                    Err(_) => is_known = false,
                }
            }
            size = (size * 16).min(LARGEST_BATCH);
        }
        (found.count, found.rest) =
            (seen.inputs, inputs.next().transpose()?.map(|(position, _)| position));
        found.placement = match recorded.clone() {
            _ if !is_known => None,
            _ if stretch.from == 0 && found.rest.is_none() && found.damage.is_none() => Some(seen),
            Some(mut placement) => {
                placement.include(seen);
                Some(placement)
            }
            None => None,
        };
        if found.placement != recorded {
            self.run.set_placement(found.placement.as_ref());
        }
        Ok(found)
    }

    async fn look(
        &self,
        batch: Vec<(u64, Input)>,
        is_in_use: &impl Fn(&std::path::Path) -> bool,
        found: &mut Found,
    ) {
        let check = async |used: &HashSet<PathBuf>| {
            let mut targets = Targets::default();
            for (_, input) in &batch {
                let is_in_use = is_in_use(&input.path) || used.contains(&input.path);
                targets.add_input(input.clone(), Some(self.job), is_in_use).may_have_litter =
                    self.may_have_litter;
            }
            self.checker.check_files(targets, false).await.findings
        };
        let mut findings = check(&HashSet::new()).await;
        if findings.iter().any(|finding| finding.condition() == Condition::Damaged)
            && !self.running.is_empty()
        {
            findings = check(&self.used_by_others(&batch)).await;
        }
        let worst = findings.iter().rev().max_by_key(|finding| finding.condition());
        if let Some(worst) = worst.filter(|finding| finding.condition() > Condition::Unknown) {
            let position = batch.iter().find(|(_, input)| printable(&input.path) == worst.path);
            found.damage = Some(position.map_or(0, |(position, _)| *position));
        }
        found.findings.extend(findings);
    }

    /// Gives the paths in `batch` that a job which has started has as its input too.
    fn used_by_others(&self, batch: &[(u64, Input)]) -> HashSet<PathBuf> {
        let own: HashSet<_> = batch.iter().map(|(_, input)| &input.path).collect();
        let of_run = |run: &Run| {
            let is_in_use = run.input_in_use(true);
            let paths = run.inputs().into_iter().flatten().flatten().map(|input| input.path);
            paths.filter(|path| own.contains(path) && is_in_use(path)).collect::<Vec<_>>()
        };
        self.running.iter().flat_map(of_run).collect()
    }
}

fn placement_of(files: &[PathBuf]) -> io::Result<Placement> {
    let mut placement = Placement::default();
    files.iter().try_for_each(|file| placement.add_file(file))?;
    Ok(placement)
}
