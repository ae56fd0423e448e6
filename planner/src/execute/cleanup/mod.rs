//! `-cleanup`: removes what a run has staged in and what it has staged out.
//!
//! The data jobs list what they write, in `made.jsonl` and `sent.jsonl`. A file goes only if it is
//! on a list, no other run needs it, and a distinct copy with the same content exists now. In any
//! doubt it stays.

mod deliveries;
mod linked;
mod named;
mod needs;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use futures::StreamExt;
use restage_base::{IgnoreError, Size, blocking, counted, os_text, printable};
use restage_lfs_ext::internal::{jsonl, real_prefix};
use restage_lfs_ext::{Digest, FileKind, FileStat, stored};
use restage_transfer::internal::{Duplicate, Remover, local_view, undo_removal};
use restage_transfer::{Departed, Engine, Location};
use serde::{Deserialize, Serialize};

use self::deliveries::Deliveries;
use self::linked::Linked;
use self::needs::Needs;
use crate::plan::Plan;
use crate::queue::live::RealNames;
use crate::run::{Input, InputKind, Run, read_paths};
use crate::script::phase::Phase;
use crate::user_runs::UserRuns;

const REMOVALS_AT_ONCE: usize = 16;
const NEEDED: &str = "another run needs it";
const REASONS_SHOWN: usize = 10;

/// A line of `sent.jsonl`. Those of `made.jsonl` are paths.
#[derive(Serialize, Deserialize)]
pub(crate) struct Sent {
    #[serde(with = "os_text")]
    pub path: PathBuf,
    pub to: Location,
    #[serde(flatten)]
    pub what: Departed,
}

#[derive(Default)]
pub(crate) struct Tally {
    files: u64,
    bytes: u64,
    /// Each path comes with the reason why it stays.
    kept: Vec<(PathBuf, String)>,
}

impl Run {
    /// Gives the file in which the job of `phase` lists what it writes.
    pub(crate) fn written_path(&self, phase: Phase) -> PathBuf {
        self.folder().join(if phase == Phase::In { "made.jsonl" } else { "sent.jsonl" })
    }

    fn made(&self) -> io::Result<HashSet<PathBuf>> {
        read_paths(self.written_path(Phase::In))
    }

    /// Says that the run has left input for the clean-up of another that needed it.
    pub(crate) fn deferred_cleanup(&self) -> PathBuf {
        self.state_folder().join("bequests").join(self.id())
    }
}

/// A file or link that this run has written or sent.
#[derive(Default)]
struct Candidate {
    /// The path is as the run spells it.
    path: PathBuf,
    duplicates: Vec<Duplicate>,
    /// Why it stays, whatever copies it has.
    objection: Option<&'static str>,
}

/// What a clean-up has to do. Its keys are real paths.
#[derive(Default)]
struct Work {
    files: BTreeMap<PathBuf, Candidate>,
    folders: BTreeSet<PathBuf>,
    has_left_input: bool,
}

impl UserRuns {
    pub(crate) async fn clean_up(
        &self,
        run: &Run,
        plan: &Plan,
        engine: &Engine,
    ) -> io::Result<Tally> {
        // First, so that a run which is seen to need a file will find this when it ends.
        stored::create_private_folder(&run.deferred_cleanup())?;
        let mut others = self.queue().live_runs(&run.id(), |_| true).await;
        if let Some(error) = others.errors.pop() {
            return Err(io::Error::other(format!("cannot tell what another run needs: {error}")));
        }
        let deliveries = Deliveries::of(plan, engine).await;
        let (user_runs, own, plan, store) =
            (self.clone(), run.clone(), plan.clone(), engine.hints().clone());
        let survey = move || {
            // Such as `$SCRATCH`, which later jobs expect to find.
            let named = std::env::vars_os().map(|(_, value)| PathBuf::from(value));
            let named = named.chain([plan.folder.clone(), own.submit_folder().into()]);
            let common: HashSet<_> =
                named.filter(|path| path.is_absolute()).map(|path| real_prefix(&path)).collect();
            let places =
                plan.local_destinations(Phase::In).chain(plan.local_sources(Phase::Out)).collect();
            let (needs, deferred_cleanups) =
                (Needs::of(&others.runs, places, &common)?, user_runs.deferred_cleanups(&own));
            let mut work =
                Work::of(&own, &Linked::of(&own, &plan), &needs, &deferred_cleanups, &store)?;
            for (_, file) in work.files.iter_mut().filter(|(path, _)| deliveries.include(path)) {
                file.objection = Some("the stage-out was to put it here");
            }
            work.folders.retain(|folder| !common.contains(folder) && !needs.has_folder(folder));
            io::Result::Ok((work, deferred_cleanups))
        };
        let (Work { files, folders, has_left_input }, deferred_cleanups) = blocking(survey).await?;
        let mut tally = remove_files(files, engine).await;
        let own = run.clone();
        Ok(blocking(move || {
            // Only an empty folder can be removed in this way, so a failure means that it is in use.
            folders.iter().rev().for_each(|folder| fs::remove_dir(folder).ignore_error());
            let is_spent = |left: &Left| {
                left.keys().all(|path| FileStat::of(path).is_err() || is_a(path, FileKind::Folder))
            };
            let spent =
                deferred_cleanups.iter().filter(|(_, left)| is_spent(left)).map(|(run, _)| run);
            spent
                .chain((!has_left_input).then_some(&own))
                .for_each(|run| fs::remove_dir(run.deferred_cleanup()).ignore_error());
            tally.kept.retain(|(path, _)| FileStat::of(path).is_ok());
            tally
        })
        .await)
    }

    /// Gives what other runs have staged in and meant to remove.
    fn deferred_cleanups(&self, own: &Run) -> Vec<(Run, Left)> {
        let mut names = RealNames::default();
        let open = |entry: io::Result<fs::DirEntry>| {
            let run = self.run(entry.ok()?.file_name().to_str()?).ok()?;
            let made = (run.id() != own.id()).then(|| run.made().ok())??;
            let inputs = run.inputs().ok()?.flatten().filter(|input| made.contains(&input.path));
            let left = inputs.map(|input| (names.of(&input.path), digest(&input))).collect();
            Some((run, left))
        };
        self.state_folders()
            .flat_map(|state| fs::read_dir(state.join("bequests")))
            .flatten()
            .filter_map(open)
            .collect()
    }
}

/// Inputs by their real paths, and the digests of those that are files.
type Left = HashMap<PathBuf, Option<Digest>>;

impl Work {
    fn of(
        run: &Run,
        linked: &Linked,
        needs: &Needs,
        deferred_cleanups: &[(Run, Left)],
        store: &restage_lfs_ext::HintStore,
    ) -> io::Result<Self> {
        let (mut work, mut names, made) = (Self::default(), RealNames::default(), run.made()?);
        work.folders.extend(
            made.iter().filter(|path| is_a(path, FileKind::Folder)).map(|path| names.of(path)),
        );
        let mut destinations = HashSet::new();
        for sent in jsonl::read(run.written_path(Phase::Out))? {
            let Sent { path, to, what } = sent?;
            let real = names.of(&path);
            destinations.extend(to.local_path().map(|path| names.of(&path)));
            let is_foreign = linked.is_foreign(&path, &real);
            if what == Departed::Folder {
                work.folders.extend((!is_foreign).then_some(real));
                continue;
            }
            // A link that was followed is not what has been sent.
            undo_removal(&path).map_err(|error| stored::with_path(&path, error))?;
            let is_same_kind =
                is_a(&path, if what == Departed::Link { FileKind::Link } else { FileKind::File });
            let candidate = work.files.entry(real.clone()).or_default();
            candidate.path = path;
            candidate.duplicates.insert(0, Duplicate { at: to, arrival: None });
            candidate.objection = if is_foreign {
                Some("it was reached through a link")
            } else if is_same_kind {
                needs.has_result(&real).then_some(NEEDED)
            } else {
                Some("it is not the kind of file that was staged out")
            };
        }
        for input in run.inputs()? {
            let input = input?;
            let real = names.of(&input.path);
            let is_inherited = || {
                deferred_cleanups.iter().any(|(_, left)| left.get(&real) == Some(&digest(&input)))
            };
            if !made.contains(&input.path) && !is_inherited() {
                continue;
            } else if input.kind == InputKind::Folder {
                work.folders.insert(real);
                continue;
            }
            undo_removal(&input.path).map_err(|error| stored::with_path(&input.path, error))?;
            let sources = input.sources();
            let is_needed = needs.has_input(&real, &sources);
            let candidate = work.files.entry(real.clone()).or_default();
            let has_left = !candidate.duplicates.is_empty();
            if destinations.contains(&real) || (!has_left && input.is_edited(store)) {
                candidate.objection = Some("it has changed since it was staged in");
            } else if is_needed {
                work.has_left_input = true;
                candidate.objection = Some(NEEDED);
            }
            // The validator is the first source's own.
            let arrivals = std::iter::once(input.arrival().cloned()).chain(std::iter::repeat(None));
            candidate.duplicates.extend(
                sources.into_iter().zip(arrivals).map(|(at, arrival)| Duplicate { at, arrival }),
            );
            candidate.path = input.path;
        }
        Ok(work)
    }
}

/// A file that is the copy of another on the list goes after that one, which needs it as evidence.
async fn remove_files(files: BTreeMap<PathBuf, Candidate>, engine: &Engine) -> Tally {
    let (remover, mut tally) = (Remover::new(engine), Tally::default());
    let rounds = blocking(move || in_rounds(files)).await;
    for (round, at_once) in rounds {
        let remove = async |Candidate { path, duplicates, objection }: Candidate| {
            let removed = match objection {
                Some(reason) => Err(reason.into()),
                None => remover.remove(&path, &duplicates).await,
            };
            (path, removed)
        };
        let mut results = futures::stream::iter(round).map(remove).buffered(at_once);
        while let Some((path, removed)) = results.next().await {
            match removed {
                Ok(size) => {
                    (tally.files, tally.bytes) = (tally.files + 1, tally.bytes + size);
                    engine.hints().forget(&path);
                }
                Err(reason) => tally.kept.push((path, reason)),
            }
        }
    }
    tally
}

/// Each round with how many of its files may be handled at once.
fn in_rounds(mut files: BTreeMap<PathBuf, Candidate>) -> Vec<(Vec<Candidate>, usize)> {
    let copies = |(path, file): (&PathBuf, &Candidate)| {
        let views =
            file.duplicates.iter().filter_map(|duplicate| local_view(&duplicate.at.container()));
        (
            path.clone(),
            views.filter(|copy| copy != path && files.contains_key(copy)).collect::<Vec<_>>(),
        )
    };
    let mut copies: HashMap<_, _> = files.iter().map(copies).collect();
    let mut rounds = Vec::new();
    while !files.is_empty() {
        let needed: HashSet<_> = copies.values().flatten().cloned().collect();
        let (later, now): (BTreeMap<_, _>, BTreeMap<_, _>) =
            files.into_iter().partition(|(path, _)| needed.contains(path));
        if now.is_empty() {
            // They are copies of each other. One by one, the last finds no copy and stays.
            rounds.push((later.into_values().collect(), 1));
            break;
        }
        copies.retain(|path, _| later.contains_key(path));
        rounds.push((now.into_values().collect(), REMOVALS_AT_ONCE));
        files = later;
    }
    rounds
}

fn is_a(path: &Path, kind: FileKind) -> bool {
    FileStat::of(path).is_ok_and(|status| status.kind == kind)
}

fn digest(input: &Input) -> Option<Digest> {
    input.arrival().map(|arrival| arrival.digest)
}

impl Tally {
    /// Gives one line on what has stayed, if anything has.
    pub(crate) fn warning(&self) -> Option<String> {
        let (path, reason) = self.kept.first()?;
        let count = counted(self.kept.len() as u64, "file");
        Some(format!("the clean-up has kept {count}, such as {}: {reason}", printable(path)))
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "clean-up removed {}, {}", counted(self.files, "file"), Size(self.bytes))?;
        for (path, reason) in self.kept.iter().take(REASONS_SHOWN) {
            write!(out, "\n  kept {}: {reason}", printable(path))?;
        }
        match self.kept.len().saturating_sub(REASONS_SHOWN) {
            0 => Ok(()),
            more => write!(out, "\n  and {more} more"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lists_of_version_1_open() {
        let run =
            Run::open(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/frozen/1/waiting").as_ref())
                .unwrap();
        assert!(run.made().unwrap().contains(Path::new("/frozen/scratch/2/ref")));
        let sent: Sent =
            jsonl::read(run.written_path(Phase::Out)).unwrap().next().unwrap().unwrap();
        assert!(matches!(sent.what, Departed::File { size: 5_242_880, .. }));
    }
}
