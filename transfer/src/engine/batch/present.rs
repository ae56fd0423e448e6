//! Finds the small files that a folder has already, and passes over those that are up to date.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures::StreamExt;
use restage_base::blocking;
use restage_lfs_ext::{FileKind, FileStat, HintStore, Hints, LockFile, is_temp_file, temp_sibling};

use super::{Files, draft};
use crate::engine::copy::Copy;
use crate::engine::download::{is_stale, keep, uris_from};
use crate::engine::file_copy::{Outcome, Purpose};
use crate::engine::folders::Folder;
use crate::engine::host::Host;
use crate::engine::safety::evidence::{Likeness, compare};
use crate::engine::walk::Item;
use crate::protocol::local::read_whole;

/// A thread looks at this many files in a row.
const FILES_IN_A_ROW: usize = 128;
const ROWS_AT_ONCE: usize = 16;

/// A folder's files, by what its listing says of them.
#[derive(Default)]
struct Sorted {
    absent: Files,
    present: Files,
    /// A copy of its own is under way for each of these, or was killed.
    begun: Files,
    /// Another batch has these drafts and this lock, or has left them.
    litter: Vec<PathBuf>,
}

impl Copy<'_> {
    /// Reports the `files` that `folder` has as their source does. Gives those that it lacks, and the
    /// work files of other batches. Adds all other files to `rest`.
    pub(super) async fn pass_over_present(
        &self,
        folder: &Folder,
        files: Files,
        rest: &mut Files,
    ) -> (Files, Vec<PathBuf>) {
        let path: Arc<Path> = folder.path().into();
        let owned = path.clone();
        let Sorted { absent, present, begun, litter } = blocking(move || sort(&owned, files)).await;
        rest.extend(begun);
        let look = async |row: Files| {
            let _thread = self.engine.writers.acquire().await;
            let (path, store) =
                (path.clone(), (self.purpose == Purpose::Input).then(|| self.engine.hints.clone()));
            let host = self.engine.host(&row[0].sources[0]).ok();
            let look = move |item: Arc<Item>| {
                let path = path.join(item.name());
                let outcome = match (&store, &host) {
                    (Some(store), Some(host)) => current_hints(&path, &item, store, host).map(Some),
                    (None, _) => is_same_output(&path, &item).unwrap_or(false).then_some(None),
                    _ => None,
                };
                (item, outcome)
            };
            blocking(move || row.into_iter().map(look).collect::<Vec<_>>()).await
        };
        let mut rows = futures::stream::iter(present)
            .chunks(FILES_IN_A_ROW)
            .map(look)
            .buffer_unordered(ROWS_AT_ONCE);
        while let Some(row) = rows.next().await {
            self.advance(row.iter().filter(|(_, hints)| hints.is_some()).map(|(item, _)| item));
            for (item, hints) in row {
                let Some(hints) = hints else {
                    rest.push(item);
                    continue;
                };
                let (to, is_salvaged) =
                    (|| self.destination_of(&item), folder.is_salvaged.load(Relaxed));
                self.report(
                    &item,
                    Some(&path.join(item.name())),
                    to,
                    Outcome::Unchanged(hints),
                    is_salvaged,
                );
            }
        }
        (absent, litter)
    }
}

fn sort(folder: &Path, files: Files) -> Sorted {
    let mut sorted = Sorted::default();
    let Ok((names, temps)) = list(folder, &files) else { return Sorted { begun: files, ..sorted } };
    let lock = temp_sibling(&draft::lock_name(folder), "lock");
    sorted.litter =
        temps.iter().filter(|temp| draft::is_draft(temp) || **temp == lock).cloned().collect();
    let has_own_work = |item: &Item| {
        let path = folder.join(item.name());
        ["lock", "part"].iter().any(|extension| temps.contains(&temp_sibling(&path, extension)))
    };
    for item in files {
        match () {
            () if !temps.is_empty() && has_own_work(&item) => sorted.begun.push(item),
            () if names.contains(item.name().as_os_str()) => sorted.present.push(item),
            () => sorted.absent.push(item),
        }
    }
    sorted
}

/// Gives the names of `files` that `folder` has, and the paths of its work files.
fn list(folder: &Path, files: &Files) -> io::Result<(HashSet<OsString>, HashSet<PathBuf>)> {
    let wanted: HashSet<_> = files.iter().map(|item| item.name().as_os_str()).collect();
    let (mut names, mut temps) = (HashSet::with_capacity(files.len()), HashSet::new());
    for entry in fs::read_dir(folder)? {
        match entry?.file_name() {
            name if wanted.contains(&*name) => names.insert(name),
            name => is_temp_file(&name) && temps.insert(folder.join(name)),
        };
    }
    Ok((names, temps))
}

/// Gives the hints of the input at `path`, if they alone show that it is what `item`'s first source has.
fn current_hints(path: &Path, item: &Item, store: &HintStore, host: &Host) -> Option<Hints> {
    let look = || {
        let status = FileStat::of(path).ok().filter(|status| status.kind == FileKind::File)?;
        let (hints, now) = (store.read(path).ok()??, &item.entry.version);
        let likeness =
            compare(hints.arrival.as_ref()?, &status, now, host.identity(now).as_deref());
        (likeness == Likeness::Identical && hints.sources == uris_from(&item.sources, 0))
            .then_some((status, hints))
    };
    match look()? {
        (status, _) if is_stale(&status) => {
            // Its time and its hints must change together.
            let _lock = LockFile::try_take(path).ok()??;
            let (_, hints) = look()?;
            keep(store, path, &[], Some([hints.clone(), hints])).ok()?
        }
        (_, hints) => Some(hints),
    }
}

/// Whether `path` has the time and the content of `item`, if that is on this host.
fn is_same_output(path: &Path, item: &Item) -> io::Result<bool> {
    let (status, size) = (FileStat::of(path)?, item.size());
    let is_alike = (status.kind, status.size) == (FileKind::File, size)
        && item.entry.version.mtime.is_some_and(|mtime| status.mtime.matches(mtime));
    let Some(source) = item.sources[0].local_path().filter(|_| is_alike) else { return Ok(false) };
    let (mut ours, mut theirs) = (Vec::new(), Vec::new());
    read_whole(&source, size, &mut ours)?;
    read_whole(path, size, &mut theirs)?;
    Ok(ours == theirs)
}
