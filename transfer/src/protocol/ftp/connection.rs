//! The exchanges on one control connection that take several commands.

use std::io;
use std::sync::Arc;

use bstr::ByteSlice;
use futures::StreamExt;
use restage_base::IgnoreError;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::control::{Control, Reply, Stream, within};
use super::listing;
use super::pool::{Pool, refusal};
use crate::Location;
use crate::checksum::{Algorithm, Checksum, Hasher};
use crate::error::{Class, Error, Result, without_number};
use crate::protocol::{Body, Entry, Version, check_size};

const LARGEST_LISTING: usize = 256 << 20;
/// This is the time that the server gets to work through a whole file.
const SLOW: std::time::Duration = std::time::Duration::from_secs(3600);

/// A control connection at work on one location. It goes back to the pool only after `finish`.
pub(super) struct PooledConnection {
    pub pool: Arc<Pool>,
    pub control: Control,
    pub at: Location,
}

impl PooledConnection {
    /// A path starts at the folder of the login, unless it starts with a second slash or `%2F`.
    pub(super) fn command(&self, verb: &str, at: &Location) -> Vec<u8> {
        let path = at.server_path();
        let path = path.strip_prefix(b"/").unwrap_or(&path);
        let home: &[u8] =
            if path.starts_with(b"/") { b"" } else { &[&self.control.home[..], b"/"].concat() };
        [verb.as_bytes(), b" ", home, path].concat()
    }

    pub(super) fn on_it(&self, verb: &str) -> Vec<u8> {
        self.command(verb, &self.at)
    }

    pub(super) fn broken(&self, error: io::Error) -> Error {
        Error::new(Class::Interrupted, &self.at, without_number(error))
    }

    pub(super) async fn ask<const N: usize>(
        &mut self,
        commands: [Vec<u8>; N],
    ) -> Result<[Reply; N]> {
        self.control.ask(commands).await.map_err(|error| self.broken(error))
    }

    /// Takes the reply to a request for a data port, and gives the best one that is to be had.
    pub(super) async fn insist(&mut self, passive: Reply) -> Result<Reply> {
        self.control.insist(passive).await.map_err(|error| self.broken(error))
    }

    async fn passive(&mut self) -> Result<Reply> {
        let [reply] = self.ask([self.control.passive()]).await?;
        self.insist(reply).await
    }

    pub(super) async fn open_data(
        &mut self,
        passive: &Reply,
        command: Vec<u8>,
    ) -> Result<Box<dyn Stream>> {
        let port = passive.port().ok_or_else(|| refusal(&self.at, passive))?;
        let opened =
            self.control.open_data(port, command).await.map_err(|error| self.broken(error))?;
        opened.map_err(|reply| refusal(&self.at, &reply))
    }

    /// Gives the reply that ends a transfer.
    pub(super) async fn closing(&mut self) -> Result<()> {
        let reply = self.control.reply().await.map_err(|error| self.broken(error))?;
        self.accept(&reply)
    }

    pub(super) fn accept(&self, reply: &Reply) -> Result<()> {
        if reply.is_done() { Ok(()) } else { Err(refusal(&self.at, reply)) }
    }

    pub(super) fn finish<T>(self, result: Result<T>) -> Result<T> {
        self.pool.put(self.control);
        result
    }

    /// Reads a whole listing. The inner error is the server's refusal to begin one.
    pub(super) async fn listing(
        &mut self,
        passive: &Reply,
        command: Vec<u8>,
    ) -> Result<Result<Vec<u8>>> {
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

    pub(super) async fn plain_listing(&mut self, command: &str) -> Result<Vec<u8>> {
        let passive = self.passive().await?;
        self.listing(&passive, command.into()).await?
    }

    pub(super) fn has_md5(&self) -> bool {
        self.control.features.iter().any(|line| line.starts_with("CKSM") && line.contains("MD5"))
    }

    pub(super) async fn md5(&mut self, file: &Location) -> Result<String> {
        let command = self.command("CKSM MD5 0 -1", file);
        self.control.send(&[command]).await.map_err(|error| self.broken(error))?;
        let reply = self.control.reply_within(SLOW).await.map_err(|error| self.broken(error))?;
        self.accept(&reply).map(|()| reply.text.to_str_lossy().to_lowercase())
    }

    /// Gives `temp` this connection's location.
    pub(super) async fn rename(&mut self, temp: &Location) -> Result<()> {
        let [taken, renamed] = self.ask([self.command("RNFR", temp), self.on_it("RNTO")]).await?;
        self.accept(if taken.code < 400 { &renamed } else { &taken }).map_err(Error::of_rename)
    }

    /// Writes `body` to `temp`, from `offset` on.
    pub(super) async fn send(
        &mut self,
        temp: &Location,
        offset: u64,
        entry: &Entry,
        mut body: Body,
    ) -> Result<Version> {
        let passive = self.passive().await?;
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
        let version = check_size(&self.at, version(&stored, &time), size)?;
        if let Some(md5) = md5 {
            let ours = Checksum { algorithm: Algorithm::Md5, hex: md5.hex() };
            ours.compare(&self.md5(temp).await?, &self.at)
                .map_err(|error| error.with_class(Class::Interrupted))?;
        }
        Ok(version)
    }
}

pub(super) fn version(size: &Reply, time: &Reply) -> Version {
    let size = size.is_done().then(|| size.text.to_str().ok()?.parse().ok()).flatten();
    Version::dated(size, time.is_done().then(|| listing::time(&time.text)).flatten())
}
