//! FTP, with or without TLS, and GridFTP's `ERET` and `CKSM` where a server has them.

mod control;
mod listing;
mod pool;

use std::ffi::OsString;
use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use bstr::ByteSlice;
use bytes::{BufMut, Bytes, BytesMut};
use futures::StreamExt;
use restage_base::{ByteRange, IgnoreError};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use self::control::{Control, Reply, Stream, within};
use self::pool::{Pool, refusal};
use super::{Body, Capabilities, Endpoint, Entry, EntryKind, Reading, Version, draft_name_for};
use crate::checksum::{Algorithm, Checksum, Hasher};
use crate::error::{Class, Error, Result, without_number};
use crate::{Location, Settings};

const LARGEST_LISTING: usize = 256 << 20;
/// This is the time that the server gets to work through a whole file.
const SLOW: std::time::Duration = std::time::Duration::from_secs(3600);

pub(super) struct Ftp(Arc<Pool>);

/// A control connection at work on one location. It goes back to the pool only after `finish`.
struct PooledConnection {
    pool: Arc<Pool>,
    control: Control,
    at: Location,
}

impl PooledConnection {
    /// A path starts at the folder of the login, unless it starts with a second slash or `%2F`.
    fn command(&self, verb: &str, at: &Location) -> Vec<u8> {
        let path = at.server_path();
        let path = path.strip_prefix(b"/").unwrap_or(&path);
        let home: &[u8] =
            if path.starts_with(b"/") { b"" } else { &[&self.control.home[..], b"/"].concat() };
        [verb.as_bytes(), b" ", home, path].concat()
    }

    fn on_it(&self, verb: &str) -> Vec<u8> {
        self.command(verb, &self.at)
    }

    fn broken(&self, error: io::Error) -> Error {
        Error::new(Class::Interrupted, &self.at, without_number(error))
    }

    async fn ask<const N: usize>(&mut self, commands: [Vec<u8>; N]) -> Result<[Reply; N]> {
        self.control.ask(commands).await.map_err(|error| self.broken(error))
    }

    async fn open_data(&mut self, passive: &Reply, command: Vec<u8>) -> Result<Box<dyn Stream>> {
        let port = passive.port().ok_or_else(|| refusal(&self.at, passive))?;
        let opened =
            self.control.open_data(port, command).await.map_err(|error| self.broken(error))?;
        opened.map_err(|reply| refusal(&self.at, &reply))
    }

    /// Gives the reply that ends a transfer.
    async fn closing(&mut self) -> Result<()> {
        let reply = self.control.reply().await.map_err(|error| self.broken(error))?;
        self.accept(&reply)
    }

    fn accept(&self, reply: &Reply) -> Result<()> {
        if reply.is_done() { Ok(()) } else { Err(refusal(&self.at, reply)) }
    }

    fn finish<T>(self, result: Result<T>) -> Result<T> {
        self.pool.put(self.control);
        result
    }

    /// Reads a whole listing. The inner error is the server's refusal to begin one.
    async fn listing(&mut self, passive: &Reply, command: Vec<u8>) -> Result<Result<Vec<u8>>> {
        let mut data = match self.open_data(passive, command).await {
            Err(error) if !error.is_temporary() => return Ok(Err(error)),
            data => data?,
        };
        let (mut text, timeout) = (Vec::new(), self.pool.settings.stall_timeout);
        loop {
            text.reserve(64 << 10);
            match within(timeout, data.read_buf(&mut text)).await {
                Ok(0) => break,
                // Many servers end TLS without a word. The reply tells whether all is there.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
                Err(error) => return Err(self.broken(error)),
                Ok(_) if text.len() > LARGEST_LISTING => {
                    return Err(Error::new(Class::Unusable, &self.at, "its listing does not end"));
                }
                Ok(_) => {}
            }
        }
        // The server waits for the end of TLS at most, so its reply matters and this result does not.
        within(timeout, data.shutdown()).await.ignore_error();
        drop(data);
        let reply = self.control.reply().await.map_err(|error| self.broken(error))?;
        self.accept(&reply)?;
        match listing::shortfall(&reply.text) {
            Some(reason) => Err(Error::new(Class::Unusable, &self.at, reason)),
            None => Ok(Ok(text)),
        }
    }

    async fn plain_listing(&mut self) -> Result<Vec<u8>> {
        let [passive] = self.ask([self.control.passive()]).await?;
        self.listing(&passive, "LIST".into()).await?
    }

    fn has_md5(&self) -> bool {
        self.control.features.iter().any(|line| line.starts_with("CKSM") && line.contains("MD5"))
    }

    async fn md5(&mut self, file: &Location) -> Result<String> {
        let command = self.command("CKSM MD5 0 -1", file);
        self.control.send(&[command]).await.map_err(|error| self.broken(error))?;
        let reply = self.control.reply_within(SLOW).await.map_err(|error| self.broken(error))?;
        self.accept(&reply).map(|()| reply.text.to_str_lossy().to_lowercase())
    }

    /// Gives `temp` this connection's location.
    async fn rename(&mut self, temp: &Location) -> Result<()> {
        let [_, renamed] = self.ask([self.command("RNFR", temp), self.on_it("RNTO")]).await?;
        self.accept(&renamed)
    }

    /// Writes `body` to `temp`, from `offset` on.
    async fn send(
        &mut self,
        temp: &Location,
        offset: u64,
        entry: &Entry,
        mut body: Body,
    ) -> Result<Version> {
        let [passive] = self.ask([self.control.passive()]).await?;
        if offset > 0
            && let [reply] = self.ask([format!("REST {offset}").into()]).await?
            && reply.code != 350
        {
            return Err(refusal(&self.at, &reply));
        }
        let mut data = self.open_data(&passive, self.command("STOR", temp)).await?;
        let mut md5 = (self.has_md5() && offset == 0).then(|| Hasher::new(Algorithm::Md5));
        let (mut size, timeout) = (offset, self.pool.settings.stall_timeout);
        let mut sent = Ok(());
        while sent.is_ok()
            && let Some(bytes) = body.next().await.transpose()?
        {
            size += bytes.len() as u64;
            md5.iter_mut().for_each(|md5| md5.update(&bytes));
            sent = within(timeout, data.write_all(&bytes)).await;
        }
        let sent = sent.and(within(timeout, data.shutdown()).await);
        // Closing with the server's TLS tickets unread would reset the connection, and lose its end.
        within(timeout, data.read(&mut [0])).await.ignore_error();
        drop(data);
        // If it has broken off, the server's reason is the better one.
        self.closing().await?;
        sent.map_err(|error| self.broken(error))?;
        let time = entry
            .version
            .mtime
            .and_then(|time| chrono::DateTime::from_timestamp(time.0, 0))
            .filter(|_| self.control.has("MFMT"));
        let time = time.map_or("NOOP".into(), |time| {
            self.command(&time.format("MFMT %Y%m%d%H%M%S").to_string(), temp)
        });
        let mode = entry.mode.filter(|mode| mode & 0o100 != 0).map_or("NOOP".into(), |mode| {
            self.command(&format!("SITE CHMOD {:o}", mode & 0o755), temp)
        });
        let [_, _, stored, time] =
            self.ask([time, mode, self.command("SIZE", temp), self.command("MDTM", temp)]).await?;
        // Only a server that does not know SIZE, or hides its uploads, leaves the size unknown.
        if stored.code < 500 {
            self.accept(&stored)?;
        }
        let version = super::check_size(&self.at, version(&stored, &time), size)?;
        if let Some(md5) = md5 {
            let ours = Checksum { algorithm: Algorithm::Md5, hex: md5.hex() };
            ours.compare(&self.md5(temp).await?, &self.at)
                .map_err(|error| error.with_class(Class::Interrupted))?;
        }
        Ok(version)
    }
}

fn version(size: &Reply, time: &Reply) -> Version {
    let size = size.is_done().then(|| size.text.to_str().ok()?.parse().ok()).flatten();
    Version::dated(size, time.is_done().then(|| listing::time(&time.text)).flatten())
}

struct Download {
    connection: PooledConnection,
    data: Box<dyn Stream>,
    /// So many of the bytes that were asked for are still to come.
    left: u64,
    /// The server would send more, as it cannot be told where to stop.
    is_cut: bool,
}

impl Download {
    async fn next(download: Option<Self>) -> Result<Option<(Bytes, Option<Self>)>> {
        let Some(mut download) = download else { return Ok(None) };
        let room = download.left.min(256 << 10) as usize;
        let mut buffer = BytesMut::with_capacity(room).limit(room);
        let length = match download.data.read_buf(&mut buffer).await {
            // Many servers end TLS without a word. The reply and the size tell whether all is there.
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => 0,
            length => length.map_err(|error| download.connection.broken(error))?,
        };
        download.left -= length as u64;
        let bytes = buffer.into_inner().freeze();
        if length > 0 && download.left > 0 {
            return Ok(Some((bytes, Some(download))));
        }
        let Self { mut connection, mut data, is_cut, left } = download;
        if !is_cut {
            within(connection.pool.settings.stall_timeout, async {
                data.read(&mut [0]).await.and(data.shutdown().await)
            })
            .await
            .ignore_error();
        }
        drop(data);
        match connection.control.reply().await {
            Ok(reply) if reply.is_done() || (is_cut && left == 0) => {
                connection.finish(Ok(Some((bytes, None))))
            }
            Err(_) if is_cut && left == 0 => Ok(Some((bytes, None))),
            Ok(reply) => Err(refusal(&connection.at, &reply)),
            Err(error) => Err(connection.broken(error)),
        }
    }
}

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
        let has_facts = connection.control.has("MLST");
        let command = if has_facts { connection.on_it("MLSD") } else { "LIST -a".into() };
        let text = match connection.listing(&passive, command).await {
            // A server that does not know the option refuses it, or looks for a file of that name.
            Ok(Err(_)) if !has_facts => connection.plain_listing().await?,
            Ok(Ok(text)) if !has_facts && text.is_empty() => connection.plain_listing().await?,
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
        text.lines()
            .filter(|line| !line.is_empty() && !line.starts_with(b"total "))
            .map(entry)
            .collect()
    }

    async fn read(&self, at: &Location, range: ByteRange) -> Result<Reading> {
        let mut connection = self.connection(at).await?;
        let [size, time, passive] = connection
            .ask([connection.on_it("SIZE"), connection.on_it("MDTM"), connection.control.passive()])
            .await?;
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
