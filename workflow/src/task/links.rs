//! Mends the links in a job's output that would lead nowhere once its sandbox is gone.

use std::fs;
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Component, Path, PathBuf};

use restage_base::{Size, printable};
use restage_lfs_ext::{FileKind, FileStat, real_path};

use super::manifest::{copy_file, walk};

/// The kernel follows as many links on the way to one file.
const MOST_LINKS: usize = 40;

/// What a job has seen of the file system, for a process outside its namespace.
pub(super) struct JobView {
    /// This folder is removed after the job. Its path has no links.
    sandbox: PathBuf,
    /// Each mount point comes with the folder that was seen there.
    mounts: Vec<(PathBuf, PathBuf)>,
}

impl JobView {
    pub(super) fn new(sandbox: &Path, mounts: Vec<(PathBuf, PathBuf)>) -> io::Result<Self> {
        let real = real_path(sandbox)?;
        let own =
            |path: PathBuf| path.strip_prefix(sandbox).map_or(path.clone(), |rest| real.join(rest));
        let mounts = mounts.into_iter().map(|(seen, folder)| (own(seen), own(folder))).collect();
        Ok(Self { sandbox: real, mounts })
    }

    /// Gives where the job's `path` is outside its namespace.
    fn outside(&self, path: &Path) -> PathBuf {
        let moved = |(seen, folder): &(PathBuf, PathBuf)| {
            Some(folder.components().chain(path.strip_prefix(seen).ok()?.components()).collect())
        };
        // The sandbox may itself lie below a mount point such as /tmp.
        let mounts = self.mounts.iter().filter(|_| !path.starts_with(&self.sandbox));
        mounts.into_iter().find_map(moved).unwrap_or_else(|| path.into())
    }

    /// Follows all links on the job's `path`, as far as it exists. Gives `None` for a loop.
    fn resolve(&self, path: &Path) -> Option<PathBuf> {
        let parts = |path: &Path| path.iter().rev().map(PathBuf::from).collect::<Vec<_>>();
        let (mut at, mut rest, mut links) = (PathBuf::new(), parts(path), 0);
        while let Some(part) = rest.pop() {
            match part.components().next()? {
                Component::ParentDir => drop(at.pop()),
                Component::CurDir => {}
                _ => {
                    at.push(part);
                    if let Ok(target) = fs::read_link(self.outside(&at)) {
                        links += 1;
                        at.pop();
                        rest.extend(parts(&target));
                    }
                }
            }
            if links > MOST_LINKS {
                return None;
            }
        }
        Some(at)
    }

    /// Makes the volume of this `mount` stand alone. A link to the volume by another way becomes
    /// relative, and one to something else in the sandbox becomes a copy, of at most `room` bytes in
    /// all. A link to the world outside stays.
    pub(super) fn mend(&self, mount: usize, mut room: u64) -> io::Result<()> {
        let (seen, folder) = &self.mounts[mount];
        let mut links = Vec::new();
        walk(folder, &mut |path, status| {
            match status.kind {
                FileKind::Link => links.push(path),
                FileKind::File => room = room.saturating_sub(status.size),
                _ => {}
            }
            Ok(())
        })?;
        for link in links {
            let (place, depth) = (folder.join(&link), link.iter().count() - 1);
            let target = fs::read_link(&place)?;
            if stays_within(&target, depth) {
                continue;
            }
            let Some(end) = self.resolve(&seen.join(&link)) else { continue };
            let found = self.outside(&end);
            let mended = if let Ok(inner) = found.strip_prefix(folder) {
                let up = std::iter::repeat_n(Path::new(".."), depth);
                let relative: PathBuf = up.chain([inner]).collect();
                replace_link(
                    &place,
                    if relative.as_os_str().is_empty() { ".".as_ref() } else { &relative },
                )
            } else if FileKind::of(&found).is_none() {
                // It led nowhere for the job either. An extract that takes it says so.
                Ok(())
            } else if found.starts_with(&self.sandbox) {
                fs::remove_file(&place)
                    .and_then(|()| self.copy(&end, &place, &mut vec![folder.clone()], &mut room))
            } else {
                replace_link(
                    &place,
                    if target.is_absolute() && !self.is_passing(&target) {
                        &target
                    } else {
                        &found
                    },
                )
            };
            mended.map_err(|error| {
                io::Error::other(format!(
                    "cannot keep what the link {} leads to: {error}",
                    printable(&link)
                ))
            })?;
        }
        Ok(())
    }

    /// Whether the job's `path` ends with the sandbox.
    fn is_passing(&self, path: &Path) -> bool {
        let above = path.parent().and_then(|folder| self.resolve(folder));
        above.is_some_and(|folder| self.outside(&folder).starts_with(&self.sandbox))
    }

    /// Copies the job's `from`, which has no links, with all links below it followed. It is within the
    /// folders `above`.
    fn copy(
        &self,
        from: &Path,
        to: &Path,
        above: &mut Vec<PathBuf>,
        room: &mut u64,
    ) -> io::Result<()> {
        let found = self.outside(from);
        let status = FileStat::of(&found)
            .map_err(|error| restage_lfs_ext::stored::with_path(from, error))?;
        match status.kind {
            FileKind::File => {
                let too_large = || {
                    io::Error::other(format!(
                        "the volume has no room for {} more",
                        Size(status.size)
                    ))
                };
                *room = room.checked_sub(status.size).ok_or_else(too_large)?;
                copy_file(&found, to, status.size, (status.mode | 0o600, status.mtime))
            }
            FileKind::Folder if above.iter().any(|folder| folder.starts_with(&found)) => {
                Err(io::Error::other("it holds the link itself"))
            }
            FileKind::Folder => {
                fs::create_dir(to)?;
                above.push(found.clone());
                for entry in fs::read_dir(found)? {
                    let name = entry?.file_name();
                    let end = self.resolve(&from.join(&name)).ok_or(rustix::io::Errno::LOOP)?;
                    self.copy(&end, &to.join(name), above, room)?;
                }
                above.pop();
                Ok(())
            }
            FileKind::Link | FileKind::Special => Ok(()),
        }
    }
}

/// Whether a link that is `depth` folders below the top of a tree plainly leads to a name in it.
fn stays_within(target: &Path, depth: usize) -> bool {
    let parts = || target.components().filter(|part| *part != Component::CurDir);
    let ups = parts().take_while(|part| *part == Component::ParentDir).count();
    ups <= depth && parts().skip(ups).all(|part| matches!(part, Component::Normal(_)))
}

fn replace_link(link: &Path, target: &Path) -> io::Result<()> {
    fs::remove_file(link).and_then(|()| symlink(target, link))
}
