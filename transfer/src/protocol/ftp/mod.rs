//! FTP, with or without TLS, and GridFTP's `ERET` and `CKSM` where a server has them.

mod connection;
mod control;
mod download;
mod listing;
mod pool;

use std::collections::HashMap;
use std::ffi::OsString;
use std::sync::Arc;

use async_trait::async_trait;
use bstr::ByteSlice;
use futures::StreamExt;
use restage_base::{ByteRange, IgnoreError};

use self::connection::{PooledConnection, version};
use self::download::Download;
use self::pool::{Pool, refusal};
use super::{
    Body, Capabilities, Endpoint, Entry, EntryKind, Reading, Version, draft_name_for, temp_name_for,
};
use crate::checksum::{Algorithm, Checksum};
use crate::error::{Class, Error, Result};
use crate::{Location, Settings};

pub(super) struct Ftp(Arc<Pool>);

impl Ftp {
    pub(super) fn new(settings: &Settings) -> Self {
        Self(Pool::new(settings))
    }

    async fn connection(&self, at: &Location) -> Result<PooledConnection> {
        if at.server_path().find_byteset("\r\n").is_some() {
            return Err(Error::new(
                Class::Unusable,
                at,
                "FTP cannot carry a name that holds a line break",
            ));
        }
        let connection = PooledConnection {
            pool: self.0.clone(),
            control: self.0.take(at).await?,
            at: at.clone(),
        };
        // Globus's server drops the other bytes without a word, and so takes one name for another.
        if connection.control.has("DSI") && !at.server_path().is_ascii() {
            return connection.finish(Err(Error::new(
                Class::Unusable,
                at,
                "a GridFTP server cannot take a name that is not ASCII",
            )));
        }
        Ok(connection)
    }

    /// Gives links the targets that `MLSD` has not told, from `LIST`. Failing that, a link counts as what
    /// it leads to.
    async fn resolve_links(
        &self,
        folder: &Location,
        facts: &[u8],
        entries: &mut [(OsString, Entry)],
    ) -> Result<()> {
        let untold = EntryKind::Link(OsString::new());
        if entries.iter().all(|(_, entry)| entry.kind != untold) {
            return Ok(());
        }
        let mut connection = self.connection(folder).await?;
        let [entered] = connection.ask([connection.on_it("CWD")]).await?;
        connection.accept(&entered)?;
        let text = match connection.plain_listing("LIST -a").await {
            Err(error) if !error.is_temporary() => Vec::new(),
            text => connection.finish(Ok(text?))?,
        };
        let listed: HashMap<_, _> = text.lines().filter_map(listing::long).collect();
        let itself = listing::names_of_itself(facts);
        for (name, entry) in entries.iter_mut().filter(|(_, entry)| entry.kind == untold) {
            *entry = match listed.get(name) {
                Some(link @ Entry { kind: EntryKind::Link(_), .. }) => link.clone(),
                _ if itself.contains(name) => Entry::bare(EntryKind::Link(".".into())),
                _ => match self.stat(&folder.join(name.as_ref())).await {
                    Err(error) if error.class() == Class::Missing => {
                        Entry::bare(EntryKind::Special)
                    }
                    found => found?,
                },
            };
        }
        Ok(())
    }
}

#[async_trait]
impl Endpoint for Ftp {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        let mut connection = self.connection(at).await?;
        let [folder, size, time] =
            connection.ask(["CWD", "SIZE", "MDTM"].map(|verb| connection.on_it(verb))).await?;
        // A server without SIZE cannot say that a file is missing until it is read.
        connection.finish(match (folder.is_done(), refusal(at, &size)) {
            (true, _) => Ok(Entry::bare(EntryKind::Folder)),
            (_, refused)
                if !size.is_done() && !time.is_done() && refused.class() != Class::Unusable =>
            {
                Err(refused)
            }
            _ => Ok(Entry { kind: EntryKind::File, version: version(&size, &time), mode: None }),
        })
    }

    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        let mut connection = self.connection(folder).await?;
        // LIST would take the folder's name for a pattern or an option.
        let [entered, passive] =
            connection.ask([connection.on_it("CWD"), connection.control.passive()]).await?;
        connection.accept(&entered)?;
        let passive = connection.insist(passive).await?;
        let has_facts = connection.control.has("MLST");
        let command = if has_facts { connection.on_it("MLSD") } else { "LIST -a".into() };
        let text = match connection.listing(&passive, command).await {
            // A server that does not know the option refuses it, or looks for a file of that name.
            Ok(Err(_)) if !has_facts => connection.plain_listing("LIST").await?,
            Ok(Ok(text)) if !has_facts && text.is_empty() => {
                connection.plain_listing("LIST").await?
            }
            text => text??,
        };
        connection.finish(Ok(()))?;
        let entry = |line: &[u8]| {
            let unreadable = || {
                Error::new(
                    Class::Unusable,
                    folder,
                    format!("cannot read this line of its listing: {}", line.as_bstr()),
                )
            };
            if has_facts { listing::facts(line) } else { listing::long(line) }
                .ok_or_else(unreadable)
        };
        let lines = text.lines().filter(|line| !line.is_empty() && !line.starts_with(b"total "));
        let mut entries: Vec<_> = lines.map(entry).collect::<Result<_>>()?;
        self.resolve_links(folder, &text, &mut entries).await?;
        Ok(entries)
    }

    async fn read(&self, at: &Location, range: ByteRange) -> Result<Reading> {
        let mut connection = self.connection(at).await?;
        let [size, time, passive] = connection
            .ask([connection.on_it("SIZE"), connection.on_it("MDTM"), connection.control.passive()])
            .await?;
        let passive = connection.insist(passive).await?;
        let version = version(&size, &time);
        let size = version.size.unwrap_or(u64::MAX);
        let mut sent = ByteRange::between(range.offset.min(size), range.end().min(size));
        let is_exact = connection.control.has("ERET") && sent.length < size && sent.length > 0;
        if !is_exact
            && sent.offset > 0
            && connection.ask([format!("REST {}", sent.offset).into()]).await?[0].code != 350
        {
            sent = ByteRange::between(0, size);
        }
        let verb = if is_exact {
            format!("ERET P {} {}", sent.offset, sent.length)
        } else {
            "RETR".into()
        };
        let data = connection.open_data(&passive, connection.on_it(&verb)).await?;
        let download = Download {
            connection,
            data,
            left: sent.length,
            is_cut: !is_exact && sent.end() < size,
        };
        Ok(Reading {
            version,
            range: sent,
            body: futures::stream::try_unfold(Some(download), Download::next).boxed(),
        })
    }

    async fn checksum(&self, file: &Location) -> Option<Checksum> {
        let mut connection = self.connection(file).await.ok()?;
        let md5 = if connection.has_md5() { Some(connection.md5(file).await.ok()?) } else { None };
        Checksum::parse(Algorithm::Md5, &connection.finish(Ok(md5)).ok()??).ok()
    }

    async fn write(&self, at: &Location, entry: &Entry, body: Body, tag: &str) -> Result<Version> {
        let (mut connection, temp) = (self.connection(at).await?, draft_name_for(at, tag)?);
        let written = async {
            let version = connection.send(&temp, 0, entry, body).await?;
            connection.rename(&temp).await.map(|()| version)
        };
        match written.await {
            Ok(version) => connection.finish(Ok(version)),
            Err(error) => {
                drop(connection);
                self.remove(&temp).await.ignore_error();
                Err(error)
            }
        }
    }

    async fn write_from(
        &self,
        draft: &Location,
        offset: u64,
        entry: &Entry,
        body: Body,
    ) -> Result<Version> {
        let mut connection = self.connection(draft).await?;
        let version = connection.send(draft, offset, entry, body).await?;
        connection.finish(Ok(version))
    }

    /// A drop box lets nothing be removed either, so a draft must not be the way to find out. A server
    /// that renames says of an unused name that it is missing, or else takes the folder's own.
    async fn may_rename(&self, at: &Location) -> Result<bool> {
        let (mut connection, absent) = (self.connection(at).await?, temp_name_for(at)?);
        let [reply] = connection.ask([connection.command("RNFR", &absent)]).await?;
        let (text, refused) = (reply.text.to_ascii_lowercase(), refusal(at, &reply));
        let has = |words: &[&str]| words.iter().any(|words| text.contains_str(words));
        if reply.code < 400 {
            // This connection now awaits a new name, so it is not used again.
            return Ok(true);
        } else if has(&["no such", "not exist", "n't exist", "not found", "cannot find"]) {
            return connection.finish(Ok(true));
        } else if refused.is_temporary() && reply.code != 450 {
            return Err(refused);
        } else if has(&["denied", "not permitted", "not allowed"]) {
            return connection.finish(Ok(false));
        }
        let folder = at.parent().unwrap_or_else(|| at.clone());
        Ok(connection.ask([connection.command("RNFR", &folder)]).await?[0].code == 350)
    }

    async fn write_in_place(&self, at: &Location, entry: &Entry, body: Body) -> Result<Version> {
        let mut connection = self.connection(at).await?;
        let version = connection.send(at, 0, entry, body).await?;
        connection.finish(Ok(version))
    }

    async fn publish(&self, draft: &Location, at: &Location) -> Result<()> {
        let mut connection = self.connection(at).await?;
        connection.rename(draft).await?;
        connection.finish(Ok(()))
    }

    async fn remove(&self, draft: &Location) -> Result<()> {
        let mut connection = self.connection(draft).await?;
        let [reply] = connection.ask([connection.on_it("DELE")]).await?;
        let removed = connection.accept(&reply);
        connection.finish(removed)
    }

    async fn create_folder(&self, folder: &Location, _mode: Option<u32>) -> Result<bool> {
        let mut connection = self.connection(folder).await?;
        let [made, entered] =
            connection.ask([connection.on_it("MKD"), connection.on_it("CWD")]).await?;
        connection.finish(if entered.is_done() {
            Ok(made.is_done())
        } else {
            Err(refusal(folder, &made))
        })
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            gains_from_streams: true,
            has_rough_versions: true,
            has_vague_refusals: true,
            connections: Some(16),
            has_drafts: true,
            resumes: true,
            ..Capabilities::default()
        }
    }
}
