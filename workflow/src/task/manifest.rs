//! What an item holds. On scratch an item is a folder with `data` and `manifest.json`, and exists
//! only if it has both.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use restage_base::{ByteRange, IgnoreError, OsText, os_text};
use restage_lfs_ext::internal::{check_close, create_file, if_allowed, try_read_range};
use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{
    Blocks, Digest, FileKind, FileStat, Hints, Mtime, is_temp_file, open_regular, read_file,
    temp_sibling,
};
use restage_transfer::internal::Content;
use serde::{Deserialize, Serialize};

use super::spec::{ContentId, Folders};
use crate::hash::Hash;

pub(crate) const DATA: &str = "data";
pub(crate) const MANIFEST: &str = "manifest.json";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// Each folder comes with its mode, and before those within it.
    pub folders: Vec<(OsText, u32)>,
    pub files: Vec<Entry>,
    /// Each link comes with its target.
    pub links: Vec<(OsText, OsText)>,
}

impl Format for Manifest {
    const VERSION: u32 = 1;
    /// It lists a whole volume, and only its own workflow reads it.
    const LARGEST: u64 = u64::MAX;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Entry {
    #[serde(with = "os_text")]
    pub path: PathBuf,
    pub size: u64,
    /// The file was made with this mode. The stored file is read-only.
    pub mode: u32,
    pub mtime: Mtime,
    pub digest: Digest,
    /// A source's file has hints, for its repair.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hints: Option<Hints>,
}

/// Calls `visit` with each path below `top`, and with what is there.
pub(crate) fn walk(
    top: &Path,
    visit: &mut dyn FnMut(PathBuf, FileStat) -> io::Result<()>,
) -> io::Result<()> {
    let mut open = vec![PathBuf::new()];
    while let Some(folder) = open.pop() {
        let names = fs::read_dir(top.join(&folder))
            .and_then(|all| all.map(|one| Ok(one?.file_name())).collect());
        let mut names: Vec<_> = names.map_err(|error| stored::with_path(&folder, error))?;
        names.sort_unstable();
        for path in
            names.into_iter().filter(|name| !is_temp_file(name)).map(|name| folder.join(name))
        {
            let status = FileStat::of(&top.join(&path))?;
            open.extend((status.kind == FileKind::Folder).then(|| path.clone()));
            visit(path, status)?;
        }
    }
    Ok(())
}

pub(crate) fn digest_of(path: &Path) -> io::Result<Digest> {
    open_regular(path)
        .and_then(|(file, status)| Blocks::of_file(&file, status.size))
        .map(|blocks| blocks.digest())
}

pub(crate) fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    if_allowed(fs::set_permissions(path, Permissions::from_mode(mode & 0o777))).map(drop)
}

/// Makes a clone where the file system has them, and else a copy.
pub(crate) fn copy_file(
    from: &Path,
    to: &Path,
    size: u64,
    (mode, mtime): (u32, Mtime),
) -> io::Result<()> {
    let source = open_regular(from).map_err(|error| stored::with_path(from, error))?.0;
    let mut copy = create_file(to, 0o600, size)?;
    if size < 1 << 20 || rustix::fs::ioctl_ficlone(&copy, &source).is_err() {
        let whole = ByteRange::between(0, size);
        let written =
            try_read_range(&source, whole, &mut Vec::new(), |_, bytes| copy.write_all(bytes))?;
        written.map_err(|error| stored::with_path(to, error))?;
    }
    check_close(&copy).map_err(|error| stored::with_path(to, error))?;
    if_allowed(copy.set_modified(mtime.into()))?;
    set_mode(to, mode)
}

impl Manifest {
    /// Reads all that a job has left in `data`. Devices, sockets and pipes are no part of a volume.
    pub(crate) fn scan(data: &Path) -> io::Result<Self> {
        let mut manifest = Self::default();
        walk(data, &mut |path, FileStat { kind, size, mode, mtime, links, .. }| {
            let place = data.join(&path);
            match kind {
                FileKind::Folder => {
                    set_mode(&place, mode | 0o700)?;
                    manifest.folders.push((OsText(path.into()), mode | 0o700));
                }
                FileKind::Link => {
                    manifest.links.push((OsText(path.into()), OsText(fs::read_link(place)?.into())))
                }
                FileKind::Special => {}
                FileKind::File => {
                    // Its other name may be in an input, which a later job's write must not reach.
                    if links > 1 {
                        let own = temp_sibling(&place, "own");
                        copy_file(&place, &own, size, (mode, mtime))
                            .and_then(|()| fs::rename(own, &place))?;
                    }
                    let digest =
                        digest_of(&place).map_err(|error| stored::with_path(&path, error))?;
                    manifest.files.push(Entry { path, size, mode, mtime, digest, hints: None });
                }
            }
            Ok(())
        })?;
        Ok(manifest)
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.size).sum()
    }

    /// Gives a digest of what it holds, which is the same for two copies that were made at different times.
    pub(crate) fn content(&self) -> Hash {
        let files =
            self.files.iter().map(|file| (&*file.path, Content::File(file.size, file.digest)));
        let links = self
            .links
            .iter()
            .map(|(path, target)| (Path::new(&path.0), Content::Link(target.0.clone())));
        Hash::of_tree(files.chain(links))
    }

    pub(crate) fn encode(&self) -> io::Result<(Vec<u8>, ContentId)> {
        let text = stored::encode(self)?;
        let label = self.label(&text);
        Ok((text, label))
    }

    fn label(&self, text: &[u8]) -> ContentId {
        ContentId {
            manifest: blake3::hash(text).into(),
            length: text.len() as u64,
            bytes: self.bytes(),
        }
    }

    pub(crate) fn read(file: &Path) -> io::Result<(Self, ContentId)> {
        let text = read_file(file)?;
        let manifest: Self = stored::decode(&text)?;
        let label = manifest.label(&text);
        Ok((manifest, label))
    }

    /// Gives the manifest of the item in `folder`, if all of the item is there. A file whose time
    /// is off is read.
    pub(crate) fn of_whole(folder: &Path) -> Option<Self> {
        let (manifest, _) = Self::read(&folder.join(MANIFEST)).ok()?;
        let is_whole = |file: &Entry| {
            let path = folder.join(DATA).join(&file.path);
            FileStat::of(&path).is_ok_and(|now| {
                (now.kind, now.size, now.is_damaged) == (FileKind::File, file.size, false)
                    && (now.mtime.is_exactly(file.mtime)
                        || digest_of(&path).is_ok_and(|digest| digest == file.digest))
            })
        };
        (FileKind::of(&folder.join(DATA)).is_some() && manifest.files.iter().all(is_whole))
            .then_some(manifest)
    }

    /// Makes the files in `folder` read-only, and then makes it an item.
    pub(crate) fn seal(&self, folder: &Path) -> io::Result<ContentId> {
        self.set_modes(&folder.join(DATA), !0o222)?;
        let (text, label) = self.encode()?;
        stored::replace(&folder.join(MANIFEST), Durability::Cached, |out| out.write_all(&text))?;
        Ok(label)
    }

    pub(crate) fn set_modes(&self, data: &Path, mask: u32) -> io::Result<()> {
        self.files.iter().try_for_each(|file| set_mode(&data.join(&file.path), file.mode & mask))
    }

    fn lay_out(
        &self,
        top: &Path,
        mut place: impl FnMut(&Entry, &Path) -> io::Result<()>,
    ) -> io::Result<()> {
        fs::create_dir_all(top).map_err(|error| stored::with_path(top, error))?;
        for (folder, mode) in &self.folders {
            let folder = top.join(&folder.0);
            fs::create_dir(&folder).and_then(|()| set_mode(&folder, *mode))?;
        }
        self.files.iter().try_for_each(|file| place(file, &top.join(&file.path)))?;
        self.links.iter().try_for_each(|(path, target)| symlink(&target.0, top.join(&path.0)))
    }

    /// `find` tells where each file is now.
    pub(crate) fn copy_to(&self, top: &Path, find: &dyn Fn(&Entry) -> PathBuf) -> io::Result<()> {
        self.lay_out(top, |file, to| copy_file(&find(file), to, file.size, (file.mode, file.mtime)))
    }

    /// Read-only folders of hard links. Gives each file as it is, to tell later whether it has changed.
    pub(crate) fn link_to(
        &self,
        top: &Path,
        find: &dyn Fn(&Entry) -> PathBuf,
    ) -> io::Result<Vec<(PathBuf, FileStat)>> {
        let mut linked = Vec::new();
        self.lay_out(top, |file, to| {
            let (from, mode) = (find(file), file.mode & 0o555);
            let status = FileStat::of(&from).map_err(|error| stored::with_path(&from, error))?;
            // In a cache, files with one content share a mode and a time.
            let is_alike = status.mode & 0o100 == mode & 0o100 && status.mtime.matches(file.mtime);
            if is_alike && fs::hard_link(&from, to).is_ok() {
                linked.push((from, status));
                return Ok(());
            }
            copy_file(&from, to, file.size, (mode, file.mtime))
        })?;
        let folders = self.folders.iter().map(|(folder, _)| top.join(&folder.0));
        folders.chain([top.into()]).try_for_each(|folder| set_mode(&folder, 0o555))?;
        Ok(linked)
    }

    /// Writes a copy as the item in `folder`, which appears whole or not at all.
    pub(crate) fn save(
        &self,
        folder: &Path,
        find: &dyn Fn(&Entry) -> PathBuf,
    ) -> io::Result<ContentId> {
        self.save_if(folder, find, &|_| true)
    }

    /// Does the same, if `is_right` approves of the copied files.
    pub(crate) fn save_if(
        &self,
        folder: &Path,
        find: &dyn Fn(&Entry) -> PathBuf,
        is_right: &dyn Fn(&Path) -> bool,
    ) -> io::Result<ContentId> {
        let temp = temp_sibling(folder, &format!("{:x}", fastrand::u64(..)));
        let saved =
            self.copy_to(&temp.join(DATA), find).and_then(|()| match is_right(&temp.join(DATA)) {
                true => self.seal(&temp),
                false => Err(ErrorKind::InvalidData.into()),
            });
        let saved = saved.and_then(|label| replace_item(&temp, folder).map(|()| label));
        restage_nodes::remove_tree(&temp);
        saved
    }
}

/// An earlier try may have left one.
pub(crate) fn replace_item(temp: &Path, folder: &Path) -> io::Result<()> {
    match fs::rename(temp, folder) {
        Err(error)
            if matches!(error.kind(), ErrorKind::DirectoryNotEmpty | ErrorKind::AlreadyExists) =>
        {
            remove_item(folder);
            fs::rename(temp, folder)
        }
        renamed => renamed,
    }
    .map_err(|error| stored::with_path(folder, error))
}

/// The manifest goes first, so that no remains pass for an item.
pub(crate) fn remove_item(folder: &Path) {
    fs::remove_file(folder.join(MANIFEST)).ignore_error();
    restage_nodes::remove_tree(folder);
}

/// Removes the item called `name` from scratch, and its replica.
pub(crate) fn remove_copies(folders: &Folders, name: &str) {
    remove_item(&folders.item(name));
    remove_item(&folders.replica(name));
}

pub(crate) fn has_item(folder: &Path) -> bool {
    FileKind::of(&folder.join(MANIFEST)).is_some()
}
