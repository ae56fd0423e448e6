//! Tells which files a command produced, by looking before and after, and gives them hints.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::path::{Path, PathBuf};

use restage_lfs_ext::{HintStore, Hints, Kind, Mtime, Status};
use restage_transfer::Location;

use super::tools::Fetch;

pub(super) struct Watch {
    /// Each with whether its destination was a folder before the command.
    fetches: Vec<(bool, Fetch)>,
    before: HashMap<PathBuf, Mark>,
}

/// Changes with every write, whatever time the tool then gives the file.
type Mark = (u64, u64, Mtime, Mtime);

impl Watch {
    pub(super) fn begin(fetches: Vec<Fetch>) -> Self {
        let fetches: Vec<_> =
            fetches.into_iter().map(|fetch| (is_folder(&fetch.destination), fetch)).collect();
        let mut before = HashMap::new();
        for (was_folder, fetch) in &fetches {
            for (source, target) in fetch.targets(*was_folder, *was_folder) {
                visit(&source, &target, &mut |_, path, status| {
                    before.insert(path.into(), mark(status));
                });
            }
        }
        Self { fetches, before }
    }

    /// The files that now have hints naming this command's sources, and whether it has written each.
    pub(super) fn protect(self, store: &HintStore) -> Vec<(PathBuf, Hints, bool)> {
        let mut candidates: BTreeMap<PathBuf, Option<(Location, Status)>> = BTreeMap::new();
        for (was_folder, fetch) in &self.fetches {
            for (source, target) in fetch.targets(*was_folder, is_folder(&fetch.destination)) {
                visit(&source, &target, &mut |source, path, status| {
                    // Of two sources for one file, either may have won.
                    let entry = candidates.entry(path.into()).and_modify(|found| *found = None);
                    entry.or_insert(Some((source.clone(), *status)));
                });
            }
        }
        let protect = |(path, found): (PathBuf, Option<(Location, Status)>)| {
            let (source, status) = found?;
            let is_written = self.before.get(&path) != Some(&mark(&status));
            let hints = if !is_written {
                // The tool left it alone. It counts if an earlier run brought it from there.
                let hints = store.read(&path).ok()??;
                (hints.sources.contains(&source.uri())
                    && hints.arrival.as_ref()?.describes(&status))
                .then_some(hints)?
            } else {
                store.protect(&path, vec![source.uri()]).ok()?
            };
            Some((path, hints, is_written))
        };
        candidates.into_iter().filter_map(protect).collect()
    }
}

fn mark(status: &Status) -> Mark {
    (status.inode, status.size, status.mtime, status.ctime)
}

fn is_folder(path: &Path) -> bool {
    Status::of_target(path).is_ok_and(|status| status.kind == Kind::Folder)
}

/// Each regular file at or below `path`, with its counterpart at or below `source`.
fn visit(source: &Location, path: &Path, found: &mut impl FnMut(&Location, &Path, &Status)) {
    match Status::of(path) {
        Ok(status) if status.kind == Kind::File => found(source, path, &status),
        Ok(status) if status.kind == Kind::Folder => {
            for child in fs::read_dir(path).into_iter().flatten().flatten() {
                visit(&source.join(child.file_name().as_ref()), &child.path(), found);
            }
        }
        _ => {}
    }
}
