//! `rclone://REMOTE/PATH`: any store that the user has set up in rclone, by way of that program.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::process::Stdio;
use std::time::Duration;

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use restage_base::{ByteRange, IgnoreError};
use restage_lfs_ext::Mtime;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::process::Command;

use super::process::Running;
use crate::error::{Class, Error, Result};
use crate::protocol::{
    Body, Capabilities, Endpoint, Entry, EntryKind, Reading, Version, check_size, draft_name_for,
};
use crate::{Location, Settings};

pub(in crate::protocol) struct Rclone {
    /// A call that moves no data may take this long, as it may list a large folder or copy on the server.
    timeout: Duration,
}

/// What `lsjson` prints of one name.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Description {
    name: String,
    /// It is -1 if the store does not know it.
    size: i64,
    mod_time: String,
    is_dir: bool,
}

impl Description {
    fn entry(&self) -> Entry {
        if self.is_dir {
            return Entry::bare(EntryKind::Folder);
        }
        let time = self.mod_time.parse::<DateTime<Utc>>().ok();
        let mtime = time.map(|time| Mtime(time.timestamp(), time.timestamp_subsec_nanos()));
        let validator = mtime.map(|Mtime(seconds, nanos)| format!("{seconds}.{nanos:09}"));
        let version = Version { size: self.size.try_into().ok(), mtime, validator, stamp: None };
        Entry { kind: EntryKind::File, version, mode: None }
    }
}

/// Gives the call `rclone WORDS... REMOTE:PATH...`.
fn rclone(words: &[&str], places: &[&Location]) -> Result<Command> {
    let mut command = Command::new("rclone");
    // restage tries again by itself, and nothing may prompt.
    command.args(["--quiet", "--retries=1", "--ask-password=false"]).args(words).arg("--");
    for at in places {
        let remote = percent_encoding::percent_decode_str(at.host().1).decode_utf8_lossy();
        // With further characters rclone would take it for a backend and its options.
        if remote.is_empty() || !remote.chars().all(|c| c.is_alphanumeric() || "_-.+@ ".contains(c))
        {
            return Err(Error::new(
                Class::Unusable,
                at,
                "write rclone://REMOTE/PATH, with a name that `rclone listremotes` prints",
            ));
        }
        let path = at.path_bytes();
        command.arg(OsString::from_vec(
            [remote.as_bytes(), b":", path.strip_prefix(b"/").unwrap_or(&path)].concat(),
        ));
    }
    Ok(command)
}

impl Rclone {
    pub(in crate::protocol) fn new(settings: &Settings) -> Self {
        Self { timeout: settings.stall_timeout * 10 }
    }

    async fn run(&self, words: &[&str], places: &[&Location]) -> Result<Vec<u8>> {
        Running::ask(&mut rclone(words, places)?, places[places.len() - 1], self.timeout).await
    }

    async fn describe<T: DeserializeOwned>(&self, option: &str, at: &Location) -> Result<T> {
        let text = self.run(&["lsjson", "--no-mimetype", option], &[at]).await?;
        serde_json::from_slice(&text).map_err(|error| {
            Error::new(Class::Unusable, at, format!("cannot read what rclone says of it: {error}"))
        })
    }
}

#[async_trait]
impl Endpoint for Rclone {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        let entry = self.describe::<Description>("--stat", at).await?.entry();
        // In a store of objects, rclone calls any unused name a folder.
        if entry.kind == EntryKind::Folder
            && let Some((parent, name)) = at.parent().zip(at.name())
            && self.list(at).await?.is_empty()
            && self.list(&parent).await?.iter().all(|(listed, _)| *listed != name)
        {
            return Err(Error::new(Class::Missing, at, "there is no such file or folder"));
        }
        Ok(entry)
    }

    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        let all: Vec<Description> = self.describe("--max-depth=1", folder).await?;
        Ok(all.iter().map(|one| (one.name.clone().into(), one.entry())).collect())
    }

    /// `rclone cat` of a folder would send all of its files, and of a missing object nothing.
    async fn read(&self, file: &Location, range: ByteRange) -> Result<Reading> {
        let Entry { kind: EntryKind::File, version, .. } = self.stat(file).await? else {
            return Err(Error::new(Class::Unusable, file, "not a regular file"));
        };
        let size = version.size.unwrap_or(u64::MAX);
        let range = ByteRange::between(range.offset.min(size), range.end().min(size));
        let count = i64::try_from(range.length).unwrap_or(-1);
        let mut command = rclone(
            &["cat", &format!("--offset={}", range.offset), &format!("--count={count}")],
            &[file],
        )?;
        let body =
            Running::start(command.stdin(Stdio::null()).stdout(Stdio::piped()), file)?.output()?;
        Ok(Reading { version, range, body })
    }

    async fn write(
        &self,
        file: &Location,
        entry: &Entry,
        body: Body,
        tag: &str,
    ) -> Result<Version> {
        let (draft, size) = (draft_name_for(file, tag)?, entry.version.size);
        let announced = format!("--size={}", size.map_or(-1, |size| size as i64));
        let published = async {
            let mut command = rclone(&["rcat", &announced], &[&draft])?;
            Running::start(command.stdin(Stdio::piped()).stdout(Stdio::null()), file)?
                .feed(body)
                .await?;
            if self.stat(file).await.is_ok_and(|there| there.kind == EntryKind::Folder) {
                return Err(Error::new(Class::Destination, file, "a folder has this name"));
            }
            // Otherwise it would keep an older file of the same size and time.
            self.run(&["moveto", "--ignore-times"], &[&draft, file]).await?;
            let stored = self.stat(file).await?.version;
            size.map_or(Ok(stored.clone()), |size| check_size(file, stored, size))
        };
        let published = published.await;
        if published.is_err() {
            self.remove(&draft).await.ignore_error();
        }
        published
    }

    async fn remove(&self, draft: &Location) -> Result<()> {
        self.run(&["deletefile"], &[draft]).await.map(drop)
    }

    async fn create_folder(&self, folder: &Location, _mode: Option<u32>) -> Result<bool> {
        // A store may let a user put files where they may make no folder, so the upload will tell.
        self.run(&["mkdir"], &[folder]).await.ignore_error();
        Ok(false)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            has_rough_versions: true,
            has_drafts: true,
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
        fn what_rclone_does_not_know_stays_unknown(name: String, size: i64, time in "(2024-02-29T01:02:03Z)?[-0-9T:.Z]{0,2}") {
            let text = serde_json::json!({"Name": name, "Size": size, "ModTime": time, "IsDir": false}).to_string();
            let description: Description = serde_json::from_str(&text).unwrap();
            let version = description.entry().version;
            prop_assert_eq!((description.name, version.size.is_some()), (name, size >= 0));
            prop_assert_eq!(version.validator.is_some(), time == "2024-02-29T01:02:03Z");
        }
    }
}
