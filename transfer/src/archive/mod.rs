//! Reads and writes tar and zip archives. Nothing here touches a file by a name that an archive gives.

mod compression;
pub(crate) mod read;
mod read_tar;
mod read_zip;
pub(crate) mod write;

use std::ffi::{OsStr, OsString};
use std::path::PathBuf;

use restage_lfs_ext::Mtime;

pub(crate) use self::compression::Compression;

/// What kind of file an archive is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Format {
    Tar(Option<Compression>),
    Zip,
}

const SUFFIXES: [(&str, Format); 12] = [
    (".tar", Format::Tar(None)),
    (".tar.gz", Format::Tar(Some(Compression::Gzip))),
    (".tgz", Format::Tar(Some(Compression::Gzip))),
    (".tar.zst", Format::Tar(Some(Compression::Zstd))),
    (".tar.zstd", Format::Tar(Some(Compression::Zstd))),
    (".tzst", Format::Tar(Some(Compression::Zstd))),
    (".tar.xz", Format::Tar(Some(Compression::Xz))),
    (".txz", Format::Tar(Some(Compression::Xz))),
    (".tar.bz2", Format::Tar(Some(Compression::Bzip2))),
    (".tbz2", Format::Tar(Some(Compression::Bzip2))),
    (".tbz", Format::Tar(Some(Compression::Bzip2))),
    (".zip", Format::Zip),
];

impl Format {
    /// Gives the format that a file's name asks for. An archive that is read shows its own.
    pub(crate) fn named(name: &OsStr) -> Option<Self> {
        let name = name.to_string_lossy().to_ascii_lowercase();
        SUFFIXES.iter().find(|(suffix, _)| name.ends_with(suffix)).map(|(_, format)| *format)
    }
}

/// One thing in an archive.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Member {
    /// The path is relative and not empty, and none of its parts is `.` or `..`.
    pub path: PathBuf,
    pub kind: MemberKind,
    pub mode: Option<u32>,
    pub mtime: Option<Mtime>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum MemberKind {
    File {
        size: u64,
        is_sparse: bool,
    },
    Folder,
    Link(OsString),
    /// It has the content of the earlier member with this path.
    HardLink(PathBuf),
    /// It is a device, socket or pipe.
    Special,
}
