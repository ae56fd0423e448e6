//! Files that a broadcast has written only once, at their destination. The cache has a second name for
//! each, `objects/DIGEST.KEY`, which outlasts the first.
//!
//! The user may write to such a file, so it is never handed on as it is. A later broadcast first makes an
//! ordinary object of it, and verifies that.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use restage_base::IgnoreError;
use restage_lfs_ext::internal::create_file;
use restage_lfs_ext::{Digest, FileStat, open_regular};

use super::Cache;

/// Gives the digest and the key in a shared file's name. The key may be empty.
pub(super) fn parse(name: &OsStr) -> Option<(Digest, &str)> {
    let (digest, key) = name.to_str()?.split_once('.')?;
    Some((blake3::Hash::from_hex(digest).ok()?.into(), key))
}

/// The shared files that a cache had when it was listed.
#[derive(Default)]
pub(crate) struct SharedFiles {
    digests: HashMap<String, Digest>,
    paths: HashMap<Digest, PathBuf>,
}

impl SharedFiles {
    pub(crate) fn digest_of(&self, key: &str) -> Option<Digest> {
        self.digests.get(key).copied()
    }
}

impl Cache {
    /// Whether a file in `folder` can have a name in the cache too.
    pub(crate) fn can_share(&self, folder: &Path) -> bool {
        // Two mounts of one device cannot, so only a trial tells.
        let (own, other) =
            (self.temp(), restage_lfs_ext::internal::unique_sibling(&folder.join("trial")));
        let is_linked =
            create_file(&own, 0o600, 0).and_then(|_| fs::hard_link(&own, &other)).is_ok();
        fs::remove_file(own).ignore_error();
        is_linked && fs::remove_file(other).is_ok()
    }

    /// Gives a verified file a name in the cache, and tells whether it now takes the room that was reserved.
    pub(crate) fn share(&self, file: &Path, digest: Digest, key: Option<&str>) -> bool {
        let name = format!("objects/{}.{}", digest.to_hex(), key.unwrap_or_default());
        fs::hard_link(file, self.folder.join(name)).is_ok()
    }

    pub(crate) fn shared_files(&self) -> SharedFiles {
        let mut all = SharedFiles::default();
        for entry in fs::read_dir(self.folder.join("objects")).into_iter().flatten().flatten() {
            if let Some((digest, key)) = parse(&entry.file_name()) {
                all.digests.insert(key.into(), digest);
                all.paths.insert(digest, entry.path());
            }
        }
        all
    }

    /// Makes an object of the shared file with this digest, and [pins](Self::pin) that.
    pub(crate) fn adopt(&self, all: &SharedFiles, digest: Digest, size: u64) -> Option<PathBuf> {
        let (shared, temp) = (all.paths.get(&digest)?, self.temp());
        let take = || {
            let (mut file, status) = open_regular(shared)?;
            if status.size != size {
                return Err(io::ErrorKind::InvalidData.into());
            }
            if status.links == 1 {
                fs::rename(shared, &temp)?;
            } else {
                io::copy(
                    &mut io::Read::take(&mut file, size),
                    &mut create_file(&temp, 0o600, size)?,
                )?;
            }
            File::open(&temp)?.set_modified(std::time::SystemTime::now())?;
            self.install(&temp, digest)
        };
        let taken = take();
        [shared, &temp].into_iter().for_each(|path| fs::remove_file(path).ignore_error());
        taken.ok()?;
        let key = shared.file_name().and_then(parse).map(|(_, key)| key);
        self.note_source(key.filter(|key| !key.is_empty()), digest);
        self.pin(digest, size)
    }

    fn install(&self, temp: &Path, digest: Digest) -> io::Result<()> {
        fs::set_permissions(temp, std::os::unix::fs::PermissionsExt::from_mode(0o444))?;
        // Another process may have made the object meanwhile, and be using it.
        match FileStat::of(&self.object(digest)) {
            Ok(_) => Ok(()),
            Err(_) => fs::rename(temp, self.object(digest)),
        }
    }
}
