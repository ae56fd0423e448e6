//! Puts replicas at their destination on this node. Each file appears whole, by rename.

use restage_lfs_ext::internal::create_file;
use restage_lfs_ext::temp_sibling;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use restage_base::IgnoreError;
use restage_lfs_ext::internal::check_close;
use restage_lfs_ext::{FileKind, FileStat, stored, umask};

use super::manifest::{self, Manifest};
use crate::net::address::for_node;
use restage_lfs_ext::internal::if_allowed;

pub(super) struct Destination {
    folder: PathBuf,
    /// The name that the only file gets.
    renamed: Option<PathBuf>,
    may_link: bool,
    /// Several nodes may share the folder, and each must find its own temporary files again.
    unique: String,

    umask: u32,
}

impl Destination {
    /// Makes the folders and the links.
    pub(super) fn prepare(manifest: &Manifest, node: &str) -> io::Result<Self> {
        let path = for_node(&manifest.destination, node);
        let (folder, renamed) = match path.parent() {
            Some(parent)
                if manifest.may_rename && FileKind::of(&path) != Some(FileKind::Folder) =>
            {
                (parent.to_owned(), Some(path))
            }
            _ => (path, None),
        };
        let create = |path: &Path, mode: Option<u32>| {
            DirBuilder::new().mode(mode.unwrap_or(0o777) & 0o777 | 0o700).create(path)
        };
        let (top, inner): (Vec<_>, Vec<_>) =
            manifest.folders.iter().partition(|(path, _)| path.0.is_empty());
        if let (Some((_, mode)), Some(parent)) = (top.first(), folder.parent()) {
            fs::create_dir_all(parent).and_then(|()| create(&folder, *mode)).ignore_error();
        }
        fs::create_dir_all(&folder).map_err(|error| stored::with_path(&folder, error))?;
        for (inner, mode) in inner.into_iter().map(|(path, mode)| (folder.join(&path.0), *mode)) {
            match (create(&inner, mode), FileStat::of(&inner).map(|status| status.kind)) {
                (_, Ok(FileKind::Folder)) => {}
                (_, Ok(_)) => {
                    return Err(stored::with_path(
                        &inner,
                        io::Error::other("a file or a link is in this folder's way"),
                    ));
                }
                (made, Err(error)) => {
                    return Err(stored::with_path(&inner, made.err().unwrap_or(error)));
                }
            }
        }

        let destination = Self {
            folder,
            renamed,
            may_link: manifest.may_link,
            unique: format!("{:x}", fastrand::u64(..)),
            umask: umask(),
        };
        for (path, target) in &manifest.links {
            destination
                .replace(&destination.folder.join(&path.0), |temp| symlink(&target.0, temp))?;
        }
        Ok(destination)
    }

    fn path(&self, file: &manifest::File) -> PathBuf {
        self.renamed.clone().unwrap_or_else(|| self.folder.join(&file.path))
    }

    /// Names the temporary file for one that has no room in the cache.
    pub(super) fn temp(&self, file: &manifest::File) -> PathBuf {
        temp_sibling(&self.path(file), &self.unique)
    }

    fn replace(&self, path: &Path, make: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
        let temp = temp_sibling(path, &self.unique);
        let made = make(&temp).and_then(|()| fs::rename(&temp, path));
        // A rename onto another name of the same file leaves both.
        fs::remove_file(&temp).ignore_error();
        made.map_err(|error| stored::with_path(path, error))
    }

    fn dress(&self, copy: &File, file: &manifest::File) -> io::Result<()> {
        let mode = file.mode.unwrap_or(0o666) & 0o777 & !self.umask;
        if_allowed(copy.set_permissions(Permissions::from_mode(mode)))?;
        if_allowed(file.mtime.map_or(Ok(()), |mtime| copy.set_modified(mtime.into()))).map(drop)
    }

    /// Gives a verified [`temp`](Self::temp) its name.
    pub(super) fn publish(&self, file: &manifest::File) -> io::Result<PathBuf> {
        let path = self.path(file);
        self.replace(&path, |temp| self.dress(&File::open(temp)?, file)).map(|()| path)
    }

    /// Makes a copy, or a clone where the file system has them. A link has the replica's mode.
    pub(super) fn copy(&self, replica: &Path, file: &manifest::File) -> io::Result<()> {
        self.replace(&self.path(file), |temp| {
            if self.may_link
                && file.mode.unwrap_or(0) & 0o111 == 0
                && fs::hard_link(replica, temp).is_ok()
            {
                return Ok(());
            }
            let mut copy = create_file(temp, 0o600, file.size)?;
            if io::copy(&mut File::open(replica)?.take(file.size), &mut copy)? < file.size {
                return Err(ErrorKind::UnexpectedEof.into());
            }
            check_close(&copy)?;
            self.dress(&copy, file)
        })
    }
}
