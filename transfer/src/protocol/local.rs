//! Files on this host. The engine writes them itself, not through this module.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File, FileTimes};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use restage_base::{ByteRange, IgnoreError, blocking};
use restage_lfs_ext::{FileKind, FileStat, Mtime, stored, temp_sibling};

use super::{Capabilities, Endpoint, Entry, EntryKind, Reading, Version};
use crate::Location;
use crate::error::{Class, Error, Result};

/// Lustre turns larger reads into direct I/O.
const CHUNK: u64 = 1 << 20;

pub(super) struct Local;

#[async_trait]
impl Endpoint for Local {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        reading(at, |path| entry(|| path.into(), FileStat::of_target(path)?)).await
    }

    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        reading(folder, |folder| {
            let (mut entries, names, open) =
                (Vec::new(), fs::read_dir(folder)?, File::open(folder)?);
            for child in names {
                let name = child?.file_name();
                let status = FileStat::of_entry(&open, folder, name.as_ref());
                match status.and_then(|status| entry(|| folder.join(&name), status)) {
                    Ok(entry) => entries.push((name, entry)),
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    // Reading it will give the reason, and the other files still go.
                    Err(_) => entries.push((name, Entry::bare(EntryKind::File))),
                }
            }
            Ok(entries)
        })
        .await
    }

    async fn read(&self, at: &Location, range: ByteRange) -> Result<Reading> {
        let (file, status) = reading(at, restage_lfs_ext::open_regular).await?;
        let range = ByteRange::between(range.offset.min(status.size), range.end().min(status.size));
        let (file, at) = (Arc::new(file), Arc::new(at.clone()));
        let chunks = futures::stream::iter((range.offset..range.end()).step_by(CHUNK as usize));
        let body = chunks.then(move |offset| {
            let (file, at) = (file.clone(), at.clone());
            blocking(move || {
                let mut chunk = vec![0; CHUNK.min(range.end() - offset) as usize];
                let read = file.read_exact_at(&mut chunk, offset);
                match FileStat::of_open(&file) {
                    Ok(now) if is_edited(&status, &now) => Err(Error::changed(&at)),
                    now => now.and(read).map_err(|error| Error::reading(&at, &error)),
                }
                .map(|()| Bytes::from(chunk))
            })
        });
        Ok(Reading { version: version(&status), range, body: body.boxed() })
    }

    async fn read_link(&self, at: &Location) -> Result<Option<OsString>> {
        reading(at, |path| match fs::read_link(path) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(None),
            target => Ok(Some(target?.into())),
        })
        .await
    }

    async fn create_folder(&self, folder: &Location, mode: Option<u32>) -> Result<bool> {
        let path: PathBuf = path_of(folder).components().collect();
        blocking(move || {
            let Err(error) = make_folder(&path, mode) else { return Ok(true) };
            let obstacle = match FileStat::of(&path).map(|status| status.kind) {
                Ok(FileKind::Folder) => return Ok(false),
                Ok(FileKind::Link) => io::Error::other("a link is in the way, and is not followed"),
                Ok(_) => io::Error::other("a file is in the way of this folder"),
                Err(_) if error.kind() == ErrorKind::NotFound => {
                    return Err(Error::writing(&path, &error).with_class(Class::Missing));
                }
                Err(_) => error,
            };
            Err(Error::writing(&path, &obstacle))
        })
        .await
    }

    async fn finish_folder(&self, folder: &Location, mtime: Option<Mtime>) -> Result<()> {
        writing(folder, move |folder| {
            if let Some(mtime) = mtime {
                // Only its owner may, and the folder can be someone else's.
                let times = FileTimes::new().set_modified(mtime.into());
                File::open(folder).and_then(|folder| folder.set_times(times)).ignore_error();
            }
            stored::sync_folder(folder)
        })
        .await
    }

    async fn create_link(&self, link: &Location, target: &OsString) -> Result<()> {
        let target = PathBuf::from(target);
        writing(link, move |link| {
            if fs::read_link(link).is_ok_and(|present| present.as_os_str() == target.as_os_str()) {
                return Ok(());
            }
            let temp = temp_sibling(link, &format!("link{}", std::process::id()));
            std::os::unix::fs::symlink(&target, &temp)?;
            fs::rename(&temp, link).inspect_err(|_| fs::remove_file(&temp).ignore_error())
        })
        .await
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            sees_links: true,
            has_rough_versions: true,
            notices_changes: true,
            keeps_times: true,
            ..Capabilities::default()
        }
    }
}

/// Makes the copy of a folder that has `mode`. Its owner must be able to fill it, and later to repair
/// what is in it.
pub(crate) fn make_folder(path: &Path, mode: Option<u32>) -> io::Result<()> {
    DirBuilder::new().mode(mode.unwrap_or(0o777) & 0o777 | 0o700).create(path)
}

/// Reads all of a file into `content`, and gives its version. Fails unless it has `size` bytes and stays
/// as it is meanwhile.
pub(crate) fn read_whole(path: &Path, size: u64, content: &mut Vec<u8>) -> io::Result<Version> {
    let (file, before) = restage_lfs_ext::open_regular(path)?;
    content.resize(size as usize, 0);
    file.read_exact_at(content, 0)?;
    match before.size == size && !is_edited(&before, &FileStat::of_open(&file)?) {
        true => Ok(version(&before)),
        false => Err(io::Error::other("it changed while being read")),
    }
}

/// A program can put a file's time back, but not its change time. That also moves for a new name or mode.
fn is_edited(before: &FileStat, now: &FileStat) -> bool {
    let is_unexplained =
        now.ctime != before.ctime && (now.links, now.mode) == (before.links, before.mode);
    is_unexplained || !now.is_unchanged_since(before)
}

fn path_of(location: &Location) -> PathBuf {
    location.local_path().unwrap_or_default()
}

async fn reading<T: Send + 'static>(
    at: &Location,
    call: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
) -> Result<T> {
    let path = path_of(at);
    blocking(move || call(&path)).await.map_err(|error| Error::reading(at, &error))
}

async fn writing(
    at: &Location,
    call: impl FnOnce(&Path) -> io::Result<()> + Send + 'static,
) -> Result<()> {
    let path = path_of(at);
    blocking(move || call(&path).map_err(|error| Error::writing(&path, &error))).await
}

fn version(status: &FileStat) -> Version {
    let Mtime(seconds, nanos) = status.mtime;
    Version {
        size: Some(status.size),
        mtime: Some(status.mtime),
        validator: Some(format!("{seconds}.{nanos:09}")),
        stamp: stamp(status),
    }
}

fn stamp(status: &FileStat) -> Option<String> {
    let Mtime(seconds, nanos) = status.ctime;
    // Lustre counts whole seconds, and the kernel's clock for files moves in steps of up to 10 ms.
    let tick = Duration::from_millis(if nanos == 0 { 2000 } else { 20 });
    let is_settled = status.ctime.age() > tick;
    is_settled.then(|| format!("{}-{seconds}.{nanos:09}", status.inode))
}

fn entry(path: impl FnOnce() -> PathBuf, status: FileStat) -> io::Result<Entry> {
    let kind = match status.kind {
        FileKind::File => EntryKind::File,
        FileKind::Folder => EntryKind::Folder,
        FileKind::Link => EntryKind::Link(fs::read_link(path())?.into()),
        FileKind::Special => EntryKind::Special,
    };
    Ok(Entry { kind, version: version(&status), mode: Some(status.mode) })
}
