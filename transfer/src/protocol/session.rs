//! Protocols that offer a file system's calls over one connection: SFTP and Chirp.
//!
//! A request is sent as soon as it is made, and its answer is awaited later. So a file costs two
//! round trips, and hundreds of files share them.

use std::collections::VecDeque;
use std::ffi::OsString;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt};
use restage_base::{ByteRange, IgnoreError};
use restage_lfs_ext::Mtime;
use tokio::sync::{Mutex, Semaphore};

use super::{
    Body, Capabilities, Endpoint, Entry, EntryKind, Reading, Version, draft_name_for, temp_name_for,
};
use crate::Location;
use crate::checksum::{Algorithm, Checksum, Hasher};
use crate::error::{Class, Error, Result};

/// Bytes under way for one file. More than SSH's own window.
const WINDOW: u64 = 4 << 20;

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
        }
    }

    async fn session(&self, at: &Location) -> Result<Arc<C::Session>> {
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

/// An upload under its temporary name. If it is given up, it is removed without waiting.
struct TempFile<S: Session> {
    session: Arc<S>,
    name: Location,
    is_concluded: bool,
}

impl<S: Session> TempFile<S> {
    fn new(session: Arc<S>, name: Location) -> Self {
        Self { session, name, is_concluded: false }
    }

    /// Renames it to `at` if all went well, and else removes it.
    async fn conclude<T>(mut self, mut result: Result<T>, at: &Location) -> Result<T> {
        if result.is_ok() {
            result = self.session.clone().rename(&self.name, at).await.about(at).and(result);
        }
        if result.is_err() {
            self.session.remove(&self.name).await.ignore_error();
        }
        self.is_concluded = true;
        result
    }
}

impl<S: Session> Drop for TempFile<S> {
    fn drop(&mut self) {
        if !self.is_concluded {
            drop(self.session.remove(&self.name));
        }
    }
}

struct Download<S: Session> {
    file: OpenFile<S>,
    at: Location,
    version: Version,
    /// What has not been asked for yet.
    unasked: ByteRange,
    asked: VecDeque<(ByteRange, Answer<Bytes>)>,
    /// This is asked behind the last read, to see that the file has not changed under the reads.
    afterwards: Option<Answer<Entry>>,
}

impl<S: Session> Download<S> {
    fn ask(&mut self, length: u64) {
        let OpenFile { session, handle } = &self.file;
        let piece =
            ByteRange { offset: self.unasked.offset, length: length.min(self.unasked.length) };
        self.asked.push_back((piece, session.read(handle, piece.offset, piece.length)));
        self.unasked = ByteRange::between(piece.end(), self.unasked.end());
    }

    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        let chunk = self.file.session.chunk();
        while self.unasked.length > 0 && (self.asked.len() as u64) * chunk < WINDOW {
            self.ask(chunk);
            self.afterwards =
                (self.unasked.length == 0).then(|| self.file.session.stat_open(&self.file.handle));
        }
        let Some((piece, answer)) = self.asked.pop_front() else { return Ok(None) };
        let bytes = answer.await.about(&self.at)?;
        let rest = ByteRange::between(piece.offset + bytes.len() as u64, piece.end());
        if bytes.is_empty() || bytes.len() as u64 > piece.length {
            return Err(Error::changed(&self.at));
        } else if rest.length > 0 {
            self.asked.push_front((
                rest,
                self.file.session.read(&self.file.handle, rest.offset, rest.length),
            ));
        } else if let Some(afterwards) = self.afterwards.take_if(|_| self.asked.is_empty())
            && afterwards.await.about(&self.at)?.version != self.version
        {
            return Err(Error::changed(&self.at));
        }
        Ok(Some((bytes, self)))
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
        let file = OpenFile { handle: session.open(at).await.about(at)?, session: session.clone() };
        let before = session.stat_open(&file.handle);
        let (at, version, asked) = (at.clone(), Version::default(), VecDeque::new());
        let mut download = Download { file, at, version, unasked: range, asked, afterwards: None };
        // Before the size is known, which saves a small file a round trip.
        download.ask(session.chunk());
        download.afterwards = Some(session.stat_open(&download.file.handle));
        let entry = before.await.about(&download.at)?;
        let (Some(size), EntryKind::File) = (entry.version.size, entry.kind) else {
            return Err(Error::new(Class::Unusable, &download.at, "not a regular file"));
        };
        let clip =
            |range: ByteRange| ByteRange::between(range.offset.min(size), range.end().min(size));
        (download.version, download.unasked) = (entry.version.clone(), clip(download.unasked));
        download.asked.retain_mut(|(piece, _)| {
            *piece = clip(*piece);
            piece.length > 0
        });
        Ok(Reading {
            version: entry.version,
            range: clip(range),
            body: futures::stream::try_unfold(download, Download::next).boxed(),
        })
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

    async fn publish(&self, draft: &Location, at: &Location) -> Result<()> {
        self.session(at).await?.rename(draft, at).await.about(at)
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
        match (made.await, found.await.map(|entry| entry.kind)) {
            (Ok(()), _) => Ok(true),
            (_, Ok(EntryKind::Folder)) => Ok(false),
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
    std::future::ready(Err(Refusal(Class::Unusable, "the protocol cannot do that".into()))).boxed()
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

fn check<S: Session>(
    session: &Arc<S>,
    temp: &Location,
    size: u64,
    md5: Option<String>,
) -> Answer<Version> {
    let (found, theirs) =
        (session.stat(temp, true), md5.and_then(|ours| Some((ours, session.md5(temp)?))));
    async move {
        let version = found.await?.version;
        if version.size != Some(size) {
            return Err(Refusal(
                Class::Interrupted,
                format!("the server has stored {} bytes of {size}", version.size.unwrap_or(0)),
            ));
        }
        if let Some((ours, theirs)) = theirs {
            let compared = Checksum { algorithm: Algorithm::Md5, hex: ours }
                .compare(&theirs.await?, "the server's copy");
            compared.map_err(|error| Refusal(Class::Interrupted, error.to_string()))?;
        }
        Ok(version)
    }
    .boxed()
}

/// Writes `body` from `offset` on to the draft `at`, which is being `opened`.
async fn send<S: Session>(
    session: &Arc<S>,
    at: &Location,
    (opened, offset): (Answer<Handle>, u64),
    entry: &Entry,
    mut body: Body,
    writers: &Semaphore,
) -> Result<Version> {
    let mut file = OpenFile { handle: opened.await.about(at)?, session: session.clone() };
    let _turn = writers.acquire().await;
    let (mut size, mut writes) = (offset, VecDeque::new());
    let mut md5 = (session.has_md5() && offset == 0).then(|| Hasher::new(Algorithm::Md5));
    while let Some(mut bytes) = body.next().await.transpose()? {
        md5.iter_mut().for_each(|md5| md5.update(&bytes));
        while !bytes.is_empty() {
            let piece = bytes.split_to(bytes.len().min(session.chunk() as usize));
            size += piece.len() as u64;
            writes.push_back(session.write(&file.handle, size - piece.len() as u64, piece));
            if let Some(oldest) = (writes.len() as u64 * session.chunk() > WINDOW)
                .then(|| writes.pop_front())
                .flatten()
            {
                oldest.await.about(at)?;
            }
        }
    }
    writes.extend(entry.version.mtime.map(|mtime| tolerant(session.set_time(at, mtime))));
    writes.extend([session.sync(&file.handle), session.close(&std::mem::take(&mut file.handle))]);
    let landed = check(session, at, size, md5.map(|md5| md5.hex()));
    for answer in writes {
        answer.await.about(at)?;
    }
    landed.await.about(at)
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
