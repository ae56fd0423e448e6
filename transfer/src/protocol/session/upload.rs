//! Writes one file with many requests under way, and checks what has arrived.

use std::collections::VecDeque;
use std::sync::Arc;

use futures::{FutureExt, StreamExt};
use restage_base::IgnoreError;
use tokio::sync::Semaphore;

use super::{About, Answer, Handle, OpenFile, Refusal, Session, WINDOW, tolerant};
use crate::Location;
use crate::checksum::{Algorithm, Checksum, Hasher};
use crate::error::{Class, Error, Result};
use crate::protocol::{Body, Entry, Version};

/// An upload under its temporary name. If it is given up, it is removed without waiting.
pub(super) struct TempFile<S: Session> {
    pub session: Arc<S>,
    pub name: Location,
    is_concluded: bool,
}

impl<S: Session> TempFile<S> {
    pub(super) fn new(session: Arc<S>, name: Location) -> Self {
        Self { session, name, is_concluded: false }
    }

    /// Renames it to `at` if all went well, and else removes it.
    pub(super) async fn conclude<T>(mut self, mut result: Result<T>, at: &Location) -> Result<T> {
        if result.is_ok() {
            result = self
                .session
                .clone()
                .rename(&self.name, at)
                .await
                .about(at)
                .map_err(Error::of_rename)
                .and(result);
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

pub(super) fn check<S: Session>(
    session: &Arc<S>,
    temp: &Location,
    size: u64,
    md5: Option<String>,
) -> Answer<Version> {
    let (found, theirs) =
        (session.stat(temp, true), md5.and_then(|ours| Some((ours, session.md5(temp)?))));
    async move {
        let version = match found.await {
            // An account may be allowed nothing but to write.
            Err(Refusal(Class::Denied, _)) => return Ok(Version::default()),
            found => found?.version,
        };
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
pub(super) async fn send<S: Session>(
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
