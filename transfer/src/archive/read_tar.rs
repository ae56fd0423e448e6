//! Reads the tar archives of GNU tar, bsdtar and Python.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::ffi::OsStringExt;

use restage_base::ByteRange;
use restage_lfs_ext::Mtime;
use tar::EntryType;

use super::read::{Scan, Stop, refusal};
use super::{Member, MemberKind};

const BLOCK: u64 = 512;
/// The headers of one member are kept in memory, and may have this many bytes.
const LARGEST_HEADERS: u64 = 16 << 20;
const NO_ARCHIVE: &str = "it is no tar or zip archive";
const LATER_VOLUME: &str = "it is a later volume of an archive";

/// Fails once it has given as many bytes as are `allowed`, and notes whether its input has ended.
struct Rationed<'a, R> {
    input: R,
    allowed: &'a Cell<u64>,
    has_ended: bool,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.input.read(buffer)?;
        self.has_ended |= count == 0 && !buffer.is_empty();
        let left = self.allowed.get().checked_sub(count as u64);
        self.allowed.set(left.ok_or_else(|| refusal("a member's headers have more than 16 MiB"))?);
        Ok(count)
    }
}

pub(super) fn read(input: &mut dyn Read, scan: &mut Scan<'_>) -> Result<(), Stop> {
    let mut first = Vec::new();
    input.take(BLOCK).read_to_end(&mut first)?;
    if !is_header(&first) {
        return Err(refusal(NO_ARCHIVE).into());
    }
    // GNU tar leaves the size of a volume's label empty, which the tar crate cannot read.
    let header = tar::Header::from_byte_slice(&first);
    if header.entry_type().as_byte() == b'V' && header.entry_size().is_err() {
        first.clear();
    }
    let allowed = Cell::new(LARGEST_HEADERS);
    let input = BufReader::with_capacity(128 << 10, first.chain(input));
    let mut archive = tar::Archive::new(Rationed { input, allowed: &allowed, has_ended: false });
    for entry in archive.entries()? {
        let mut entry = entry?;
        // Only names and maps are free. Without this, headers could expand without end.
        scan.expand((LARGEST_HEADERS - allowed.get()).saturating_sub(16 * BLOCK))?;
        check_name(&mut entry)?;
        check_volume(&mut entry)?;
        let sparse = PaxSparse::of(&mut entry)?;
        allowed.set(u64::MAX);
        add(&mut entry, sparse, scan)?;
        io::copy(&mut entry, &mut io::sink())?;
        allowed.set(LARGEST_HEADERS);
    }
    let Rationed { mut input, has_ended, .. } = archive.into_inner();
    if has_ended {
        scan.remark("it lacks the mark that ends a tar archive, so it may have been cut short");
    }
    loop {
        let rest = input.fill_buf()?;
        if rest.is_empty() {
            return Ok(());
        } else if rest.iter().any(|byte| *byte != 0) {
            scan.remark("something follows the end of the archive, and is left out, as tar does");
        }
        let length = rest.len();
        scan.expand(length as u64)?;
        input.consume(length);
    }
}

/// The tar crate cannot read a pax record that has a line break, and then gives the name in the plain header,
/// which ends after 100 bytes.
fn check_name(entry: &mut tar::Entry<'_, impl Read>) -> io::Result<()> {
    let fields = entry.header().as_old();
    let full = [("path", fields.name[98] != 0), ("linkpath", fields.linkname[98] != 0)];
    if !entry.header().entry_type().is_pax_global_extensions() && full.iter().any(|field| field.1) {
        let records: Vec<_> = entry.pax_extensions()?.into_iter().flatten().collect();
        let lacks = |key| !records.iter().flatten().any(|record| record.key() == Ok(key));
        if records.iter().any(Result::is_err)
            && full.into_iter().any(|(key, is_full)| is_full && lacks(key))
        {
            return Err(refusal(
                "it has a long name with a line break, which cannot be read in the pax format",
            ));
        }
    }
    Ok(())
}

/// A later volume in the pax format says so in a global header. That is read into memory, so this must
/// come while the limit on headers holds.
fn check_volume(entry: &mut tar::Entry<'_, impl Read>) -> io::Result<()> {
    if entry.header().entry_type().is_pax_global_extensions() {
        let mut records = entry.pax_extensions()?.into_iter().flatten().flatten();
        if records.any(|record| record.key() == Ok("GNU.volume.offset")) {
            return Err(refusal(LATER_VOLUME));
        }
    }
    Ok(())
}

/// An archive without members starts with zeros.
fn is_header(block: &[u8]) -> bool {
    if block.len() as u64 != BLOCK {
        return false;
    }
    let mut header = tar::Header::from_byte_slice(block).clone();
    let written = header.cksum().ok();
    header.set_cksum();
    block.iter().all(|byte| *byte == 0) || (written.is_some() && written == header.cksum().ok())
}

fn add(
    entry: &mut tar::Entry<'_, impl Read>,
    sparse: Option<PaxSparse>,
    scan: &mut Scan<'_>,
) -> Result<(), Stop> {
    let name = sparse
        .as_ref()
        .map_or_else(|| entry.path_bytes().into_owned(), |sparse| sparse.name.clone());
    let (header, size) =
        (entry.header(), sparse.as_ref().map_or(entry.size(), |sparse| sparse.size));
    let target = entry.link_name_bytes().unwrap_or_default();
    let kind = match header.entry_type() {
        EntryType::Directory => MemberKind::Folder,
        EntryType::Symlink => MemberKind::Link(OsString::from_vec(target.into())),
        EntryType::Link => MemberKind::HardLink(scan.path_of(&target)?),
        EntryType::Char | EntryType::Block | EntryType::Fifo => MemberKind::Special,
        EntryType::GNUSparse => MemberKind::File { size, is_sparse: true },
        // The oldest archives mark a folder only by its name.
        EntryType::Regular if name.ends_with(b"/") => MemberKind::Folder,
        EntryType::Regular | EntryType::Continuous => {
            MemberKind::File { size, is_sparse: sparse.is_some() }
        }
        other => match other.as_byte() {
            // An incremental archive has a folder's listing as its content.
            b'D' => MemberKind::Folder,
            // These are a comment on the archive, such as git's commit, and its label.
            b'g' | b'V' => return Ok(scan.expand(size)?),
            b'M' => return Err(refusal(LATER_VOLUME).into()),
            byte => {
                return Err(refusal(format!(
                    "it has a member of the unknown type {:?}",
                    char::from(byte)
                ))
                .into());
            }
        },
    };
    let mtime = header.mtime().ok().and_then(|seconds| Some(Mtime(seconds.try_into().ok()?, 0)));
    let mode = header.mode().ok().map(|mode| mode & 0o777);
    let member = Member { path: scan.path_of(&name)?, kind, mode, mtime };
    match (&member.kind, sparse) {
        (MemberKind::File { .. }, Some(PaxSparse { size, ranges, .. })) => {
            scan.add(member, &mut WithHoles { data: entry, ranges, position: 0, size })
        }
        (MemberKind::File { .. }, None) => scan.add(member, entry),
        _ => {
            scan.expand(entry.size())?;
            scan.add(member, &mut io::empty())
        }
    }
}

/// A sparse file as bsdtar stores it, and GNU tar with `--posix`. The tar crate would take its map for data.
struct PaxSparse {
    name: Vec<u8>,
    size: u64,
    /// The archive has the bytes of these ranges.
    ranges: VecDeque<ByteRange>,
}

impl PaxSparse {
    /// Reads the map at the start of `entry`, if it has one.
    fn of(entry: &mut tar::Entry<'_, impl Read>) -> io::Result<Option<Self>> {
        if !entry.header().entry_type().is_file() {
            return Ok(None);
        }
        let records = entry.pax_extensions()?.into_iter().flatten().flatten();
        let records: Vec<_> = records
            .filter_map(|record| {
                Some((record.key().ok()?.strip_prefix("GNU.sparse.")?, record.value_bytes()))
            })
            .collect();
        if records.is_empty() {
            return Ok(None);
        }
        let value = |key| records.iter().find(|record| record.0 == key).map(|record| record.1);
        let (Some(b"1"), Some(name), Some(size)) =
            (value("major"), value("name"), value("realsize"))
        else {
            return Err(refusal("it has a sparse file in a form older than GNU tar 1.16"));
        };
        let (name, size) = (name.to_vec(), number(size)?);
        let mut read = 0;
        let mut next = || {
            let (mut digits, mut byte) = (Vec::new(), [0]);
            while entry.read_exact(&mut byte).map(|()| byte != *b"\n")? {
                digits.extend(byte);
            }
            read += digits.len() as u64 + 1;
            number(&digits)
        };
        let (mut ranges, mut end) = (VecDeque::new(), 0);
        for _ in 0..next()? {
            let (offset, length) = (next()?, next()?);
            if offset < end || offset.checked_add(length).is_none_or(|end| end > size) {
                return Err(bad_map());
            }
            end = offset + length;
            ranges.extend((length > 0).then_some(ByteRange { offset, length }));
        }
        io::copy(&mut entry.take(read.next_multiple_of(BLOCK) - read), &mut io::sink())?;
        Ok(Some(Self { name, size, ranges }))
    }
}

fn number(digits: &[u8]) -> io::Result<u64> {
    str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()).ok_or_else(bad_map)
}

fn bad_map() -> io::Error {
    refusal("the map of a sparse file in it is wrong")
}

/// Puts zeros between the `ranges` that `data` has.
struct WithHoles<R> {
    data: R,
    ranges: VecDeque<ByteRange>,
    position: u64,
    size: u64,
}

impl<R: Read> Read for WithHoles<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let next = self.ranges.front().copied().unwrap_or(ByteRange::between(self.size, self.size));
        let count = match next.offset.checked_sub(self.position) {
            Some(hole @ 1..) => io::repeat(0).take(hole).read(buffer)?,
            _ => self.data.by_ref().take(next.end() - self.position).read(buffer)?,
        };
        self.position += count as u64;
        if self.position == next.end() {
            self.ranges.pop_front();
        }
        Ok(count)
    }
}
