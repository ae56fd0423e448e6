//! Puts replicas at their destination on this node. Each file appears whole, by rename.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};

use restage_base::IgnoreError;
use restage_lfs_ext::internal::{check_close, create_file};
use restage_lfs_ext::{FileKind, FileStat, stored, temp_sibling, umask};

use super::manifest::{self, Manifest};
use crate::cache::Cache;
use crate::net::address::for_node;
use crate::net::receive::set_mode_and_time;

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

    /// Names the temporary file for one that is written straight to its destination.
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

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    /// Whether `file` may be made in the cache and moved here. A folder that gives new files its group or its
    /// access list would not give them to that one.
    pub(super) fn takes_from(&self, cache: &Cache, file: &manifest::File) -> bool {
        let path = self.path(file);
        let folder = path.parent().unwrap_or(&path);
        let has_list =
            rustix::fs::getxattr(folder, "system.posix_acl_default", &mut [0u8; 0][..]).is_ok();
        !has_list
            && FileStat::of_target(folder).is_ok_and(|status| status.mode & 0o2000 == 0)
            && cache.can_share(folder)
    }

    pub(super) fn mode(&self, file: &manifest::File) -> u32 {
        file.mode.unwrap_or(0o666) & 0o777 & !self.umask
    }

    /// Gives a verified [`temp`](Self::temp) its name.
    pub(super) fn publish(&self, temp: &Path, file: &manifest::File) -> io::Result<PathBuf> {
        let path = self.path(file);
        fs::rename(temp, &path).map_err(|error| stored::with_path(&path, error))?;
        Ok(path)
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
            set_mode_and_time(&copy, self.mode(file), file.mtime)
        })
    }
}
