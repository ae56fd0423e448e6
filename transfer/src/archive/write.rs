//! Writes an archive that tar or unzip can read.

use std::io::{self, Read, Seek, Write};

use chrono::{Datelike, Local, TimeZone, Timelike};
use restage_base::printable;
use tar::EntryType;
use zip::write::SimpleFileOptions;

use super::{Format, Member, MemberKind};

/// Adds a member. A file's content must have the size that the member gives.
pub(crate) type Add<'a> = &'a mut dyn FnMut(&Member, &mut dyn Read) -> io::Result<()>;

/// Writes an archive of the members that `fill` adds.
pub(crate) fn write(
    format: Format,
    mut out: impl Write + Seek,
    fill: impl FnOnce(Add<'_>) -> io::Result<()>,
) -> io::Result<()> {
    match format {
        Format::Tar(None) => write_tar(&mut out, fill)?,
        Format::Tar(Some(compression)) => {
            compression.encode(&mut out, |out| write_tar(out, fill))?
        }
        Format::Zip => {
            let mut archive = zip::ZipWriter::new(&mut out);
            let filled = fill(&mut |member, content| add_to_zip(&mut archive, member, content));
            // A writer that is dropped unfinished prints its errors.
            filled.and(archive.finish().map_err(io::Error::from))?;
        }
    }
    out.flush()
}

fn write_tar(out: &mut dyn Write, fill: impl FnOnce(Add<'_>) -> io::Result<()>) -> io::Result<()> {
    let mut archive = tar::Builder::new(out);
    fill(&mut |member, content| {
        let mut header = tar::Header::new_gnu();
        header.set_mode(member.mode.unwrap_or(0o777) & 0o777);
        header.set_mtime(member.mtime.and_then(|time| time.0.try_into().ok()).unwrap_or(0));
        header.set_uid(rustix::process::geteuid().as_raw().into());
        header.set_gid(rustix::process::getegid().as_raw().into());
        header.set_size(0);
        match &member.kind {
            MemberKind::File { size, .. } => {
                header.set_size(*size);
                archive.append_data(&mut header, &member.path, content)
            }
            MemberKind::Folder => {
                header.set_entry_type(EntryType::Directory);
                archive.append_data(&mut header, member.path.join(""), io::empty())
            }
            MemberKind::Link(target) => {
                header.set_entry_type(EntryType::Symlink);
                // `append_link` would tidy a short target up.
                match header.set_link_name_literal(target.as_encoded_bytes()) {
                    Ok(()) => archive.append_data(&mut header, &member.path, io::empty()),
                    Err(_) => archive.append_link(&mut header, &member.path, target),
                }
            }
            MemberKind::HardLink(_) | MemberKind::Special => Err(io::ErrorKind::Unsupported.into()),
        }
    })?;
    archive.finish()
}

fn add_to_zip(
    archive: &mut zip::ZipWriter<impl Write + Seek>,
    member: &Member,
    content: &mut dyn Read,
) -> io::Result<()> {
    let unfit = || {
        io::Error::other(format!(
            "zip takes only UTF-8, and tar also takes {}",
            printable(&member.path)
        ))
    };
    let name = member.path.to_str().ok_or_else(unfit)?;
    let time =
        member.mtime.and_then(|time| Local.timestamp_opt(time.0, 0).single()).and_then(|time| {
            let [month, day, hour, minute, second] =
                [time.month(), time.day(), time.hour(), time.minute(), time.second()]
                    .map(|part| part as u8);
            zip::DateTime::from_date_and_time(
                time.year().try_into().ok()?,
                month,
                day,
                hour,
                minute,
                second,
            )
            .ok()
        });
    let options = SimpleFileOptions::default()
        .unix_permissions(member.mode.unwrap_or(0o777))
        .last_modified_time(time.unwrap_or_default());
    match &member.kind {
        MemberKind::File { size, .. } => {
            // Compression may make a file a little larger.
            archive.start_file(name, options.large_file(*size > 3 << 30))?;
            io::copy(content, archive).map(drop)
        }
        MemberKind::Folder => Ok(archive.add_directory(name, options)?),
        MemberKind::Link(target) => {
            Ok(archive.add_symlink(name, target.to_str().ok_or_else(unfit)?, options)?)
        }
        MemberKind::HardLink(_) | MemberKind::Special => Err(io::ErrorKind::Unsupported.into()),
    }
}
