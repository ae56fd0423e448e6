//! Reads one file with many requests under way.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::Bytes;
use futures::{FutureExt, StreamExt};
use restage_base::ByteRange;

use super::{About, Answer, OpenFile, Refusal, Session, WINDOW};
use crate::Location;
use crate::error::{Class, Error, Result};
use crate::protocol::{Entry, EntryKind, Reading, Version};

/// Opens `at`, which may have been `described` already. Gives `None` if its size is not to be had.
pub(super) async fn begin<S: Session>(
    session: &Arc<S>,
    at: &Location,
    range: ByteRange,
    described: Option<Entry>,
) -> Result<Option<Reading>> {
    let file = OpenFile { handle: session.open(at).await.about(at)?, session: session.clone() };
    let (is_by_name, before) = match described {
        Some(entry) => (true, std::future::ready(Ok(entry)).boxed()),
        None => (false, session.stat_open(&file.handle)),
    };
    let (at, version, asked) = (at.clone(), Version::default(), VecDeque::new());
    let mut download =
        Download { file, at, version, unasked: range, asked, is_by_name, afterwards: None };
    // Before the size is known, which saves a small file a round trip.
    download.ask(session.chunk());
    download.afterwards = Some(download.describe());
    let entry = match before.await {
        Err(Refusal(Class::Denied | Class::Unusable, _)) => return Ok(None),
        Ok(entry) if entry.version.size.is_none() => return Ok(None),
        entry => entry.about(&download.at)?,
    };
    let (Some(size), EntryKind::File) = (entry.version.size, entry.kind) else {
        return Err(Error::new(Class::Unusable, &download.at, "not a regular file"));
    };
    let clip = |range: ByteRange| ByteRange::between(range.offset.min(size), range.end().min(size));
    (download.version, download.unasked) = (entry.version.clone(), clip(download.unasked));
    download.asked.retain_mut(|(piece, _)| {
        *piece = clip(*piece);
        piece.length > 0
    });
    Ok(Some(Reading {
        version: entry.version,
        range: clip(range),
        body: futures::stream::try_unfold(download, Download::next).boxed(),
    }))
}

struct Download<S: Session> {
    file: OpenFile<S>,
    at: Location,
    version: Version,
    /// What has not been asked for yet.
    unasked: ByteRange,
    asked: VecDeque<(ByteRange, Answer<Bytes>)>,
    /// The server describes no open file.
    is_by_name: bool,
    /// This is asked behind the last read, to see that the file has not changed under the reads.
    afterwards: Option<Answer<Entry>>,
}

impl<S: Session> Download<S> {
    fn describe(&self) -> Answer<Entry> {
        let OpenFile { session, handle } = &self.file;
        if self.is_by_name { session.stat(&self.at, true) } else { session.stat_open(handle) }
    }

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
            self.afterwards = (self.unasked.length == 0).then(|| self.describe());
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
