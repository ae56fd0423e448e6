//! `root://HOST[:PORT]//PATH`, by way of XRootD's own clients, which know the grid's logins.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use async_trait::async_trait;
use bstr::ByteSlice;
use restage_base::{ByteRange, IgnoreError};
use restage_lfs_ext::{FileStat, open_own};
use tokio::process::Command;

use super::process::Running;
use crate::error::{Class, Error, Result};
use crate::protocol::{
    Body, Capabilities, Endpoint, Entry, EntryKind, Reading, Version, check_size, draft_name_for,
};
use crate::{Location, Settings};

/// xrdcp has no option for a range. But it continues a file from its length, and a limit on the size of
/// files stops it. The limit counts blocks of 512 bytes.
const UP_TO: &str = r#"trap '' XFSZ; ulimit -f "$1" && exec xrdcp --silent --continue "$2" "$3""#;
/// It reads a range in pieces of this size, and so at most this much too far.
const PIECE: u64 = 1 << 20;

pub(in crate::protocol) struct Xrootd {
    /// A call that moves no data may take this long.
    timeout: Duration,
}

/// Gives the path from the server's root.
fn path(at: &Location) -> Result<OsString> {
    let path = at.server_path();
    if path.find_byteset("?\n").is_some() {
        return Err(Error::new(
            Class::Unusable,
            at,
            "XRootD cannot carry a name with a question mark or a line break",
        ));
    }
    Ok(OsString::from_vec([b"/", path.trim_start_with(|c| c == '/')].concat()))
}

fn url(at: &Location) -> Result<OsString> {
    Ok([OsStr::new(&at.server()), "/".as_ref(), &path(at)?].into_iter().collect())
}

/// Left alone, the clients would try to connect for ten minutes.
fn client(program: &str) -> Command {
    let mut command = Command::new(program);
    let defaults = [("XRD_CONNECTIONWINDOW", "15"), ("XRD_CONNECTIONRETRY", "1")];
    command.envs(defaults.into_iter().filter(|(name, _)| std::env::var_os(name).is_none()));
    command.stdin(Stdio::null()).stdout(Stdio::null());
    command
}

fn entry(is_folder: bool, size: Option<u64>, time: Option<&str>) -> Entry {
    let time = time.and_then(|text| chrono::NaiveDateTime::parse_from_str(text, "%F %T").ok());
    match is_folder {
        true => Entry::bare(EntryKind::Folder),
        false => Entry {
            kind: EntryKind::File,
            version: Version::dated(size, time.map(|time| time.and_utc().timestamp())),
            mode: None,
        },
    }
}

/// Reads a line of `xrdfs ls -l`. Its fields' order depends on the server, but the path is the last.
fn listed(line: &[u8]) -> Option<(OsString, Entry)> {
    let (facts, path) = line.split_once_str(" /")?;
    let mut fields: Vec<_> = facts.to_str().ok()?.split_whitespace().collect();
    let clock = fields.iter().position(|field| field.contains(':')).filter(|at| *at > 1)?;
    let time = fields.drain(clock - 1..=clock).collect::<Vec<_>>().join(" ");
    let (name, size) = (path.rsplit_str("/").next()?, fields.last()?.parse().ok()?);
    Some((
        OsStr::from_bytes(name).into(),
        entry(fields[0].starts_with('d'), Some(size), Some(&time)),
    ))
}

impl Xrootd {
    pub(in crate::protocol) fn new(settings: &Settings) -> Self {
        Self { timeout: settings.stall_timeout * 10 }
    }

    async fn xrdfs(&self, words: &[&str], places: &[&Location]) -> Result<Vec<u8>> {
        let (at, paths) = (places[places.len() - 1], places.iter().map(|at| path(at)));
        let mut command = client("xrdfs");
        command.arg(at.server()).args(words).args(paths.collect::<Result<Vec<_>>>()?);
        Running::ask(&mut command, at, self.timeout).await
    }

    /// A server may replace nothing, so the old file steps aside until the new one is in place.
    async fn replace(&self, draft: &Location, file: &Location) -> Result<()> {
        match self.stat(file).await {
            Err(error) if error.class() == Class::Missing => {
                return self.xrdfs(&["mv"], &[draft, file]).await.map(drop);
            }
            there if there.clone()?.kind == EntryKind::File => {}
            _ => return Err(Error::new(Class::Destination, file, "a folder has this name")),
        }
        let aside = crate::protocol::temp_name_for(file)?;
        self.xrdfs(&["mv"], &[file, &aside]).await?;
        let moved = self.xrdfs(&["mv"], &[draft, file]).await;
        match moved {
            Ok(_) => self.remove(&aside).await.ignore_error(),
            Err(_) => self.xrdfs(&["mv"], &[&aside, file]).await.ignore_error(),
        }
        moved.map(drop)
    }
}

#[async_trait]
impl Endpoint for Xrootd {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        let text = self.xrdfs(&["stat"], &[at]).await?;
        let field = |name: &str| {
            text.lines().find_map(|line| line.strip_prefix(name.as_bytes())?.trim().to_str().ok())
        };
        let flags = field("Flags:")
            .ok_or_else(|| Error::new(Class::Unusable, at, "cannot read what xrdfs says of it"))?;
        Ok(entry(
            flags.contains("IsDir"),
            field("Size:").and_then(|size| size.parse().ok()),
            field("MTime:"),
        ))
    }

    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        let text = self.xrdfs(&["ls", "-l"], &[folder]).await?;
        let unreadable = |line: &[u8]| {
            Error::new(
                Class::Unusable,
                folder,
                format!("cannot read this line of its listing: {}", line.as_bstr()),
            )
        };
        text.lines().map(|line| listed(line).ok_or_else(|| unreadable(line))).collect()
    }

    async fn read(&self, file: &Location, _range: ByteRange) -> Result<Reading> {
        let version = self.stat(file).await?.version;
        let mut command = client("xrdcp");
        command.arg("--silent").arg(url(file)?).arg("-").stdout(Stdio::piped());
        let range = ByteRange::between(0, version.size.unwrap_or(u64::MAX));
        Ok(Reading { version, range, body: Running::start(&mut command, file)?.output()? })
    }

    async fn read_into(&self, file: &Location, ranges: &[ByteRange], scratch: &Path) -> Result<()> {
        let writing = |error| Error::writing(scratch, &error);
        for range in ranges {
            open_own(scratch)
                .and_then(|(opened, _)| opened.set_len(range.offset))
                .map_err(writing)?;
            let mut command = client("sh");
            command
                .args(["-c", UP_TO, "xrdcp", &range.end().div_ceil(512).to_string()])
                .arg(url(file)?)
                .arg(scratch);
            command
                .env("XRD_CPPARALLELCHUNKS", "1")
                .env("XRD_CPCHUNKSIZE", range.length.min(PIECE).to_string());
            let ended = Running::start(&mut command, file)?.finish().await;
            if FileStat::of(scratch).map_err(writing)?.size < range.end() {
                return ended.and(Err(Error::changed(file)));
            }
        }
        Ok(())
    }

    async fn write(
        &self,
        file: &Location,
        entry: &Entry,
        body: Body,
        tag: &str,
    ) -> Result<Version> {
        path(file)?;
        let draft = draft_name_for(file, tag)?;
        let published = async {
            let mut command = client("xrdcp");
            command.args(["--silent", "-"]).arg(url(&draft)?).stdin(Stdio::piped());
            Running::start(&mut command, file)?.feed(body).await?;
            let stored = self.stat(&draft).await?.version;
            let stored = entry
                .version
                .size
                .map_or(Ok(stored.clone()), |size| check_size(file, stored, size))?;
            self.replace(&draft, file).await.map(|()| stored)
        };
        let published = published.await;
        if published.is_err() {
            self.remove(&draft).await.ignore_error();
        }
        published
    }

    async fn remove(&self, draft: &Location) -> Result<()> {
        self.xrdfs(&["rm"], &[draft]).await.map(drop)
    }

    async fn create_folder(&self, folder: &Location, _mode: Option<u32>) -> Result<bool> {
        // It may be there already, so the upload will tell.
        self.xrdfs(&["mkdir", "-p"], &[folder]).await.ignore_error();
        Ok(false)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            has_rough_versions: true,
            has_drafts: true,
            reads_into_files: true,
            connections: Some(8),
            ..Capabilities::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn both_forms_of_a_line_keep_name_and_size(name in "[ a1:é-]{1,9}", size: u64) {
            let time = "2026-01-02 03:04:05";
            for line in [format!("-r-- {time} {size} /d /{name}"), format!("-rw-r--r-- 7 users {size} {time} /d/{name}")] {
                prop_assert_eq!(listed(line.as_bytes()), Some((name.clone().into(), entry(false, Some(size), Some(time)))));
            }
        }
    }
}
