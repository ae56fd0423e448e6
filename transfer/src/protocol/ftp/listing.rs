//! What an FTP server says about files: `MLSD`'s facts, or `LIST`'s lines for people.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use suppaftp::list::{File, ListParser, PosixPexQuery};

use crate::protocol::{Entry, EntryKind, Version};

const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

/// Tells why a listing is incomplete, if its closing reply says so although its code means success.
/// Pure-FTPd stops at 10,000 names in this way, and vsftpd sends a folder that it cannot open as
/// empty.
pub(super) fn shortfall(reply: &[u8]) -> Option<String> {
    // The reply may quote the folder's name, so single words would be too little.
    const SIGNS: [&str; 5] = [
        "output truncated",
        "listing truncated",
        "failed to open",
        "could not open",
        "permission denied",
    ];
    let line = reply.lines().map(ByteSlice::to_str_lossy).find(|line| {
        let line = line.to_lowercase();
        SIGNS.iter().any(|sign| line.contains(sign))
    })?;
    Some(format!("the server has not listed all of it: {}", line.trim()))
}

/// `YYYYMMDDHHMMSS[.sss]` in UTC.
pub(super) fn time(text: &[u8]) -> Option<i64> {
    let text = text.trim_ascii().get(..14)?.to_str().ok()?;
    Some(chrono::NaiveDateTime::parse_from_str(text, "%Y%m%d%H%M%S").ok()?.and_utc().timestamp())
}

/// `type=file;size=5; NAME`. The folder itself and its parent get the name `.`. suppaftp
/// would take a missing size for zero, and the parent for a subfolder.
pub(super) fn facts(line: &[u8]) -> Option<(OsString, Entry)> {
    let (_, mut name) = split(line)?;
    let fact = |key| fact(line, key);
    let kind = fact("type")?;
    let link = fact("unix.slink").map(|target| percent_encoding::percent_decode(target).collect());
    let link = link.or(kind
        .split_once_str("link:")
        .map(|(_, target)| target.to_vec())
        .filter(|target| !target.is_empty()));
    let kind = match (&kind.to_ascii_lowercase()[..], link) {
        (b"cdir" | b"pdir", _) => {
            name = b".";
            EntryKind::Folder
        }
        (_, Some(target)) => EntryKind::Link(OsString::from_vec(target)),
        (b"dir", _) => EntryKind::Folder,
        (b"file", _) => EntryKind::File,
        // ProFTPD and Pure-FTPd do not tell the target.
        (kind, _) if kind.contains_str("link") => EntryKind::Link(OsString::new()),
        _ => EntryKind::Special,
    };
    let number = |key, radix| u64::from_str_radix(fact(key)?.to_str().ok()?, radix).ok();
    let version = Version::dated(number("size", 10), fact("modify").and_then(time));
    Some((
        OsString::from_vec(name.to_vec()),
        Entry { kind, version, mode: number("unix.mode", 8).map(|mode| mode as u32 & 0o7777) },
    ))
}

/// Gives the names in the lines of `MLSD` that lead to the listed folder itself. ProFTPD leaves such a link
/// out of `LIST`.
pub(super) fn names_of_itself(text: &[u8]) -> HashSet<OsString> {
    let own = text.lines().find(|line| fact(line, "type") == Some(b"cdir"));
    let own = own.and_then(|line| fact(line, "unique"));
    let same = text.lines().filter(|line| own.is_some() && fact(line, "unique") == own);
    same.filter_map(|line| Some(facts(line)?.0)).collect()
}

fn split(line: &[u8]) -> Option<(&[u8], &[u8])> {
    line.split_once_str("; ").or_else(|| line.split_once_str(" "))
}

fn fact<'a>(line: &'a [u8], key: &str) -> Option<&'a [u8]> {
    let mut facts = split(line)?.0.split_str(";").filter_map(|fact| fact.split_once_str("="));
    facts.find(|(name, _)| name.eq_ignore_ascii_case(key.as_bytes())).map(|(_, value)| value)
}

/// Reads a line as `ls -l` or DOS writes it. Its time is too rough to tell versions apart.
pub(super) fn long(line: &[u8]) -> Option<(OsString, Entry)> {
    let text = line.to_str().ok();
    let Some(file) = text.and_then(ordinary) else { return unix(line) };
    let kind = match file.symlink() {
        Some(target) => EntryKind::Link(target.into()),
        None if file.is_directory() => EntryKind::Folder,
        None => EntryKind::File,
    };
    let rights = |who| [file.can_read(who), file.can_write(who), file.can_execute(who)];
    let bits =
        [PosixPexQuery::Owner, PosixPexQuery::Group, PosixPexQuery::Others].map(rights).concat();
    // A DOS line starts with its date, and tells no permissions.
    let mode = (!line[0].is_ascii_digit())
        .then(|| bits.iter().fold(0, |mode, bit| mode << 1 | u32::from(*bit)));
    Some((
        file.name().into(),
        Entry { kind, version: Version::dated(Some(file.size() as u64), None), mode },
    ))
}

/// Has suppaftp read the line, unless it would drop blanks from the name or cut it at an arrow.
fn ordinary(line: &str) -> Option<File> {
    let Ok(file) = ListParser::parse_posix(line) else { return ListParser::parse_dos(line).ok() };
    let target = file.symlink().map(|target| format!(" -> {}", target.display()));
    let head = line.strip_suffix(&format!(" {}{}", file.name(), target.unwrap_or_default()))?;
    let arrows = line.matches(" -> ").count();
    (head.ends_with(|c: char| c.is_ascii_digit()) && arrows == usize::from(file.is_symlink()))
        .then_some(file)
}

/// Reads the `ls -l` lines that suppaftp cannot: without a group, with a mark for an ACL, of a device,
/// or with a name that starts with a blank or is not UTF-8.
fn unix(line: &[u8]) -> Option<(OsString, Entry)> {
    let fields: Vec<_> = line.split_str(" ").filter(|field| !field.is_empty()).take(9).collect();
    let month = (3..fields.len().saturating_sub(2))
        .rev()
        .filter(|at| *at <= 5)
        .find(|at| MONTHS.iter().any(|month| month.as_bytes() == fields[*at]))?;
    let (permissions, size, clock) = (fields[0].get(..10)?, fields[month - 1], fields[month + 2]);
    let mut name = line.get(clock.as_ptr().addr() - line.as_ptr().addr() + clock.len() + 1..)?;
    let kind = match permissions[0] {
        b'-' => EntryKind::File,
        b'd' => EntryKind::Folder,
        b'l' => {
            let target;
            (name, target) = name.split_once_str(" -> ")?;
            EntryKind::Link(OsString::from_vec(target.to_vec()))
        }
        _ => EntryKind::Special,
    };
    let mode = permissions[1..]
        .iter()
        .fold(0, |mode, flag| mode << 1 | u32::from(flag.is_ascii_lowercase()));
    Some((
        OsString::from_vec(name.to_vec()),
        Entry {
            kind,
            version: Version::dated(size.to_str().ok()?.parse().ok(), None),
            mode: Some(mode),
        },
    ))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    #[test]
    fn links_folders_and_dos_lines_are_told_apart() {
        let kind = |line: &str| long(line.as_bytes()).map(|(name, entry)| (name, entry.kind));
        assert_eq!(
            kind("lrwxrwxrwx 1 0 0 1 Dec 19 01:18 l -> a b"),
            Some(("l".into(), EntryKind::Link("a b".into())))
        );
        assert_eq!(
            kind("drwxr-xr-x 2 ftp 4096 Jan  1  2020 no group"),
            Some(("no group".into(), EntryKind::Folder))
        );
        assert_eq!(
            kind("10-19-20  03:19PM       <DIR>          pub"),
            Some(("pub".into(), EntryKind::Folder))
        );
        assert_eq!(kind("total 8"), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..Default::default() })]

        #[test]
        fn either_form_keeps_any_name(name in prop::collection::vec(prop::sample::select(vec![&b" "[..], b"May", b"1", b";", b"=", b"\xe9", b"->"]), 1..8), size: u64) {
            let name = name.concat();
            for (parse, start) in [
                (facts as fn(&[u8]) -> _, format!("Type=file;Size={size};UNIX.mode=0750; ")),
                (long, format!("-rwxr-x---    1 1000     1000     {size} Dec 19 01:18 ")),
            ] {
                let (found, entry) = parse(&[start.as_bytes(), &name].concat()).unwrap();
                prop_assert_eq!((found.into_vec(), entry.version.size, entry.mode), (name.clone(), Some(size), Some(0o750)));
            }
        }

        #[test]
        fn no_line_yields_a_name_that_it_does_not_hold(line in "(-rw-r--r--|l|Dec|type=|dir|modify=|[ ;:1é]| -> |<DIR>){0,16}") {
            for (name, _) in facts(line.as_bytes()).into_iter().chain(long(line.as_bytes())) {
                prop_assert!(line.as_bytes().contains_str(name.as_encoded_bytes()));
            }
        }
    }
}
