//! The file that takes a damaged one's place. Until its rename, the damaged one is untouched.

use std::fs::{self, File, FileTimes, OpenOptions, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use restage_lfs_ext::{
    Arrival, ByteRange, Claim, HintStore, Hints, Status, read_range, stored, work_file,
};
use xattr::FileExt as _;

use crate::inspect::Damage;

pub(crate) struct Replacement {
    pub file: Arc<File>,
    path: PathBuf,
    draft: PathBuf,
    claim: Claim,
}

impl Replacement {
    /// With what has survived of the damaged file.
    pub(crate) fn begin(path: &Path, damage: &Damage, claim: Claim) -> io::Result<Self> {
        let draft = work_file(path, "repair");
        // What a killed repair has left.
        let _ = fs::remove_file(&draft);
        let mode = if damage.remains.is_some() { 0o600 } else { 0o666 };
        let file =
            OpenOptions::new().read(true).write(true).create_new(true).mode(mode).open(&draft)?;
        let replacement = Self { file: Arc::new(file), path: path.into(), draft, claim };
        replacement.file.set_len(damage.arrival.size)?;
        if let Some((old, _)) = &damage.remains {
            for range in ByteRange::complement(&damage.ranges, damage.arrival.size) {
                replacement.copy(old, range)?;
            }
        }
        Ok(replacement)
    }

    /// Zeros stay holes, so that a sparse file takes no more room than before.
    fn copy(&self, old: &File, range: ByteRange) -> io::Result<()> {
        let mut written = Ok(());
        read_range(old, range, &mut Vec::new(), |offset, bytes| {
            if written.is_ok() && bytes.iter().any(|byte| *byte != 0) {
                written = self.file.write_all_at(bytes, offset);
                restage_lfs_ext::start_write_back(
                    &self.file,
                    ByteRange { offset, length: bytes.len() as u64 },
                );
            }
        })?;
        written
    }

    /// The blocks that are still wrong, as read back from the disk.
    pub(crate) fn faults(&self, damage: &Damage) -> io::Result<Vec<ByteRange>> {
        self.file.sync_all()?;
        let _ = rustix::fs::fadvise(&self.file, 0, None, rustix::fs::Advice::DontNeed);
        Ok(damage.blocks.find_damage(&self.file, ByteRange::between(0, damage.arrival.size)))
    }

    /// A file that was gone gets `mode` and a fresh time, or the purge would take it again.
    pub(crate) fn publish(
        &self,
        damage: &Damage,
        mode: Option<u32>,
        store: &HintStore,
    ) -> io::Result<()> {
        let file = &*self.file;
        let old = damage.remains.as_ref();
        let mtime = old.map_or_else(SystemTime::now, |(_, status)| status.mtime.into());
        file.set_times(FileTimes::new().set_modified(mtime))?;
        if let Some((old, status)) = old {
            // Its owner may have left the group since.
            let _ = std::os::unix::fs::fchown(file, None, Some(status.gid));
            copy_attributes(old, file);
        }
        let arrival = Arrival { mtime: Status::of_open(file)?.mtime, ..damage.arrival.clone() };
        if let Some(mode) = old.map(|(_, status)| status.mode).or(mode) {
            file.set_permissions(Permissions::from_mode(mode))?;
        }
        let is_as_found = match (Status::of(&self.path), old) {
            (Ok(now), Some((_, found))) => now.is_unchanged_since(found),
            (Err(error), None) => error.kind() == ErrorKind::NotFound,
            _ => false,
        };
        if !is_as_found {
            return Err(io::Error::other("it was changed during the repair"));
        }
        store.write(
            file,
            &self.path,
            &Hints { sources: damage.sources.clone(), arrival: Some(arrival) },
        )?;
        file.sync_all()?;
        self.claim.confirm()?;
        fs::rename(&self.draft, &self.path)?;
        stored::sync_folder(self.path.parent().unwrap_or(&self.path))
    }
}

impl Drop for Replacement {
    fn drop(&mut self) {
        if self.claim.confirm().is_ok() {
            let _ = fs::remove_file(&self.draft);
        }
    }
}

/// The user's attributes and access lists. A copy of Lustre's own would pin the file to its old OSTs.
fn copy_attributes(from: &File, to: &File) {
    for name in from.list_xattr().into_iter().flatten() {
        let is_kept = ["user.", "system.posix_acl_", "system.nfs4_acl"]
            .iter()
            .any(|p| name.as_encoded_bytes().starts_with(p.as_bytes()));
        if let (true, Ok(Some(value))) = (is_kept, from.get_xattr(&name)) {
            let _ = to.set_xattr(&name, &value);
        }
    }
}
