//! Hands an archive's members to a caller, one after the other, once each has passed the checks that
//! all formats share.

use std::ffi::OsStr;
use std::io::{self, BufRead, Read, Seek};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use restage_base::{Size, printable};
use restage_lfs_ext::is_temp_file;

use super::compression::{Compression, Decoder};
use super::{Member, MemberKind, read_tar, read_zip};

const MOST_MEMBERS: u64 = 5_000_000;
/// The names of all members may have this many bytes together.
const MOST_NAME_BYTES: u64 = 1 << 30;
/// No system call takes a longer path.
pub(super) const LONGEST_NAME: usize = 4096;
const DEEPEST: usize = 256;
/// So many bytes at the start of a file show what it is.
pub(crate) const SIGNATURE: usize = 10;

/// Why the reading has stopped early.
#[derive(Debug)]
pub(crate) enum Stop {
    /// The archive cannot be read on, or must not be.
    Archive(io::Error),
    /// The caller has failed.
    Caller(crate::Error),
    /// The caller has all that it wants.
    Satisfied,
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Self::Archive(error)
    }
}

pub(super) fn refusal(reason: impl Into<String>) -> io::Error {
    io::Error::other(reason.into())
}

type Visit<'a> = &'a mut dyn FnMut(Member, &mut dyn Read) -> Result<(), Stop>;

/// One pass over an archive.
pub(crate) struct Scan<'a> {
    visit: Visit<'a>,
    /// This tells how many bytes the members may have together.
    limit: &'a dyn Fn() -> u64,
    members: u64,
    bytes: u64,
    name_bytes: u64,
    /// The caller's user should be told these things.
    pub remarks: Vec<&'static str>,
}

/// Whether a file with this `start` is a zip archive, which cannot be read without seeking.
pub(crate) fn is_zip(start: &[u8]) -> bool {
    matches!(start, [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] | [b'P', b'K', 7, 8, ..])
}

impl<'a> Scan<'a> {
    /// `visit` gets each member, and for a file a reader that gives exactly its size or fails.
    pub(crate) fn new(limit: &'a dyn Fn() -> u64, visit: Visit<'a>) -> Self {
        Self { visit, limit, members: 0, bytes: 0, name_bytes: 0, remarks: Vec::new() }
    }

    /// Reads `input`, which has this `start`, to its end, so that its own checksum is verified.
    pub(crate) fn tar(&mut self, start: &[u8], input: impl BufRead) -> Result<(), Stop> {
        match Compression::of(start) {
            Some(compression) => read_tar::read(&mut Decoder::new(compression, input)?, self),
            None => read_tar::read(&mut { input }, self),
        }
    }

    pub(crate) fn zip(&mut self, input: impl Read + Seek) -> Result<(), Stop> {
        read_zip::read(input, self)
    }

    pub(super) fn remark(&mut self, remark: &'static str) {
        if !self.remarks.contains(&remark) {
            self.remarks.push(remark);
        }
    }

    /// Makes a member's path of the name that the archive gives it, and refuses one that leads outside.
    pub(super) fn path_of(&mut self, name: &[u8]) -> io::Result<PathBuf> {
        let written = Path::new(OsStr::from_bytes(name));
        if name.len() > LONGEST_NAME || written.components().count() > DEEPEST {
            return Err(refusal(format!(
                "a name in it has more than {LONGEST_NAME} bytes or {DEEPEST} parts"
            )));
        }
        let mut path = PathBuf::new();
        for part in written.components() {
            match part {
                Component::Normal(part) if !part.as_bytes().contains(&0) => path.push(part),
                Component::CurDir => {}
                Component::RootDir => {
                    self.remark("its names start with a slash, which is left out")
                }
                _ => {
                    return Err(refusal(format!(
                        "it holds {}, which leads out of the destination",
                        printable(written)
                    )));
                }
            }
        }
        Ok(path)
    }

    /// Counts `bytes` against the limit on expansion.
    pub(super) fn expand(&mut self, bytes: u64) -> io::Result<()> {
        self.bytes = self.bytes.saturating_add(bytes);
        check_expansion(self.bytes, (self.limit)())
    }

    pub(super) fn add(&mut self, member: Member, content: &mut dyn Read) -> Result<(), Stop> {
        let (size, target) = match &member.kind {
            MemberKind::File { size, .. } => (*size, 0),
            MemberKind::Link(target) => (0, target.len()),
            _ => (0, 0),
        };
        self.members += 1;
        self.name_bytes += (member.path.as_os_str().len() + target) as u64;
        if self.members > MOST_MEMBERS || self.name_bytes > MOST_NAME_BYTES || target > LONGEST_NAME
        {
            let names = Size(MOST_NAME_BYTES);
            return Err(refusal(format!("an archive may have {MOST_MEMBERS} members, with {names} of names and {LONGEST_NAME} bytes in a link")).into());
        }
        self.expand(size)?;
        if member.path.as_os_str().is_empty() {
            return match member.kind {
                MemberKind::Folder => Ok(()),
                _ => Err(refusal("a file in it has no name").into()),
            };
        }
        // As in a folder that is copied, the work files of transfers are left out.
        if member.path.iter().any(is_temp_file) {
            return Ok(());
        }
        (self.visit)(member, &mut Exact { content, left: size })
    }
}

/// Fails if `bytes` are more than an archive may expand to.
pub(crate) fn check_expansion(bytes: u64, limit: u64) -> io::Result<()> {
    if bytes <= limit {
        return Ok(());
    }
    Err(refusal(format!(
        "it expands to more than {}, the limit for its size; if that is meant, raise the limit with unpack-limit=SIZE",
        Size(limit)
    )))
}

/// Gives the size that a member was said to have, and fails if it has another.
struct Exact<'a> {
    content: &'a mut dyn Read,
    left: u64,
}

impl Read for Exact<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if buffer.is_empty() {
            return Ok(0);
        }
        let count = self.content.read(buffer)?;
        if count == 0 && self.left > 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let left = self.left.checked_sub(count as u64);
        self.left = left.ok_or_else(|| refusal("a file in it is longer than its header says"))?;
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::{Format, SUFFIXES, write};
    use super::*;

    type Contents = Vec<(Member, Vec<u8>)>;

    fn sample() -> Contents {
        let member = |path: &str, kind| Member {
            path: path.into(),
            kind,
            mode: Some(0o750),
            mtime: Some(restage_lfs_ext::Mtime(1_700_000_000, 0)),
        };
        vec![
            (member("d", MemberKind::Folder), Vec::new()),
            (
                member(&"d/é".repeat(60), MemberKind::File { size: 600, is_sparse: false }),
                vec![7; 600],
            ),
            (member("l", MemberKind::Link("../x/".repeat(30).into())), Vec::new()),
        ]
    }

    fn pack(format: Format, contents: &Contents) -> Vec<u8> {
        let mut out = Cursor::new(Vec::new());
        let fill = |add: write::Add<'_>| {
            contents.iter().try_for_each(|(member, bytes)| add(member, &mut &bytes[..]))
        };
        write::write(format, &mut out, fill).unwrap();
        out.into_inner()
    }

    fn unpack(archive: &[u8]) -> Result<Contents, Stop> {
        let mut contents = Vec::new();
        let mut visit = |member: Member, content: &mut dyn Read| {
            let mut bytes = Vec::new();
            content.read_to_end(&mut bytes)?;
            contents.push((member, bytes));
            Ok(())
        };
        let mut scan = Scan::new(&|| 1 << 20, &mut visit);
        if is_zip(archive) { scan.zip(Cursor::new(archive)) } else { scan.tar(archive, archive) }?;
        Ok(contents)
    }

    #[test]
    fn each_format_gives_back_what_was_packed() {
        for (suffix, format) in SUFFIXES {
            assert_eq!(unpack(&pack(format, &sample())).unwrap(), sample(), "{suffix}");
            assert_eq!(unpack(&pack(format, &Vec::new())).unwrap(), [], "{suffix}");
        }
    }

    #[test]
    fn a_compressed_archive_that_is_cut_anywhere_is_refused() {
        for (suffix, format) in &SUFFIXES[1..] {
            let archive = pack(*format, &sample());
            for length in (0..archive.len()).rev().step_by(7) {
                assert!(unpack(&archive[..length]).is_err(), "{suffix} {length}");
            }
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..Default::default() })]

        #[test]
        fn a_spoilt_archive_gives_only_harmless_names(is_zip: bool, changes: Vec<(prop::sample::Index, u8)>) {
            let mut archive = pack(if is_zip { Format::Zip } else { Format::Tar(None) }, &sample());
            for (at, byte) in changes.into_iter().take(4) {
                *at.get_mut(&mut archive) = [byte, b'.', b'/'][usize::from(byte % 3)];
            }
            for (member, _) in unpack(&archive).unwrap_or_default() {
                prop_assert!(member.path.components().all(|part| matches!(part, Component::Normal(_))));
            }
        }
    }
}
