//! SFTP, over the system's `ssh` or else over libssh2.

mod handles;
mod homes;
mod libssh2;
mod packet;
mod shell;
mod system;

use std::ffi::OsString;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::{Buf, Bytes, BytesMut};
use futures::future::BoxFuture;
use futures::{FutureExt, TryFutureExt};
use restage_base::IgnoreError;
use restage_lfs_ext::Mtime;
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;

use self::packet::Field::{Long, Text, Word};
use self::packet::{Field, HAS_MODE, HAS_TIMES, Kind, Reply};
use super::Entry;
use super::session::{Answer, Connector, Handle, Refusal, Session};
use super::wire::{Inbox, Wire};
use crate::checksum::Checksum;
use crate::error::Class;
use crate::{Location, Settings};

/// What every server must take.
const SMALL_CHUNK: u64 = 32 << 10;
const LARGEST_CHUNK: u64 = 255 << 10;
const LARGEST_PACKET: usize = 4 << 20;
const READ: u32 = 0x1;
const WRITE: u32 = 0x2;
const CREATE_NEW: u32 = WRITE | 0x8 | 0x20;
const OVERWRITE: u32 = WRITE | 0x8 | 0x10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Transport {
    /// `system` if there is an `ssh` in `PATH`.
    #[default]
    Auto,
    System,
    Libssh2,
}

/// A stream to the server's SFTP subsystem.
struct Carried {
    stream: UnixStream,
    /// Why it has ended. Dropping this ends it.
    cause: BoxFuture<'static, Refusal>,
}

pub(super) struct Dialer {
    host: Location,
    settings: Settings,
    shells: shell::Shells,
}

impl Dialer {
    pub(super) fn new(host: Location, settings: &Settings) -> Self {
        Self { host, settings: settings.clone(), shells: shell::Shells::default() }
    }

    fn uses_system_ssh(&self) -> bool {
        match self.settings.ssh {
            Transport::Auto => system::is_installed(),
            transport => transport == Transport::System,
        }
    }
}

#[async_trait]
impl Connector for Dialer {
    type Session = Sftp;
    const RESUMES: bool = true;

    async fn checksum(&self, file: &Location) -> Option<Checksum> {
        self.uses_system_ssh().then_some(())?;
        self.shells.sha256(file, self.settings.stall_timeout).await
    }

    async fn connect(&self) -> Result<Sftp, Refusal> {
        let timeout = self.settings.stall_timeout;
        let Carried { stream, cause } = match self.uses_system_ssh() {
            true => system::connect(&self.host, timeout).await,
            false => libssh2::connect(&self.host, timeout),
        }
        .map_err(|error| Refusal(Class::Unusable, format!("cannot start ssh: {error}")))?;
        let (mut input, mut output) = stream.into_split();
        let mut buffer = BytesMut::new();
        let greet = async {
            output.write_all(&[0, 0, 0, 5, 1, 0, 0, 0, 3]).await?;
            read_packet(&mut input, &mut buffer).await
        };
        let mut hello = match tokio::time::timeout(timeout, greet).await {
            Ok(Ok(hello)) if hello.first() == Some(&2) && hello.len() >= 5 => hello.slice(5..),
            Ok(Err(error)) if error.kind() != io::ErrorKind::InvalidData => return Err(cause.await),
            Ok(_) => {
                return Err(Refusal(
                    Class::Unusable,
                    "the server does not speak SFTP; does a login script there print something?"
                        .into(),
                ));
            }
            Err(_) => {
                return Err(Refusal(
                    Class::Unreachable,
                    format!("no login within {} s", timeout.as_secs_f32()),
                ));
            }
        };
        let extensions = std::iter::from_fn(|| packet::text(&mut hello)).step_by(2).collect();
        let read = |inbox: Inbox<(), Reply>| async move {
            let _carrier = cause;
            loop {
                let packet = read_packet(&mut input, &mut buffer).await?;
                let (id, reply) = packet::parse(packet)
                    .ok_or_else(|| io::Error::other("the server sends a malformed packet"))?;
                inbox.deliver(id, reply);
            }
        };
        let sftp = Sftp {
            wire: Wire::start(output, timeout, read),
            extensions,
            chunk: Arc::new(SMALL_CHUNK.into()),
            most_open: Arc::default(),
            handles: Arc::default(),
            homes: homes::Homes::default(),
        };
        sftp.learn_limits();
        Ok(sftp)
    }
}

async fn read_packet(
    input: &mut (impl AsyncRead + Unpin),
    buffer: &mut BytesMut,
) -> io::Result<Bytes> {
    loop {
        let length = buffer.first_chunk().map_or(0, |length| u32::from_be_bytes(*length) as usize);
        if length > LARGEST_PACKET {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "the server sends a packet of an impossible size",
            ));
        } else if buffer.len() >= 4 + length {
            return Ok(buffer.split_to(4 + length).freeze().slice(4..));
        }
        buffer.reserve((4 + length - buffer.len()).max(16 << 10));
        if input.read_buf(buffer).await? == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
    }
}

pub(super) struct Sftp {
    wire: Wire<(), Reply>,
    extensions: Vec<Bytes>,
    chunk: Arc<AtomicU64>,
    /// It is 0 unless the server has announced a limit.
    most_open: Arc<AtomicU64>,
    handles: Arc<handles::Handles>,
    homes: homes::Homes,
}

impl Sftp {
    fn has(&self, extension: &str) -> bool {
        self.extensions.iter().any(|name| name == extension)
    }

    /// Nothing waits for the answer.
    fn learn_limits(&self) {
        if self.has("limits@openssh.com") {
            let (limits, chunk) =
                (self.bytes(Kind::Extended, &[Text(b"limits@openssh.com")]), self.chunk.clone());
            let most_open = self.most_open.clone();
            tokio::spawn(limits.map_ok(move |mut limits| {
                let [_packet, read, write, open] =
                    [(); 4].map(|()| limits.try_get_u64().unwrap_or(0));
                most_open.store(open.min(u32::MAX.into()), Relaxed);
                chunk.store(read.min(write).clamp(SMALL_CHUNK, LARGEST_CHUNK), Relaxed);
            }));
        }
    }

    fn ask<T: Send + 'static>(
        &self,
        kind: Kind,
        fields: &[Field<'_>],
        data: Bytes,
        take: fn(Reply) -> Option<T>,
    ) -> Answer<T> {
        let is_slow = matches!(fields.first(), Some(Text(b"fsync@openssh.com")));
        let reply =
            self.wire.send((), is_slow, |id| [packet::head(kind, id, fields, data.len()), data]);
        let taken = reply.map(move |reply| match reply? {
            Reply::Refused(refusal) => Err(refusal),
            reply => take(reply).ok_or_else(|| {
                Refusal(Class::Unusable, "the server's answer does not fit the request".into())
            }),
        });
        taken.boxed()
    }

    fn done(&self, kind: Kind, fields: &[Field<'_>]) -> Answer<()> {
        self.ask(kind, fields, Bytes::new(), |reply| matches!(reply, Reply::Done).then_some(()))
    }

    fn bytes(&self, kind: Kind, fields: &[Field<'_>]) -> Answer<Bytes> {
        self.ask(kind, fields, Bytes::new(), |reply| match reply {
            Reply::Bytes(bytes) => Some(bytes),
            reply => matches!(reply, Reply::End).then(Bytes::new),
        })
    }

    fn handle(&self, kind: Kind, fields: &[Field<'_>]) -> Answer<Handle> {
        self.handles.follow(self.bytes(kind, fields))
    }

    fn entry(&self, kind: Kind, of: &[u8]) -> Answer<Entry> {
        self.ask(kind, &[Text(of)], Bytes::new(), |reply| {
            if let Reply::Entry(entry) = reply { Some(entry) } else { None }
        })
    }

    fn names(&self, kind: Kind, fields: &[Field<'_>]) -> Answer<Vec<(OsString, Entry)>> {
        self.ask(kind, fields, Bytes::new(), |reply| match reply {
            Reply::Names(names) => Some(names),
            reply => matches!(reply, Reply::End).then(Vec::new),
        })
    }
}

impl Session for Sftp {
    fn is_alive(&self) -> bool {
        self.wire.is_alive()
    }

    fn chunk(&self) -> u64 {
        self.chunk.load(Relaxed)
    }

    fn stat(&self, at: &Location, follows: bool) -> Answer<Entry> {
        self.entry(if follows { Kind::Stat } else { Kind::Lstat }, &self.path(at))
    }

    fn list(self: Arc<Self>, folder: &Location) -> Answer<Vec<(OsString, Entry)>> {
        let opened = self.handle(Kind::Opendir, &[Text(&self.path(folder))]);
        async move {
            let (handle, mut entries, mut at_once) = (opened.await?, Vec::new(), 2);
            let listed = loop {
                // Each answer holds about a hundred names.
                match futures::future::try_join_all(
                    (0..at_once).map(|_| self.names(Kind::Readdir, &[Text(&handle)])),
                )
                .await
                {
                    Ok(batches) if batches.iter().any(Vec::is_empty) => {
                        break Ok(entries.into_iter().chain(batches).flatten().collect());
                    }
                    Ok(batches) => entries.extend(batches),
                    Err(refusal) => break Err(refusal),
                }
                at_once = (at_once * 4).min(128);
            };
            drop(self.close(&handle));
            listed
        }
        .boxed()
    }

    fn read_link(&self, at: &Location) -> Answer<OsString> {
        self.names(Kind::Readlink, &[Text(&self.path(at))])
            .map_ok(|mut names| names.pop().map(|(name, _)| name).unwrap_or_default())
            .boxed()
    }

    fn open(&self, file: &Location) -> Answer<Handle> {
        self.handle(Kind::Open, &[Text(&self.path(file)), Word(READ), Word(0)])
    }

    fn create(&self, file: &Location, mode: u32) -> Answer<Handle> {
        self.handle(
            Kind::Open,
            &[Text(&self.path(file)), Word(CREATE_NEW), Word(HAS_MODE), Word(mode)],
        )
    }

    fn overwrite(&self, file: &Location, mode: u32) -> Answer<Handle> {
        self.handle(
            Kind::Open,
            &[Text(&self.path(file)), Word(OVERWRITE), Word(HAS_MODE), Word(mode)],
        )
    }

    fn most_open(&self) -> Option<usize> {
        Some(self.most_open.load(Relaxed) as usize).filter(|limit| *limit > 0)
    }

    fn resolve(self: Arc<Self>, at: &Location) -> Option<Answer<()>> {
        let start = self.unknown_home(at)?;
        Some(async move { self.find_home(start).await }.boxed())
    }

    fn reopen(&self, file: &Location) -> Answer<Handle> {
        self.handle(Kind::Open, &[Text(&self.path(file)), Word(WRITE), Word(0)])
    }

    fn set_mode(&self, at: &Location, mode: u32) -> Answer<()> {
        self.done(Kind::Setstat, &[Text(&self.path(at)), Word(HAS_MODE), Word(mode)])
    }

    fn stat_open(&self, file: &Handle) -> Answer<Entry> {
        self.entry(Kind::Fstat, file)
    }

    fn read(&self, file: &Handle, offset: u64, length: u64) -> Answer<Bytes> {
        self.bytes(Kind::Read, &[Text(file), Long(offset), Word(length as u32)])
    }

    fn write(&self, file: &Handle, offset: u64, bytes: Bytes) -> Answer<()> {
        let fields = [Text(file), Long(offset), Word(bytes.len() as u32)];
        self.ask(Kind::Write, &fields, bytes, |reply| matches!(reply, Reply::Done).then_some(()))
    }

    fn sync(&self, file: &Handle) -> Answer<()> {
        if self.syncs_folders() {
            // An older server announces it even to an account that may not use it.
            let synced = self.done(Kind::Extended, &[Text(b"fsync@openssh.com"), Text(file)]);
            let allow =
                |refusal: Refusal| if refusal.0 == Class::Denied { Ok(()) } else { Err(refusal) };
            synced.map(move |synced| synced.or_else(allow)).boxed()
        } else {
            async { Ok(()) }.boxed()
        }
    }

    fn close(&self, file: &Handle) -> Answer<()> {
        self.handles.count_close();
        self.done(Kind::Close, &[Text(file)])
    }

    fn set_time(&self, at: &Location, Mtime(seconds, _): Mtime) -> Answer<()> {
        let seconds = seconds.clamp(0, u32::MAX.into()) as u32;
        self.done(
            Kind::Setstat,
            &[Text(&self.path(at)), Word(HAS_TIMES), Word(seconds), Word(seconds)],
        )
    }

    fn rename(self: Arc<Self>, from: &Location, to: &Location) -> Answer<()> {
        let (from, to) = (self.path(from), self.path(to));
        if self.has("posix-rename@openssh.com") {
            return self.done(
                Kind::Extended,
                &[Text(b"posix-rename@openssh.com"), Text(&from), Text(&to)],
            );
        }
        // The plain one replaces nothing, so the old file steps aside until the new one is in place.
        async move {
            let rename = |from: &[u8], to: &[u8]| self.done(Kind::Rename, &[Text(from), Text(to)]);
            let Err(refusal) = rename(&from, &to).await else { return Ok(()) };
            let aside = [&from[..], b".old"].concat();
            if self
                .entry(Kind::Lstat, &to)
                .await
                .is_ok_and(|entry| entry.kind == super::EntryKind::Folder)
                || rename(&to, &aside).await.is_err()
            {
                return Err(refusal);
            }
            let renamed = rename(&from, &to).await;
            let tidied = if renamed.is_ok() {
                self.done(Kind::Remove, &[Text(&aside)])
            } else {
                rename(&aside, &to)
            };
            tidied.await.ignore_error();
            renamed
        }
        .boxed()
    }

    fn remove(&self, file: &Location) -> Answer<()> {
        self.done(Kind::Remove, &[Text(&self.path(file))])
    }

    fn make_folder(&self, at: &Location, mode: u32) -> Answer<()> {
        self.done(Kind::Mkdir, &[Text(&self.path(at)), Word(HAS_MODE), Word(mode)])
    }

    /// Sends the two names in OpenSSH's order, which is the reverse of the standard's and what
    /// other servers now follow.
    fn make_link(&self, at: &Location, target: &OsString) -> Answer<()> {
        self.done(Kind::Symlink, &[Text(target.as_encoded_bytes()), Text(&self.path(at))])
    }

    fn syncs_folders(&self) -> bool {
        self.has("fsync@openssh.com")
    }
}
