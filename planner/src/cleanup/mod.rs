//! `-cleanup`: removes what a run has staged in and what it has verifiably staged out.
//!
//! The data jobs list what they write, in `made.jsonl` and `sent.jsonl`. A file goes only if it is
//! on a list, has not changed since, and no other run needs it. In any doubt it stays.

mod others;

use std::collections::{BTreeSet, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use futures::StreamExt;
use restage_lfs_ext::{
    Digest, HintStore, Kind, OsText, Status, counted, os_text, printable, stored,
};
use restage_transfer::{Departed, Engine, Location, Size};
use serde::{Deserialize, Serialize};

use self::others::Others;
use crate::plan::Phase;
use crate::run::{Input, InputKind, Run, lines};
use crate::site::Site;

const CHECKS_AT_ONCE: usize = 64;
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
    /// With the reasons.
    kept: Vec<(PathBuf, String)>,
}

impl Run {
    /// Where the job of `phase` lists what it writes.
    pub(crate) fn written_path(&self, phase: Phase) -> PathBuf {
        self.folder().join(if phase == Phase::In { "made.jsonl" } else { "sent.jsonl" })
    }

    fn made(&self) -> io::Result<HashSet<PathBuf>> {
        lines::read(self.written_path(Phase::In))?
            .map(|path| path.map(|OsText(path)| path.into()))
            .collect()
    }

    /// Says that the run has left input for the clean-up of another that needed it.
    pub(crate) fn bequest(&self) -> PathBuf {
        self.state_folder().join("bequests").join(self.id())
    }
}

impl Site {
    pub(crate) async fn clean_up(&self, run: &Run, engine: &Engine) -> io::Result<Tally> {
        // First, so that a run which is seen to need a file will find this when it ends.
        stored::create_private_folder(&run.bequest())?;
        let (made, sent) = (
            run.made()?,
            lines::read(run.written_path(Phase::Out))?.collect::<io::Result<Vec<Sent>>>()?,
        );
        let is_safe = verify(&sent, engine).await;
        let (others, bequests) = (Others::of(self, run).await?, self.bequests(run));
        let (store, mut tally) = (engine.hints(), Tally::default());
        let mut folders: BTreeSet<_> =
            made.iter().filter(|path| is_a(path, Kind::Folder)).cloned().collect();

        let destinations: HashSet<_> =
            sent.iter().filter_map(|sent| sent.to.local_path()).collect();
        let mut has_left_input = false;
        for input in run.inputs()? {
            let input = input?;
            let is_inherited =
                || bequests.iter().any(|(_, left)| left.get(&input.path) == Some(&digest(&input)));
            let sources = match &input.kind {
                _ if !made.contains(&input.path) && !is_inherited() => continue,
                InputKind::Folder => {
                    folders.insert(input.path);
                    continue;
                }
                InputKind::File(hints) => &hints.sources[..],
                InputKind::Link { .. } => &[],
            };
            if destinations.contains(&input.path) || !is_as_staged(&input, store) {
                tally.keep(&input.path, "it has changed since it was staged in");
            } else if others.need_input(&input.path, sources) {
                has_left_input = true;
                tally.keep(&input.path, "another run needs it");
            } else {
                tally.remove(&input.path, store);
            }
        }
        for (Sent { path, what, .. }, is_safe) in sent.iter().zip(is_safe) {
            let is_unchanged = match *what {
                Departed::Folder => {
                    folders.insert(path.clone());
                    continue;
                }
                Departed::Link => is_a(path, Kind::Link),
                Departed::File { size, mtime } => Status::of(path)
                    .is_ok_and(|now| (now.kind, now.size, now.mtime) == (Kind::File, size, mtime)),
            };
            match () {
                () if !is_unchanged => tally.keep(path, "it has changed since it was staged out"),
                () if !is_safe => tally.keep(path, "its copy cannot be confirmed"),
                () if others.need_result(path) => tally.keep(path, "another run needs it"),
                () => tally.remove(path, store),
            }
        }

        // Such as `$SCRATCH`, which later jobs expect to find.
        let named = std::env::vars_os().map(|(_, value)| PathBuf::from(value));
        let named: HashSet<_> =
            named.chain([run.plan()?.folder, run.submit_folder().into()]).collect();
        let unneeded = folders
            .iter()
            .rev()
            .filter(|folder| !named.contains(*folder) && !others.need_folder(folder));
        unneeded.for_each(|folder| drop(fs::remove_dir(folder)));

        let is_spent = |left: &Left| {
            left.keys().all(|path| Status::of(path).is_err() || is_a(path, Kind::Folder))
        };
        let spent = bequests.iter().filter(|(_, left)| is_spent(left)).map(|(run, _)| run);
        spent
            .chain((!has_left_input).then_some(run))
            .for_each(|run| drop(fs::remove_dir(run.bequest())));
        tally.kept.retain(|(path, _)| Status::of(path).is_ok());
        Ok(tally)
    }

    /// What other runs have staged in and meant to remove.
    fn bequests(&self, own: &Run) -> Vec<(Run, Left)> {
        let open = |entry: io::Result<fs::DirEntry>| {
            let run = Run::with_id(&self.state, entry.ok()?.file_name().to_str()?).ok()?;
            let made = (run.id() != own.id()).then(|| run.made().ok())??;
            let inputs = run.inputs().ok()?.flatten().filter(|input| made.contains(&input.path));
            let left = inputs.map(|input| (input.path.clone(), digest(&input))).collect();
            Some((run, left))
        };
        fs::read_dir(self.state.join("bequests")).into_iter().flatten().filter_map(open).collect()
    }
}

/// Inputs, and the digests of those that are files.
type Left = HashMap<PathBuf, Option<Digest>>;

/// Whether each is at its destination now, where nothing that was sent later has replaced it.
async fn verify(sent: &[Sent], engine: &Engine) -> Vec<bool> {
    let last: HashMap<_, _> = (0..).zip(sent).map(|(at, sent)| (&sent.to, at)).collect();
    let is_there = async |(at, sent): (usize, &Sent)| match sent.what {
        _ if last[&sent.to] != at => false,
        Departed::File { size, .. } => engine.size_of(&sent.to).await == Some(size),
        Departed::Folder | Departed::Link => true,
    };
    futures::stream::iter(sent.iter().enumerate())
        .map(is_there)
        .buffered(CHECKS_AT_ONCE)
        .collect()
        .await
}

fn is_a(path: &Path, kind: Kind) -> bool {
    Status::of(path).is_ok_and(|status| status.kind == kind)
}

fn digest(input: &Input) -> Option<Digest> {
    match &input.kind {
        InputKind::File(hints) => hints.arrival.as_ref().map(|arrival| arrival.digest),
        _ => None,
    }
}

/// A repair or another stage-in may have given it a new time, which its own hints then have.
fn is_as_staged(input: &Input, store: &HintStore) -> bool {
    let by_own_hints = || {
        let now = Input { kind: InputKind::File(store.read(&input.path).ok()??), ..input.clone() };
        Some(digest(&now) == digest(input) && now.is_intact())
    };
    input.is_intact() || by_own_hints() == Some(true)
}

impl Tally {
    fn keep(&mut self, path: &Path, reason: &str) {
        self.kept.push((path.into(), reason.into()));
    }

    fn remove(&mut self, path: &Path, store: &HintStore) {
        let size = Status::of(path).map_or(0, |status| status.size);
        match fs::remove_file(path) {
            Ok(()) => {
                (self.files, self.bytes) = (self.files + 1, self.bytes + size);
                store.forget(path);
            }
            Err(error) => self.keep(path, &error.to_string()),
        }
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
            lines::read(run.written_path(Phase::Out)).unwrap().next().unwrap().unwrap();
        assert!(matches!(sent.what, Departed::File { size: 5_242_880, .. }));
    }
}
