//! Exactly the bytes asked for, of one version, whatever the server makes of a range.

use std::sync::Arc;

use bytes::{Buf, Bytes};
use futures::StreamExt;
use restage_base::ByteRange;

use super::host::Host;
use crate::Location;
use crate::error::{Class, Error, Result};
use crate::protocol::{Body, Reading, Version, WHOLE};

const TAPE: std::time::Duration = std::time::Duration::from_secs(12 * 3600);

pub(crate) struct Reader {
    host: Arc<Host>,
    file: Location,
    version: Version,
    open: Option<Open>,
    ignores_ranges: bool,
    /// The size that a listing or an earlier answer gave.
    announced: Option<u64>,
    /// A checksum will tell whether its bytes belong together, so only the size must stay the same.
    /// The servers behind one name may each have their own entity tags.
    is_verified: bool,
}

/// An answer that is being read.
struct Open {
    /// What is still to come, `pending` first.
    rest: ByteRange,
    pending: Bytes,
    body: Body,
}

impl Reader {
    /// Reads a version of `file` that is known already. Asks for nothing yet.
    pub(crate) fn new(host: Arc<Host>, file: Location, version: Version) -> Self {
        Self {
            host,
            file,
            version,
            open: None,
            ignores_ranges: false,
            announced: None,
            is_verified: false,
        }
    }

    /// Reads whichever version the source has now, from its start. It must not fall short of the
    /// size that was `announced`, unless the file has changed since.
    pub(crate) async fn open(
        host: Arc<Host>,
        file: Location,
        announced: Option<u64>,
    ) -> Result<Self> {
        let Reading { version, range, body } = host.endpoint.read(&file, WHOLE).await?;
        let open = Some(Open { rest: range, pending: Bytes::new(), body });
        let mut reader = Self {
            host,
            file,
            version,
            open,
            ignores_ranges: false,
            announced,
            is_verified: false,
        };
        if let Some(size) = reader.version.size {
            reader.check_length(size).await?;
        }
        Ok(reader)
    }

    async fn check_length(&mut self, length: u64) -> Result<()> {
        let Some(announced) = self.announced.filter(|announced| *announced > length) else {
            return Ok(());
        };
        let now = self.host.endpoint.stat(&self.file).await?.version;
        let is_other_version =
            self.version.size.is_some() && now.validator != self.version.validator;
        if now.size == Some(length) || (is_other_version && self.version.validator.is_some()) {
            return Ok(());
        }
        let reason = format!("it ends after {length} bytes, but {announced} were announced");
        Err(Error::new(Class::Interrupted, &self.file, reason))
    }

    /// Another reader of the same version.
    pub(crate) fn sibling(&self) -> Self {
        Self::new(self.host.clone(), self.file.clone(), self.version.clone())
            .verified(self.is_verified)
    }

    /// Says whether the caller compares all that is read with a checksum.
    pub(crate) fn verified(self, is_verified: bool) -> Self {
        Self { is_verified, ..self }
    }

    fn fits(&self, other: &Version) -> bool {
        match self.is_verified {
            true => Version { size: other.size, ..Version::default() }.agrees_with(&self.version),
            false => {
                let stamps = other.stamp.as_ref().zip(self.version.stamp.as_ref());
                other.agrees_with(&self.version) && stamps.is_none_or(|(now, then)| now == then)
            }
        }
    }

    pub(crate) fn file(&self) -> &Location {
        &self.file
    }

    pub(crate) fn host(&self) -> &Arc<Host> {
        &self.host
    }

    pub(crate) fn version(&self) -> &Version {
        &self.version
    }

    /// Whether the server has been seen to answer a range with more than that range.
    pub(crate) fn ignores_ranges(&self) -> bool {
        self.ignores_ranges
    }

    /// Drops the answer in progress.
    pub(crate) fn close(&mut self) {
        self.open = None;
    }

    /// Makes sure that an answer that holds the start of `range` is under way.
    pub(crate) async fn request(&mut self, range: ByteRange) -> Result<()> {
        let serves = |open: &Open| {
            let may_skip = self.ignores_ranges && open.rest.offset < range.offset;
            (open.rest.offset == range.offset || may_skip) && range.offset < open.rest.end()
        };
        if self.open.as_ref().is_some_and(serves) {
            return Ok(());
        }
        self.open = None;

        let reading = self.host.endpoint.read(&self.file, range).await?;
        let sent = reading.range;
        if !self.fits(&reading.version) || sent.end() <= range.offset {
            return Err(Error::changed(&self.file));
        }
        if sent.offset > range.offset {
            return Err(Error::new(
                Class::Unusable,
                &self.file,
                "the server sends the wrong range",
            ));
        }
        self.ignores_ranges |= sent.offset < range.offset || sent.end() > range.end();
        self.open = Some(Open { rest: sent, pending: Bytes::new(), body: reading.body });
        Ok(())
    }

    /// Gives the first bytes of `range`. Empty only at the end of a file of unknown size.
    pub(crate) async fn next(&mut self, range: ByteRange) -> Result<Bytes> {
        self.request(range).await?;
        let Some(mut open) = self.open.take() else { return Ok(Bytes::new()) };
        let timeout = if self.host.endpoint.capabilities().is_opaque {
            TAPE
        } else {
            self.host.settings.stall_timeout
        };
        loop {
            let skipped = (range.offset - open.rest.offset).min(open.pending.len() as u64);
            open.pending.advance(skipped as usize);
            let room = range.length.min(open.rest.length - skipped);
            let bytes = open.pending.split_to(room.min(open.pending.len() as u64) as usize);
            let position = open.rest.offset + skipped + bytes.len() as u64;
            open.rest = ByteRange::between(position, open.rest.end());
            if !bytes.is_empty() {
                if open.rest.length == 0 {
                    // Its end may bring an error, and frees the connection for the next request.
                    let end = tokio::time::timeout(timeout, open.body.next()).await;
                    end.ok().flatten().transpose()?;
                } else {
                    self.open = Some(open);
                }
                return Ok(bytes);
            }
            open.pending = match tokio::time::timeout(timeout, open.body.next()).await {
                Ok(Some(chunk)) => {
                    let chunk = chunk?;
                    self.host.throttle.acquire(chunk.len()).await;
                    chunk
                }
                Ok(None) if self.version.size.is_none() && open.rest.end() == u64::MAX => {
                    return self.check_length(open.rest.offset).await.map(|()| Bytes::new());
                }
                Ok(None) => {
                    return Err(Error::new(Class::Interrupted, &self.file, "it ends early"));
                }
                Err(_) => return Err(Error::stalled(&self.file, timeout)),
            };
        }
    }

    /// Gives all of `range`, unless a file of unknown size ends in it.
    pub(crate) async fn read_all(&mut self, mut range: ByteRange) -> Result<Vec<Bytes>> {
        let mut chunks = Vec::new();
        while range.length > 0 && chunks.last().is_none_or(|last: &Bytes| !last.is_empty()) {
            let bytes = self.next(range).await?;
            range = ByteRange::between(range.offset + bytes.len() as u64, range.end());
            chunks.push(bytes);
        }
        Ok(chunks)
    }

    /// Hashes the first `length` bytes, or all there are if its size is unknown and `length` is larger.
    pub(crate) async fn hash(&mut self, length: u64) -> Result<blake3::Hasher> {
        let mut hasher = blake3::Hasher::new();
        while hasher.count() < length {
            match self.next(ByteRange::between(hasher.count(), length)).await? {
                bytes if bytes.is_empty() => break,
                bytes => hasher.update(&bytes),
            };
        }
        Ok(hasher)
    }

    /// Fails if the source has moved on to another version, as a file that is written in place does
    /// while one answer is still being sent.
    pub(crate) async fn confirm_version(&mut self) -> Result<()> {
        self.close();
        if self.host.endpoint.capabilities().notices_changes || self.version.validator.is_none() {
            return Ok(());
        }
        match self.host.endpoint.stat(&self.file).await {
            Ok(now) if !self.fits(&now.version) => Err(Error::changed(&self.file)),
            Err(error) if error.is_temporary() => Err(error),
            // A link that is good for one download has nothing to say afterwards.
            _ => Ok(()),
        }
    }
}
