//! Protocols that offer a file system's calls over one connection: SFTP and Chirp.
//!
//! A request is sent as soon as it is made, and its answer is awaited later. So a file costs two
//! round trips, and hundreds of files share them.

mod download;
mod upload;

use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use async_trait::async_trait;
use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use restage_base::ByteRange;
use restage_lfs_ext::Mtime;
use tokio::sync::{Mutex, OnceCell, Semaphore};

use self::upload::{TempFile, check, send};
use super::{
    Body, Capabilities, Endpoint, Entry, EntryKind, Reading, Version, draft_name_for, temp_name_for,
};
use crate::Location;
use crate::checksum::{Algorithm, Checksum};
use crate::error::{Class, Error, Result};

/// Bytes under way for one file. More than SSH's own window.
const WINDOW: u64 = 4 << 20;

pub(super) const UNSUPPORTED: &str = "the server does not support this request";
/// So many files share a connection.
const FILES_AT_ONCE: usize = 400;

/// Why a request failed, for its caller to name the file.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{1}")]
pub(super) struct Refusal(pub Class, pub String);

pub(super) type Answer<T> = BoxFuture<'static, Result<T, Refusal>>;
pub(super) type Handle = Bytes;

/// The server takes requests in the order in which they are made.
pub(super) trait Session: Send + Sync + 'static {
    fn is_alive(&self) -> bool;
    /// Gives the most that one read or write may carry.
    fn chunk(&self) -> u64;
    fn stat(&self, at: &Location, follows: bool) -> Answer<Entry>;
    /// Links have no targets yet.
    fn list(self: Arc<Self>, folder: &Location) -> Answer<Vec<(OsString, Entry)>>;
    fn read_link(&self, at: &Location) -> Answer<OsString>;
    fn open(&self, file: &Location) -> Answer<Handle>;
    fn create(&self, file: &Location, mode: u32) -> Answer<Handle>;
    fn stat_open(&self, file: &Handle) -> Answer<Entry>;
    /// Gives up to `length` bytes, and nothing at the end of the file.
    fn read(&self, file: &Handle, offset: u64, length: u64) -> Answer<Bytes>;
    fn write(&self, file: &Handle, offset: u64, bytes: Bytes) -> Answer<()>;
    fn sync(&self, file: &Handle) -> Answer<()>;
    fn close(&self, file: &Handle) -> Answer<()>;
    fn set_time(&self, at: &Location, mtime: Mtime) -> Answer<()>;
    /// Replaces what is there.
    fn rename(self: Arc<Self>, from: &Location, to: &Location) -> Answer<()>;
    fn remove(&self, file: &Location) -> Answer<()>;
    fn make_folder(&self, at: &Location, mode: u32) -> Answer<()>;
    fn make_link(&self, at: &Location, target: &OsString) -> Answer<()>;

    /// Whether a folder can be opened, and so synced.
    fn syncs_folders(&self) -> bool;

    /// Gives the number of files that the server keeps open, if it has said so.
    fn most_open(&self) -> Option<usize> {
        None
    }

    /// Finds out what it has yet to know in order to name `at`.
    fn resolve(self: Arc<Self>, _at: &Location) -> Option<Answer<()>> {
        None
    }

    /// Opens a file for writing, and empties it if it is there.
    fn overwrite(&self, file: &Location, mode: u32) -> Answer<Handle> {
        self.create(file, mode)
    }

    fn has_md5(&self) -> bool {
        false
    }

    /// Opens a file that is there for writing.
    fn reopen(&self, _file: &Location) -> Answer<Handle> {
        unsupported()
    }

    fn set_mode(&self, _at: &Location, _mode: u32) -> Answer<()> {
        unsupported()
    }

    /// Gives the server's own reckoning, if it has one.
    fn md5(&self, _file: &Location) -> Option<Answer<String>> {
        None
    }

    /// Asks the server to send `file` to another server of its kind.
    fn push(&self, _file: &Location, _to: &Location) -> Option<Answer<()>> {
        None
    }
}

#[async_trait]
pub(super) trait Connector: Send + Sync {
    type Session: Session;
    /// Whether its sessions implement [`Session::push`].
    const PUSHES: bool = false;
    /// Whether its sessions implement [`Session::reopen`] and [`Session::set_mode`].
    const RESUMES: bool = false;

    async fn connect(&self) -> Result<Self::Session, Refusal>;

    /// Has the host hash `file` by other means than the session, if it has any.
    async fn checksum(&self, _file: &Location) -> Option<Checksum> {
        None
    }
}

/// Connects when it is first needed, and again after the connection has broken.
pub(super) struct Pipelined<C: Connector> {
    connector: C,
    state: Mutex<State<C::Session>>,
    /// An upload opens, writes and renames, and only a third of the files may be writing. Otherwise all
    /// would take each step together, and the link would be idle during two of them.
    writers: Semaphore,
    lacks_fstat: AtomicBool,
    /// It is 0 unless the server has announced how many files it keeps open.
    most_open: AtomicUsize,
    renames: OnceCell<bool>,
}

enum State<S> {
    Fresh,
    Open(Arc<S>),
    /// All who were waiting for the connection share its failure.
    Failed(std::time::Instant, Refusal),
}

trait About<T> {
    fn about(self, at: &Location) -> Result<T>;
}

impl<T> About<T> for Result<T, Refusal> {
    fn about(self, at: &Location) -> Result<T> {
        self.map_err(|Refusal(class, reason)| Error::new(class, at, reason))
    }
}

impl<C: Connector> Pipelined<C> {
    pub(super) fn new(connector: C) -> Self {
        Self {
            connector,
            state: Mutex::new(State::Fresh),
            writers: Semaphore::new(FILES_AT_ONCE / 3),
            lacks_fstat: AtomicBool::new(false),
            most_open: AtomicUsize::new(0),
            renames: OnceCell::new(),
        }
    }

    async fn session(&self, at: &Location) -> Result<Arc<C::Session>> {
        let session = self.connected(at).await?;
        if let Some(resolving) = session.clone().resolve(at) {
            resolving.await.about(at)?;
        }
        if let Some(limit) = session.most_open() {
            self.most_open.store(limit, Relaxed);
        }
        Ok(session)
    }

    async fn connected(&self, at: &Location) -> Result<Arc<C::Session>> {
        let asked = std::time::Instant::now();
        let mut state = self.state.lock().await;
        match &*state {
            State::Open(session) if session.is_alive() => return Ok(session.clone()),
            // Many refused logins would get the user locked out.
            State::Failed(when, refusal) if *when >= asked || refusal.0 == Class::Login => {
                return Err(refusal.clone()).about(at);
            }
            _ => {}
        }
        let connected = self.connector.connect().await.map(Arc::new);
        *state = connected
            .clone()
            .map_or_else(|refusal| State::Failed(std::time::Instant::now(), refusal), State::Open);
        connected.about(at)
    }
}

/// Closes its handle when dropped, without waiting.
struct OpenFile<S: Session> {
    session: Arc<S>,
    handle: Handle,
}

impl<S: Session> Drop for OpenFile<S> {
    fn drop(&mut self) {
        if !self.handle.is_empty() {
            drop(self.session.close(&self.handle));
        }
    }
}

#[async_trait]
impl<C: Connector> Endpoint for Pipelined<C> {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        self.session(at).await?.stat(at, true).await.about(at)
    }

    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        let session = self.session(folder).await?;
        let mut entries = session.clone().list(folder).await.about(folder)?;
        let links =
            entries.iter_mut().filter(|(_, entry)| matches!(entry.kind, EntryKind::Link(_)));
        let targets: Vec<_> = links
            .map(|(name, entry)| (session.read_link(&folder.join(name.as_ref())), entry))
            .collect();
        for (target, entry) in targets {
            entry.kind = EntryKind::Link(target.await.about(folder)?);
        }
        Ok(entries)
    }

    async fn read(&self, at: &Location, range: ByteRange) -> Result<Reading> {
        let session = self.session(at).await?;
        if !self.lacks_fstat.load(Relaxed)
            && let Some(reading) = download::begin(&session, at, range, None).await?
        {
            return Ok(reading);
        }
        // It is described before it is opened, so that a change in between shows at the end.
        let entry = session.stat(at, true).await.about(at)?;
        let reading = download::begin(&session, at, range, Some(entry)).await?;
        let reading = reading
            .ok_or_else(|| Error::new(Class::Unusable, at, "the server does not tell its size"))?;
        self.lacks_fstat.store(true, Relaxed);
        Ok(reading)
    }

    async fn checksum(&self, file: &Location) -> Option<Checksum> {
        match self.session(file).await.ok()?.md5(file) {
            Some(md5) => Some(Checksum { algorithm: Algorithm::Md5, hex: md5.await.ok()? }),
            None => self.connector.checksum(file).await,
        }
    }

    async fn read_link(&self, at: &Location) -> Result<Option<OsString>> {
        let session = self.session(at).await?;
        match session.stat(at, false).await.about(at)?.kind {
            EntryKind::Link(_) => session.read_link(at).await.about(at).map(Some),
            _ => Ok(None),
        }
    }

    async fn write(&self, at: &Location, entry: &Entry, body: Body, tag: &str) -> Result<Version> {
        let temp = TempFile::new(self.session(at).await?, draft_name_for(at, tag)?);
        let opened = temp.session.create(&temp.name, entry.mode.unwrap_or(0o666) & 0o777);
        let written =
            send(&temp.session, &temp.name, (opened, 0), entry, body, &self.writers).await;
        let written = written.map_err(|error| error.renamed(&temp.name, at));
        temp.conclude(written, at).await
    }

    async fn write_from(
        &self,
        draft: &Location,
        offset: u64,
        entry: &Entry,
        body: Body,
    ) -> Result<Version> {
        let (session, mode) = (self.session(draft).await?, entry.mode.unwrap_or(0o666) & 0o777);
        // Until it is whole, its owner must be able to open it again.
        let opened =
            if offset == 0 { session.create(draft, mode | 0o600) } else { session.reopen(draft) };
        let stored = send(&session, draft, (opened, offset), entry, body, &self.writers).await?;
        if mode & 0o600 != 0o600
            && let Some(now) = session.stat(draft, false).await.about(draft)?.mode
        {
            tolerant(session.set_mode(draft, now & mode)).await.about(draft)?;
        }
        Ok(stored)
    }

    /// A rename of a name that is not there fails for that reason, unless all renames are refused.
    async fn may_rename(&self, file: &Location) -> Result<bool> {
        let probe = async || {
            let (from, to) = (temp_name_for(file)?, temp_name_for(file)?);
            let session = self.session(file).await?;
            match session.clone().rename(&from, &to).await {
                Err(Refusal(Class::Denied, _)) => {
                    // A folder that may not be entered says nothing about the others.
                    let looked = session.stat(&from, false).await;
                    let elsewhere = Location::on(file.scheme(), file.host().1, b"absent");
                    let (from, to) = (temp_name_for(&elsewhere)?, temp_name_for(&elsewhere)?);
                    let again = session.rename(&from, &to).await;
                    Ok(matches!(
                        (looked, again),
                        (Err(Refusal(Class::Denied, _)), Err(Refusal(Class::Missing, _)))
                    ))
                }
                Err(refusal) if refusal.0 == Class::Interrupted => Err(refusal).about(file),
                Err(refusal) => Ok(refusal.1 != UNSUPPORTED),
                Ok(()) => Ok(true),
            }
        };
        self.renames.get_or_try_init(probe).await.copied()
    }

    async fn write_in_place(&self, at: &Location, entry: &Entry, body: Body) -> Result<Version> {
        let session = self.session(at).await?;
        let opened = session.overwrite(at, entry.mode.unwrap_or(0o666) & 0o777);
        send(&session, at, (opened, 0), entry, body, &self.writers).await
    }

    async fn publish(&self, draft: &Location, at: &Location) -> Result<()> {
        self.session(at).await?.rename(draft, at).await.about(at).map_err(Error::of_rename)
    }

    async fn remove(&self, draft: &Location) -> Result<()> {
        self.session(draft).await?.remove(draft).await.about(draft)
    }

    async fn create_folder(&self, folder: &Location, mode: Option<u32>) -> Result<bool> {
        let session = self.session(folder).await?;
        let (made, found) = (
            session.make_folder(folder, mode.unwrap_or(0o777) & 0o777 | 0o700),
            session.stat(folder, false),
        );
        // Its first file then need not wait for this answer.
        let inside = folder.join("file".as_ref());
        let (made, _) = tokio::join!(made, self.may_rename(&inside));
        match (made, found.await.map(|entry| entry.kind)) {
            (Ok(()), _) => Ok(true),
            // Where nothing may be looked at, the upload will tell.
            (_, Ok(EntryKind::Folder) | Err(Refusal(Class::Denied, _))) => Ok(false),
            (_, Ok(_)) => Err(Error::new(
                Class::Destination,
                folder,
                "a file or a link is in the way of this folder",
            )),
            (refused, Err(_)) => refused.map(|()| false).about(folder),
        }
    }

    async fn finish_folder(&self, folder: &Location, mtime: Option<Mtime>) -> Result<()> {
        let session = self.session(folder).await?;
        let timed = mtime.map(|mtime| tolerant(session.set_time(folder, mtime)));
        if session.syncs_folders()
            && let Ok(handle) = session.open(folder).await
        {
            let file = OpenFile { handle, session: session.clone() };
            tolerant(session.sync(&file.handle)).await.about(folder)?;
        }
        futures::future::OptionFuture::from(timed).await.transpose().map(drop).about(folder)
    }

    async fn create_link(&self, link: &Location, target: &OsString) -> Result<()> {
        let temp = TempFile::new(self.session(link).await?, temp_name_for(link)?);
        let made = temp.session.make_link(&temp.name, target).await.about(link);
        temp.conclude(made, link).await
    }

    async fn push(&self, file: &Location, temp: &Location) -> Option<String> {
        let session = self.session(file).await.ok()?;
        let (pushed, md5) = (session.push(file, temp)?, session.md5(file)?);
        pushed.await.ok().and(md5.await.ok())
    }

    async fn adopt(
        &self,
        name: &Location,
        at: &Location,
        entry: &Entry,
        md5: Option<String>,
    ) -> Result<Version> {
        let session = self.session(at).await?;
        let checked = async {
            let md5 = md5.ok_or_else(|| {
                Refusal(Class::Unusable, "the other server has not sent it".into())
            })?;
            let file = OpenFile { handle: session.open(name).await?, session: session.clone() };
            entry.version.mtime.iter().for_each(|mtime| drop(session.set_time(name, *mtime)));
            session.sync(&file.handle).await?;
            check(&session, name, entry.version.size.unwrap_or(0), Some(md5)).await
        };
        TempFile::new(session.clone(), name.clone()).conclude(checked.await.about(at), at).await
    }

    /// A copy within the host has two files open, and listings need some too.
    fn announced_limit(&self) -> Option<usize> {
        Some(self.most_open.load(Relaxed)).filter(|limit| *limit > 0).map(|limit| limit * 9 / 20)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            sees_links: true,
            has_rough_versions: true,
            keeps_times: true,
            notices_changes: true,
            requests: Some(FILES_AT_ONCE),
            pushes: C::PUSHES,
            has_drafts: true,
            resumes: C::RESUMES,
            ..Capabilities::default()
        }
    }
}

fn unsupported<T: Send + 'static>() -> Answer<T> {
    std::future::ready(Err(Refusal(Class::Unusable, UNSUPPORTED.into()))).boxed()
}

/// Turns a refusal into a success, for a request that is only nice to have. A broken connection
/// still counts.
fn tolerant(answer: Answer<()>) -> Answer<()> {
    answer
        .map(|answer| {
            answer.or_else(
                |refusal| if refusal.0 == Class::Interrupted { Err(refusal) } else { Ok(()) },
            )
        })
        .boxed()
}

/// Makes an entry of `st_mode`, `st_size` and `st_mtime`.
pub(super) fn entry(mode: Option<u32>, size: Option<u64>, mtime: Option<i64>) -> Entry {
    let kind = match mode.map_or(0, |mode| mode & 0o170_000) {
        0 | 0o100_000 => EntryKind::File,
        0o040_000 => EntryKind::Folder,
        0o120_000 => EntryKind::Link(OsString::new()),
        _ => EntryKind::Special,
    };
    Entry { kind, version: Version::dated(size, mtime), mode: mode.map(|mode| mode & 0o7777) }
}
