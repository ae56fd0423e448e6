//! Sends a large file in parts, and after a failure only those that have no receipt.

use std::collections::BTreeMap;
use std::sync::Mutex;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use restage_base::{ByteRange, lock};

use super::Sending;
use super::stream::{Fault, UploadStream};
use super::unfinished::{Unfinished, Work};
use crate::engine::file_copy::FileCopy;
use crate::engine::workers::message::Part;
use crate::error::{Class, Error, Result};
use crate::protocol::{Multipart, Version};

pub(super) const SMALLEST_PART: u64 = 8 << 20;
const MOST_PARTS: u64 = 10_000;
const PARTS_AT_ONCE: usize = 4;

/// Gives the ranges of a file's parts. Where its size is unknown they double after each thousand, which
/// reaches the 5 TiB that an object may have.
fn ranges(size: Option<u64>) -> impl Iterator<Item = ByteRange> {
    let length = move |index: u64| match size {
        Some(size) => size.div_ceil(MOST_PARTS).max(SMALLEST_PART),
        None => SMALLEST_PART << (index / 1000).min(9),
    };
    let (end, mut offset) = (size.unwrap_or(u64::MAX), 0);
    (0..).map_while(move |index| {
        let start = offset;
        offset = end.min(start + length(index));
        (start < end).then(|| ByteRange::between(start, offset))
    })
}

/// An upload in parts that is under way.
struct Upload<'a> {
    sending: &'a Sending<'a>,
    parts: &'a dyn Multipart,
    id: String,
    receipts: Mutex<BTreeMap<usize, String>>,
    unfinished: &'a Unfinished,
}

impl Upload<'_> {
    fn has(&self, index: usize) -> bool {
        lock(&self.receipts).contains_key(&index)
    }

    fn add(&self, index: usize, receipt: String) {
        self.unfinished.add_receipt(&self.id, index, &receipt);
        lock(&self.receipts).insert(index, receipt);
    }

    /// Reads the next of `ranges` that has no receipt, and gives it with its index.
    async fn read_missing(
        &self,
        stream: &mut UploadStream,
        ranges: impl Iterator<Item = (usize, ByteRange)>,
    ) -> Result<Option<(usize, Vec<Bytes>)>> {
        for (index, range) in ranges {
            if self.has(index) {
                stream.skip_to(range.end()).await?;
                continue;
            }
            // Only a file of unknown size can have ended in the part before.
            if stream.position < range.offset {
                break;
            }
            let mut part: Vec<Bytes> = Vec::new();
            while stream.position < range.end() && part.last().is_none_or(|last| !last.is_empty()) {
                part.push(stream.read(range.end()).await?);
            }
            if stream.position > range.offset || index == 0 {
                return Ok(Some((index, part)));
            }
        }
        Ok(None)
    }
}

impl FileCopy<'_> {
    pub(super) async fn send_parts(
        &self,
        sending: &Sending<'_>,
        parts: &dyn Multipart,
        mut stream: UploadStream,
        unfinished: &Unfinished,
    ) -> Result<Version, Fault> {
        let Sending { target, to, entry, origin } = sending;
        let (id, is_resumed) = match unfinished.work_of(origin.as_ref()) {
            Some(Work::Parts(id)) if !parts.is_gone(to, &id).await => (id, true),
            _ => {
                unfinished.discard(target).await.map_err(Fault::Target)?;
                let id = parts.begin(to).await.map_err(Fault::Target)?;
                unfinished.begin(to, Work::Parts(id.clone()), origin.clone()).await;
                (id, false)
            }
        };
        let receipts = Mutex::new(unfinished.receipts(&id).await);
        let (upload, size) =
            (Upload { sending, parts, id, receipts, unfinished }, entry.version.size);
        if let Some(size) = size {
            let there = ranges(Some(size)).enumerate().filter(|(index, _)| upload.has(*index));
            self.meter.set(there.map(|(_, range)| range.length).sum(), size);
        }
        let sent = async {
            self.share_parts(&upload, &mut stream).await?;
            self.put_parts(&upload, &mut stream).await?;
            stream.verify().await.map_err(Fault::Source)?;
            let receipts = lock(&upload.receipts).values().cloned().collect();
            parts.complete(to, &upload.id, receipts, stream.position).await.map_err(Fault::Target)
        };
        match sent.await {
            // A bucket's rules may have removed the earlier parts.
            Err(Fault::Target(error)) if is_resumed && !error.may_pass() => {
                unfinished.discard(target).await.map_err(Fault::Target)?;
                let reason = format!(
                    "the server does not go on with its upload, so it starts again ({error})"
                );
                Err(Fault::Target(Error::new(Class::Changed, to, reason)))
            }
            sent => sent,
        }
    }

    /// Reads the parts that are missing one after the other, and has a few of them under way.
    async fn put_parts(&self, upload: &Upload<'_>, stream: &mut UploadStream) -> Result<(), Fault> {
        let size = upload.sending.entry.version.size;

        let put = async |(index, part): (usize, Vec<Bytes>)| {
            let length = part.iter().map(|chunk| chunk.len() as u64).sum();
            let receipt = upload.parts.put(upload.sending.to, &upload.id, index, part).await;
            upload.add(index, receipt.map_err(Fault::Target)?);
            self.meter.advance(length);
            Ok(())
        };
        let state = (stream, ranges(size).enumerate());
        let parts = futures::stream::try_unfold(state, |(stream, mut ranges)| async move {
            let part = upload.read_missing(stream, &mut ranges).await?;
            Ok(part.map(|part| (part, (stream, ranges))))
        });
        parts.map_err(Fault::Source).try_for_each_concurrent(PARTS_AT_ONCE, put).await
    }

    /// Has the job's other nodes send the missing parts, as far as they can.
    async fn share_parts(
        &self,
        upload: &Upload<'_>,
        stream: &mut UploadStream,
    ) -> Result<(), Fault> {
        let Sending { to, entry, .. } = upload.sending;
        let Some(workers) = self.engine.workers_for(stream.reader.host(), &entry.version) else {
            return Ok(());
        };
        // A checksum takes all of the file in order.
        if !stream.verifier.is_idle() {
            return Ok(());
        }
        stream.reader.close();
        let send = async |(index, range): (usize, ByteRange)| {
            let (source, version) = (stream.source.clone(), entry.version.clone());
            let part =
                Part { source, version, range, to: (*to).clone(), id: upload.id.clone(), index };
            if let Some(receipt) = workers.put_part(part, self.observer).await? {
                upload.add(index, receipt);
                self.meter.advance(range.length);
            }
            Ok(())
        };
        let missing =
            ranges(entry.version.size).enumerate().filter(|(index, _)| !upload.has(*index));
        futures::stream::iter(missing)
            .map(Ok)
            .try_for_each_concurrent(workers.count() * PARTS_AT_ONCE, send)
            .await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_parts_cover_a_file_and_are_never_too_many() {
        for size in [SMALLEST_PART + 1, 3 * SMALLEST_PART, 5 << 40] {
            let parts: Vec<_> = ranges(Some(size)).collect();
            assert!(parts.len() as u64 <= MOST_PARTS);
            assert_eq!(ByteRange::merge(parts), [ByteRange::between(0, size)]);
        }
        let last = ranges(None).nth(MOST_PARTS as usize - 1).unwrap();
        assert!(last.end() > 5 << 40 && last.length <= 5 << 30, "{last:?}");
    }
}
