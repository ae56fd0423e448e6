//! Where a file came from, kept with the file.

pub(crate) mod blocks;

use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use restage_base::{IgnoreError, holds_secret, os_text};
use serde::{Deserialize, Serialize};
use xattr::FileExt;

use crate::fs::file::{read_at_most, real_prefix};
use crate::fs::stored::{self, Durability, Format};
use crate::{Blocks, Digest, FileStat, Mtime, open_regular};

const SOURCES: &str = "user.recov";
const META: &str = "user.recov.meta";
/// This is twice the size of the largest block table.
const LARGEST_TABLE: u64 = 1 << 20;

/// Where a staged file came from, and what it was like when it arrived.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hints {
    /// URIs, in the order in which to try them.
    pub sources: Vec<String>,
    /// Missing if someone set `user.recov` by hand.
    pub arrival: Option<StagedMetadata>,
}

/// The file as it was when its hints were recorded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StagedMetadata {
    /// The file had this many bytes.
    pub size: u64,
    /// It had this time once it was in place.
    pub mtime: Mtime,
    /// What the source called this version: an entity tag or a time.
    pub validator: Option<String>,
    /// Its content had this digest.
    pub digest: Digest,
    /// It may have holes, which limits what can be read of it once it has lost an OST.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_sparse: bool,
}

impl Format for StagedMetadata {
    const VERSION: u32 = 1;
}

impl StagedMetadata {
    /// Whether the file has kept its size, its time and its OSTs.
    pub fn describes(&self, status: &FileStat) -> bool {
        !status.is_damaged && status.size == self.size && status.mtime.matches(self.mtime)
    }

    /// Whether it is so certainly the file that arrived that its content need not be read.
    #[doc(hidden)]
    pub fn identifies(&self, status: &FileStat) -> bool {
        self.describes(status) && status.mtime.is_exactly(self.mtime)
    }
}

/// A file's hints in the state folder.
#[derive(Serialize, Deserialize)]
struct Record {
    #[serde(with = "os_text")]
    path: PathBuf,
    /// Attributes end with their file. This does the same for a record.
    inode: u64,
    /// The damaged file, which keeps the name if its repair is killed just before the rename.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    replaces: Option<u64>,
    #[serde(flatten)]
    hints: Hints,
}

impl Format for Record {
    const VERSION: u32 = 1;
}

/// Reads and writes hints and block tables.
#[derive(Clone, Debug)]
pub struct HintStore {
    state: PathBuf,
    attributes: bool,
    /// This state folder is read where the other has nothing.
    other: Option<PathBuf>,
}

impl HintStore {
    /// Uses attributes where a file system has them, and `state_folder` elsewhere.
    pub fn new(state_folder: &Path) -> Self {
        Self { state: state_folder.to_owned(), attributes: true, other: None }
    }

    /// Gives the same store, which also finds what was written to the state folder `other`.
    #[doc(hidden)]
    pub fn also_reading(self, other: Option<PathBuf>) -> Self {
        Self { other, ..self }
    }

    /// Gives `path` in the state folder, or its like in the other if only that exists.
    fn existing(&self, path: PathBuf) -> PathBuf {
        let like = self
            .other
            .as_ref()
            .zip(path.strip_prefix(&self.state).ok())
            .map(|(other, rest)| other.join(rest));
        like.filter(|like| FileStat::of(&path).is_err() && FileStat::of(like).is_ok())
            .unwrap_or(path)
    }

    /// Gives the same store, writing to the state folder only.
    pub fn without_attributes(&self) -> Self {
        Self { attributes: false, ..self.clone() }
    }

    /// Gives the folder that holds what attributes cannot.
    pub fn state_folder(&self) -> &Path {
        &self.state
    }

    /// Gives the hints of the file at `path`, which must not be a link.
    pub fn read(&self, path: &Path) -> io::Result<Option<Hints>> {
        let Some(sources) = attribute(path, SOURCES)? else {
            let Some(record) = stored::read::<Record>(&self.record_path(path))? else {
                return Ok(None);
            };
            let inode = FileStat::of(path)?.inode;
            return Ok(
                (inode == record.inode || Some(inode) == record.replaces).then_some(record.hints)
            );
        };
        let sources = String::from_utf8_lossy(&sources);
        let sources = sources.lines().map(str::trim).filter(|line| !line.is_empty());
        let arrival = attribute(path, META)?.map(|meta| stored::decode(&meta)).transpose();
        Ok(Some(Hints {
            sources: sources.map(String::from).collect(),
            arrival: arrival.map_err(|error| stored::with_path(Path::new(META), error))?,
        }))
    }

    /// Gives the hints that the state folder still has for a file that is gone.
    pub fn read_for_missing(&self, path: &Path) -> io::Result<Option<Hints>> {
        Ok(stored::read::<Record>(&self.record_path(path))?.map(|record| record.hints))
    }

    /// Sets the hints of `file`, which has the name `path` or is about to be renamed to it.
    pub fn write(&self, file: &File, path: &Path, hints: &Hints) -> io::Result<()> {
        // Anyone who can read a file can read its attributes.
        let is_public = self.attributes && !hints.sources.iter().any(|uri| holds_secret(uri));
        if is_public && set_attributes(file, hints).is_ok() {
            return Ok(());
        }
        let status = FileStat::of_open(file)?;
        if is_public && while_writable(file, &status, || set_attributes(file, hints)).is_ok() {
            return Ok(());
        }
        // No attributes here, or no room in them. Older ones would hide the record.
        remove_attributes(file, &status);
        if matches!(file.get_xattr(SOURCES), Ok(Some(_))) {
            return Err(io::Error::new(
                ErrorKind::PermissionDenied,
                "its attributes cannot be changed",
            ));
        }
        stored::create_private_folder(&self.state.join("hints"))?;
        let digest = |hints: &Hints| hints.arrival.as_ref().map(|arrival| arrival.digest);
        let same_content =
            self.read(path).ok().flatten().filter(|earlier| digest(earlier) == digest(hints));
        let replaces =
            same_content.and_then(|_| FileStat::of(path).ok()).map(|earlier| earlier.inode);
        let record =
            Record { path: path.to_owned(), inode: status.inode, replaces, hints: hints.clone() };
        stored::write(&self.record_path(path), &record, Durability::Synced)
    }

    /// Sets the sources of a file that need not be readable. What is known of its content stays.
    pub fn set_sources(&self, path: &Path, sources: Vec<String>) -> io::Result<()> {
        let (file, status) = crate::fs::file::open_any(path, rustix::fs::OFlags::RDONLY)?;
        match self.read(path).ok().flatten() {
            // Reading it again would bless any damage.
            Some(Hints { sources: earlier, arrival: Some(mut arrival) })
                if status.mtime.matches(arrival.mtime) =>
            {
                arrival.validator =
                    arrival.validator.filter(|_| earlier.first() == sources.first());
                self.write(&file, path, &Hints { sources, arrival: Some(arrival) })
            }
            _ if status.is_damaged => {
                remove_attributes(&file, &status);
                self.write(&file, path, &Hints { sources, arrival: None })
            }
            _ => self.protect(path, sources).map(drop),
        }
    }

    /// Reads `path` to record it as it is now.
    pub fn protect(&self, path: &Path, sources: Vec<String>) -> io::Result<Hints> {
        let (file, _) = open_regular(path)?;
        // A network file system settles the time only when it has written the data back.
        file.sync_all()?;
        let status = FileStat::of_open(&file)?;
        let blocks = Blocks::of_file(&file, status.size)?;
        if !FileStat::of_open(&file)?.is_unchanged_since(&status) {
            return Err(io::Error::other("it changed while being read"));
        }
        let arrival = StagedMetadata {
            size: status.size,
            mtime: status.mtime,
            validator: None,
            digest: blocks.digest(),
            is_sparse: may_have_holes(&file, &status),
        };
        let hints = Hints { sources, arrival: Some(arrival) };
        self.write(&file, path, &hints)?;
        // Without the table a repair fetches the whole file, which is no reason to fail.
        self.write_blocks(&blocks).ignore_error();
        Ok(hints)
    }

    /// Drops the hints of a file that no longer holds what its sources hold.
    pub fn remove(&self, path: &Path) -> io::Result<()> {
        self.forget(path);
        let (file, status) = crate::fs::file::open_any(path, rustix::fs::OFlags::RDONLY)?;
        remove_attributes(&file, &status);
        Ok(())
    }

    /// Drops what the state folder knows of a file that is removed on purpose.
    pub fn forget(&self, path: &Path) {
        fs::remove_file(self.record_path(path)).ignore_error();
    }

    /// Keeps a block table. It is checked when it is read, so it needs no sync.
    pub fn write_blocks(&self, blocks: &Blocks) -> io::Result<()> {
        let Some(table) = blocks.encode() else { return Ok(()) };
        stored::create_private_folder(&self.state.join("blocks"))?;
        let path = self.table_path(blocks.digest());
        stored::replace(&path, Durability::Cached, |out| out.write_all(&table))
    }

    /// Gives the file's block table or, if that is lost, the whole file as one block.
    pub fn read_blocks(&self, arrival: &StagedMetadata) -> Blocks {
        let table =
            read_at_most(&self.table_path(arrival.digest), LARGEST_TABLE).unwrap_or_default();
        Blocks::decode(&table, arrival.size, arrival.digest)
            .unwrap_or_else(|| Blocks::undivided(arrival.size, arrival.digest))
    }

    fn table_path(&self, digest: Digest) -> PathBuf {
        self.existing(self.state.join("blocks").join(digest.to_hex()))
    }

    fn record_path(&self, path: &Path) -> PathBuf {
        // A new folder gets its name only after its files have got their hints.
        let folder = path.parent().filter(|folder| *folder != Path::new("")).map(real_prefix);
        let real = folder.zip(path.file_name()).map(|(folder, name)| folder.join(name));
        let key = blake3::hash(real.as_deref().unwrap_or(path).as_os_str().as_bytes());
        self.existing(self.state.join("hints").join(format!("{}.json", &key.to_hex()[..32])))
    }
}

/// A file system that compresses also stores less than the size, so the content must bear it out.
fn may_have_holes(file: &File, status: &FileStat) -> bool {
    const STRIPE_UNIT: u64 = 64 << 10;
    let ends_in_zeros = |unit: u64| {
        let (mut tail, end) = ([0; 8], status.size.min(unit * STRIPE_UNIT));
        std::os::unix::fs::FileExt::read_exact_at(file, &mut tail, end.saturating_sub(8)).is_ok()
            && tail == [0; 8]
    };
    status.stored < status.size && (1..=status.size.div_ceil(STRIPE_UNIT)).any(ends_in_zeros)
}

fn attribute(path: &Path, name: &str) -> io::Result<Option<Vec<u8>>> {
    // The kernel clears as much memory as it is offered, and most hints are short.
    let mut short = [0; 512];
    match rustix::fs::lgetxattr(path, name, &mut short) {
        Ok(length) => return Ok(Some(short[..length].into())),
        Err(rustix::io::Errno::NODATA) => return Ok(None),
        Err(_) => {}
    }
    match xattr::get(path, name) {
        Err(error) if error.kind() == ErrorKind::Unsupported => Ok(None),
        result => result,
    }
}

fn set_attributes(file: &File, hints: &Hints) -> io::Result<()> {
    if let Some(arrival) = &hints.arrival {
        file.set_xattr(META, &stored::encode(arrival)?)?;
    }
    file.set_xattr(SOURCES, hints.sources.join("\n").as_bytes())
}

fn remove_attributes(file: &File, status: &FileStat) {
    // A read-only file may have other names, whose users count on its staying so.
    if [SOURCES, META].iter().all(|name| !matches!(file.get_xattr(name), Ok(Some(_)))) {
        return;
    }
    while_writable(file, status, || {
        let _ = file.remove_xattr(SOURCES);
        file.remove_xattr(META)
    })
    .ignore_error();
}

/// Even its owner needs write permission to change a file's attributes.
fn while_writable(
    file: &File,
    status: &FileStat,
    change: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    // On a lost OST, chmod blocks too.
    if status.mode & 0o200 != 0 || status.is_damaged {
        return change();
    }
    file.set_permissions(Permissions::from_mode(status.mode | 0o200))?;
    let changed = change();
    file.set_permissions(Permissions::from_mode(status.mode))?;
    changed
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fs::file::write_file;

    #[test]
    fn a_record_of_version_1_opens() {
        let store =
            HintStore::new(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/frozen/1/state"));
        let hints = store.read_for_missing(Path::new("/frozen/plain")).unwrap().unwrap();
        assert_eq!(
            (hints.sources, hints.arrival.unwrap().size),
            (vec!["http://data.example/plain".into()], 2)
        );
    }

    #[test]
    fn a_record_does_not_pass_to_another_file_of_the_same_name() {
        let folder = tempfile::tempdir().unwrap();
        let (store, path) =
            (HintStore::new(folder.path()).without_attributes(), folder.path().join("f"));
        write_file(&path, b"x").unwrap();
        let hints = store.protect(&path, vec!["file:///x".into()]).unwrap();
        assert_eq!(store.read(&path).unwrap(), Some(hints));
        fs::rename(&path, folder.path().join("old")).unwrap();
        write_file(&path, b"x").unwrap();
        assert_eq!(store.read(&path).unwrap(), None);
    }
}
