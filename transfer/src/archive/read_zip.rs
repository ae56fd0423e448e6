//! Reads zip archives, by the index at their end.

use std::cell::Cell;
use std::ffi::OsString;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStringExt;

use chrono::{Local, TimeZone};
use restage_lfs_ext::Mtime;
use zip::HasZipMetadata;
use zip::result::ZipError;

use super::read::{LONGEST_NAME, Scan, Stop, refusal};
use super::{Member, MemberKind};

/// The index follows within so many steps back from the end, even behind the longest comment.
const MOST_STEPS_BACK: u32 = 100;

/// Without a limit the search for a missing index would go through all of the file, backwards.
struct Rationed<'a, R> {
    input: R,
    /// There is no limit once the index has been found.
    steps_back: &'a Cell<Option<u32>>,
}

impl<R: Read> Read for Rationed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.input.read(buffer)
    }
}

impl<R: Seek> Seek for Rationed<'_, R> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let (before, after) = (self.input.stream_position()?, self.input.seek(to)?);
        if let Some(left) = self.steps_back.get().filter(|_| after < before) {
            self.steps_back.set(Some(left.checked_sub(1).ok_or(io::ErrorKind::UnexpectedEof)?));
        }
        Ok(after)
    }
}

pub(super) fn read(input: impl Read + Seek, scan: &mut Scan<'_>) -> Result<(), Stop> {
    let steps_back = Cell::new(Some(MOST_STEPS_BACK));
    let mut archive =
        zip::ZipArchive::new(Rationed { input, steps_back: &steps_back }).map_err(explain)?;
    steps_back.set(None);
    for index in 0..archive.len() {
        let mut file = archive.by_index(index).map_err(explain)?;
        // Many programs write UTF-8 and do not say so. Some on Windows part a path with backslashes.
        let name = str::from_utf8(file.name_raw()).unwrap_or(file.name());
        let is_from_unix = file.get_metadata().system == zip::System::Unix;
        let name =
            if is_from_unix || name.contains('/') { name.into() } else { name.replace('\\', "/") };
        let kind = if name.ends_with('/') {
            MemberKind::Folder
        } else if file.is_symlink() {
            let mut target = Vec::new();
            file.by_ref().take(LONGEST_NAME as u64 + 1).read_to_end(&mut target)?;
            MemberKind::Link(OsString::from_vec(target))
        } else {
            MemberKind::File { size: file.size(), is_sparse: false }
        };
        let mode = file.unix_mode().map(|mode| mode & 0o777).filter(|mode| *mode != 0);
        let mtime = file.last_modified().and_then(local_time);
        let path = scan.path_of(name.as_bytes())?;
        scan.add(Member { path, kind, mode, mtime }, &mut file)?;
    }
    Ok(())
}

fn local_time(time: zip::DateTime) -> Option<Mtime> {
    let [month, day, hour, minute, second] =
        [time.month(), time.day(), time.hour(), time.minute(), time.second()].map(u32::from);
    let time = Local.with_ymd_and_hms(time.year().into(), month, day, hour, minute, second);
    Some(Mtime(time.earliest()?.timestamp(), 0))
}

fn explain(error: ZipError) -> io::Error {
    match error {
        ZipError::Io(error) => error,
        ZipError::UnsupportedArchive(ZipError::PASSWORD_REQUIRED) => refusal("it needs a password"),
        ZipError::InvalidArchive(reason) => {
            refusal(format!("it is damaged or cut short ({reason})"))
        }
        other => refusal(other.to_string()),
    }
}
