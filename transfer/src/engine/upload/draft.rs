//! Sends a large file to a draft that outlives a failure, and goes on where the draft ends.
//!
//! A draft counts only if our record names it, the source is the very version that the record has, and
//! its first and last bytes are the source's. Where the server can hash, or the user has given a checksum,
//! all of it is compared before it gets its name.

use std::sync::Arc;

use restage_base::ByteRange;

use super::Sending;
use super::stream::{Fault, UploadStream};
use super::unfinished::{Unfinished, Work};
use crate::Location;
use crate::engine::file_copy::FileCopy;
use crate::engine::reader::Reader;
use crate::error::{Class, Error, Result};
use crate::protocol::{EntryKind, Version, temp_name_for};

/// So many bytes are compared at each end of what a draft has.
const SAMPLE: u64 = 128 << 10;

impl FileCopy<'_> {
    pub(super) async fn send_to_draft(
        &self,
        sending: &Sending<'_>,
        mut stream: UploadStream,
        unfinished: &Unfinished,
    ) -> Result<Version, Fault> {
        let Sending { target, to, entry, origin } = sending;
        let (size, source, sampler) =
            (entry.version.size.unwrap_or(0), stream.source.clone(), stream.reader.sibling());
        let earlier = match unfinished.work_of(origin.as_ref()) {
            Some(Work::Draft(draft)) => {
                usable_length(sending, &draft, &sampler).await?.map(|length| (draft, length))
            }
            _ => None,
        };
        let (draft, offset) = match earlier {
            // The last byte brings the checks that end an upload.
            Some((draft, length)) => (draft, length.min(size - 1)),
            None => {
                unfinished.discard(target).await.map_err(Fault::Target)?;
                let draft = temp_name_for(to).map_err(Fault::Target)?;
                unfinished.begin(to, Work::Draft(draft.clone()), origin.clone()).await;
                (draft, 0)
            }
        };
        self.meter.set(offset, size);
        stream.skip_to(offset).await.map_err(Fault::Source)?;
        let written =
            stream.feed(|body| target.endpoint.write_from(&draft, offset, entry, body)).await;
        let doubt = match &written {
            Err(Fault::Target(error)) if offset > 0 && self.meter.done() == offset => {
                (!error.may_pass()).then_some("the server does not go on with an upload")
            }
            Ok(_) if offset > 0 => {
                let is_same = match self
                    .engine
                    .compare_on_server(&source, &draft, size)
                    .await
                    .map_err(Fault::Source)?
                {
                    Some(is_same) => is_same,
                    None if !self.checksums.is_empty() => self
                        .engine
                        .is_same_content(&source, &draft, size)
                        .await
                        .map_err(Fault::Target)?,
                    // A server may have emptied the file before it went on.
                    None => {
                        has_same_bytes(
                            sending,
                            &draft,
                            &sampler,
                            ByteRange::between(0, SAMPLE.min(offset)),
                        )
                        .await?
                    }
                };
                (!is_same).then_some("what the server had of it was wrong")
            }
            _ => None,
        };
        if let Some(doubt) = doubt {
            unfinished.discard(target).await.map_err(Fault::Target)?;
            return Err(Fault::Target(Error::new(
                Class::Changed,
                to,
                format!("{doubt}, so it starts again"),
            )));
        }
        let stored = written.map_err(|fault| match fault {
            Fault::Target(error) => Fault::Target(error.renamed(&draft, to)),
            fault => fault,
        })?;
        target.endpoint.publish(&draft, to).await.map_err(Fault::Target)?;
        Ok(stored)
    }
}

/// Gives the length of `draft`, if that is a beginning of what `source` reads.
async fn usable_length(
    sending: &Sending<'_>,
    draft: &Location,
    source: &Reader,
) -> Result<Option<u64>, Fault> {
    let endpoint = &sending.target.endpoint;
    // Writing through a link would change another file.
    let found =
        async { Ok::<_, Error>((endpoint.read_link(draft).await?, endpoint.stat(draft).await?)) };
    let length = match found.await {
        Err(error) if error.may_pass() => return Err(Fault::Target(error)),
        Ok((None, entry)) if entry.kind == EntryKind::File => entry.version.size.unwrap_or(0),
        _ => 0,
    };
    if length == 0 || Some(length) > sending.entry.version.size {
        return Ok(None);
    }
    for offset in [0, length.saturating_sub(SAMPLE)] {
        if !has_same_bytes(sending, draft, source, ByteRange { offset, length: SAMPLE.min(length) })
            .await?
        {
            return Ok(None);
        }
    }
    Ok(Some(length))
}

/// A draft that may not be read is not known to have them.
async fn has_same_bytes(
    sending: &Sending<'_>,
    draft: &Location,
    source: &Reader,
    range: ByteRange,
) -> Result<bool, Fault> {
    let mut theirs = Reader::new(Arc::clone(sending.target), draft.clone(), Version::default());
    match theirs.read_all(range).await {
        Err(error) if error.may_pass() => Err(Fault::Target(error)),
        Err(_) => Ok(false),
        Ok(theirs) => Ok(source.sibling().read_all(range).await.map_err(Fault::Source)?.concat()
            == theirs.concat()),
    }
}
