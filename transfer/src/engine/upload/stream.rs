//! Hands a source's bytes to a protocol, and tells whose fault a failure is.

use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use restage_base::ByteRange;
use serde::{Deserialize, Serialize};

use crate::Location;
use crate::checksum::Verifier;
use crate::engine::download::CONFIRM_FROM;
use crate::engine::reader::Reader;
use crate::error::{Error, Result};
use crate::progress::meter::FileMeter;
use crate::protocol::Body;

#[derive(Serialize, Deserialize)]
pub(crate) enum Fault {
    Source(Error),
    Target(Error),
}

/// The source's bytes. The last of them go out only once all are known to be right.
pub(super) struct UploadStream {
    pub reader: Reader,
    pub source: Location,
    pub verifier: Verifier,
    pub meter: Arc<FileMeter>,
    /// The bytes before this offset have been read or passed over.
    pub position: u64,
}

impl UploadStream {
    /// Goes on at `offset`. What lies before it is read only if a checksum needs it.
    pub(super) async fn skip_to(&mut self, offset: u64) -> Result<()> {
        while !self.verifier.is_idle() && self.position < offset {
            let bytes = self.reader.next(ByteRange::between(self.position, offset)).await?;
            self.verifier.update(&bytes);
            self.position += bytes.len() as u64;
        }
        self.position = offset;
        Ok(())
    }

    /// Gives the next bytes before `end`, or none at the end of a file of unknown size.
    pub(super) async fn read(&mut self, end: u64) -> Result<Bytes> {
        let bytes = self.reader.next(ByteRange::between(self.position, end)).await?;
        self.position += bytes.len() as u64;
        self.verifier.update(&bytes);
        Ok(bytes)
    }

    /// Fails unless all that was read is of one version, and has its checksums.
    pub(super) async fn verify(&mut self) -> Result<()> {
        if self.position > CONFIRM_FROM {
            self.reader.confirm_version().await?;
        }
        self.verifier.verify(&self.source)
    }

    /// Lets `write` have the rest.
    pub(super) async fn feed<T, F>(self, write: impl FnOnce(Body) -> F) -> Result<T, Fault>
    where
        F: Future<Output = Result<T>>,
    {
        let (report, mut reported) = tokio::sync::mpsc::unbounded_channel();
        let body = futures::stream::try_unfold(self, Self::next).inspect(move |chunk| {
            if let Err(error) = chunk {
                let _ = report.send(error.clone());
            }
        });
        let written = write(body.boxed()).await;
        match reported.try_recv() {
            Ok(error) => Err(Fault::Source(error)),
            Err(_) => written.map_err(Fault::Target),
        }
    }

    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        let end = self.reader.version().size.unwrap_or(u64::MAX);
        if self.position == end {
            return Ok(None);
        }
        let bytes = self.read(end).await?;
        if bytes.is_empty() || self.position == end {
            self.verify().await?;
        }
        self.meter.advance(bytes.len() as u64);
        Ok((!bytes.is_empty()).then_some((bytes, self)))
    }
}
