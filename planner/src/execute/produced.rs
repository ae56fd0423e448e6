//! Tells which files a command produced, by looking before and after, and gives them hints.
//! Beforehand, it keeps the command away from the files that a transfer would not replace either.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use restage_base::{IgnoreError, blocking, printable};
use restage_lfs_ext::{Blocks, FileKind, FileStat, HintStore, Hints, Mtime, open_regular, stored};
use restage_transfer::Location;
use restage_transfer::internal::{Content, Protection, Safeguard};

use crate::plan::shell_steps::tools::Fetch;

pub(crate) struct Watch {
    /// Each fetch comes with whether its destination was a folder before the command.
    fetches: Vec<(bool, Fetch)>,
    before: HashMap<PathBuf, Mark>,
    /// The files that the command is sure to replace, each with its source.
    replaced: HashMap<PathBuf, Location>,
    /// The files that have another name until the command has ended.
    set_aside: Vec<PathBuf>,
}

/// Ends the name of a file that is set aside. It is visible, in case a kill leaves it so.
const ASIDE: &str = ".restage-kept";

/// Changes with every write, whatever time the tool then gives the file.
type Mark = (u64, u64, Mtime, Mtime);

impl Watch {
    pub(crate) fn begin(fetches: Vec<Fetch>) -> io::Result<Self> {
        let fetches: Vec<_> =
            fetches.into_iter().map(|fetch| (is_folder(&fetch.destination), fetch)).collect();
        let (mut before, mut replaced) = (HashMap::new(), HashMap::new());
        for (was_folder, fetch) in &fetches {
            for (source, target) in fetch.targets(*was_folder, *was_folder) {
                put_back_leftovers(&source, &target)?;
                visit(&source, &target, &mut |source, path, status| {
                    before.insert(path.into(), mark(status));
                    // Of a folder on another host, nobody knows which files it has.
                    let is_sure = path == target
                        || source.local_path().is_some_and(|path| FileKind::of(&path).is_some());
                    replaced.extend(is_sure.then(|| (path.into(), source.clone())));
                });
            }
        }
        Ok(Self { fetches, before, replaced, set_aside: Vec::new() })
    }

    /// Sets aside what `safeguard` wants kept, and gives the warnings. Fails if the command would
    /// replace another run's file.
    pub(crate) async fn consult(
        &mut self,
        safeguard: &dyn Safeguard,
        store: &HintStore,
    ) -> io::Result<Vec<String>> {
        let mut warnings = Vec::new();
        for path in self.before.keys() {
            match (safeguard.before_input(path, true).await, self.replaced.get(path)) {
                (Protection::Keep(reason), source) => {
                    fs::rename(path, aside(path))
                        .map_err(|error| stored::with_path(path, error))?;
                    self.set_aside.push(path.clone());
                    warnings.extend(source.map(|_| format!("{}: {reason}", printable(path))));
                }
                (Protection::Reserved(content, reason), Some(source)) => {
                    let (path, source, store) = (path.clone(), source.clone(), store.clone());
                    blocking(move || match brings_the_same(&source, &path, &content, &store) {
                        true => Ok(()),
                        false => Err(stored::with_path(&path, io::Error::other(reason))),
                    })
                    .await?;
                }
                _ => {}
            }
        }
        Ok(warnings)
    }

    fn put_back(&mut self) -> io::Result<()> {
        while let Some(path) = self.set_aside.last() {
            fs::rename(aside(path), path)
                .map_err(|error| stored::with_path(&aside(path), error))?;
            self.set_aside.pop();
        }
        Ok(())
    }

    /// Gives the files that now have hints naming this command's sources, and whether it has
    /// written each.
    pub(crate) fn protect(mut self, store: &HintStore) -> io::Result<Vec<(PathBuf, Hints, bool)>> {
        let kept: HashSet<_> = self.set_aside.iter().cloned().collect();
        self.put_back()?;
        let mut candidates: BTreeMap<PathBuf, Option<(Vec<String>, FileStat)>> = BTreeMap::new();
        for (was_folder, fetch) in &self.fetches {
            for (source, target) in fetch.targets(*was_folder, is_folder(&fetch.destination)) {
                visit(&source, &target, &mut |source, path, status| {
                    // Of two sources for one file, either may have won.
                    let entry = candidates.entry(path.into()).and_modify(|found| *found = None);
                    entry.or_insert(Some((
                        Vec::from_iter(fetch.names_its_server().then(|| source.uri())),
                        *status,
                    )));
                });
            }
        }
        let protect = |(path, found): (PathBuf, Option<(Vec<String>, FileStat)>)| {
            let (sources, status) = found?;
            let is_written = self.before.get(&path) != Some(&mark(&status));
            let hints = if !is_written {
                // The tool left it alone. It counts if an earlier run brought it from there.
                let hints = store.read(&path).ok()??;
                (sources
                    .first()
                    .map_or(hints.sources.is_empty(), |uri| hints.sources.contains(uri))
                    && hints.arrival.as_ref()?.identifies(&status))
                .then_some(hints)?
            } else {
                store.protect(&path, sources).ok()?
            };
            Some((path, hints, is_written))
        };
        Ok(candidates
            .into_iter()
            .filter(|(path, _)| !kept.contains(path))
            .filter_map(protect)
            .collect())
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        // The command has failed. If this fails too, its next try puts the files back.
        self.put_back().ignore_error();
    }
}

fn aside(path: &Path) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(ASIDE);
    name.into()
}

/// Gives their names back to the files at or below `target` that a killed job has left aside.
fn put_back_leftovers(source: &Location, target: &Path) -> io::Result<()> {
    let mut leftovers = Vec::new();
    for top in [aside(target), target.into()] {
        visit(source, &top, &mut |_, path, _| {
            let name = path.as_os_str().as_bytes().strip_suffix(ASIDE.as_bytes());
            leftovers.extend(name.map(|name| PathBuf::from(OsStr::from_bytes(name))));
        });
    }
    leftovers.iter().try_for_each(|path| {
        fs::rename(aside(path), path).map_err(|error| stored::with_path(path, error))
    })
}

/// Whether a command that copies `source` to `path` is likely to leave `content` there. Of a file
/// on another host, only its name is known beforehand.
fn brings_the_same(source: &Location, path: &Path, content: &Content, store: &HintStore) -> bool {
    let Content::File(size, digest) = content else { return false };
    match source.local_path() {
        Some(source) => open_regular(&source).is_ok_and(|(file, status)| {
            status.size == *size
                && Blocks::of_file(&file, *size).is_ok_and(|blocks| blocks.digest() == *digest)
        }),
        None => store
            .read(path)
            .ok()
            .flatten()
            .is_some_and(|hints| hints.sources.contains(&source.uri())),
    }
}

fn mark(status: &FileStat) -> Mark {
    (status.inode, status.size, status.mtime, status.ctime)
}

fn is_folder(path: &Path) -> bool {
    FileStat::of_target(path).is_ok_and(|status| status.kind == FileKind::Folder)
}

/// Calls `found` for each regular file at or below `path`, with its counterpart at or below
/// `source`.
fn visit(source: &Location, path: &Path, found: &mut impl FnMut(&Location, &Path, &FileStat)) {
    match FileStat::of(path) {
        Ok(status) if status.kind == FileKind::File => found(source, path, &status),
        Ok(status) if status.kind == FileKind::Folder => {
            for child in fs::read_dir(path).into_iter().flatten().flatten() {
                visit(&source.join(child.file_name().as_ref()), &child.path(), found);
            }
        }
        _ => {}
    }
}
