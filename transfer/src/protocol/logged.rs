//! Logs what the engine asks of a protocol, and what comes of it.

use std::ffi::OsString;
use std::path::Path;

use async_trait::async_trait;
use restage_base::ByteRange;
use restage_lfs_ext::Mtime;

use super::{Body, Capabilities, Endpoint, Entry, Multipart, Reading, Version};
use crate::Location;
use crate::checksum::Checksum;
use crate::error::Result;

/// Passes each call on to the endpoint that it holds.
pub(super) struct Logged(pub Box<dyn Endpoint>);

fn logged<T>(verb: &str, at: &Location, result: Result<T>) -> Result<T> {
    match &result {
        Ok(_) => tracing::debug!("{verb} {at}"),
        Err(error) => tracing::debug!("{verb} has failed: {error}"),
    }
    result
}

#[async_trait]
impl Endpoint for Logged {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        logged("stat", at, self.0.stat(at).await)
    }

    async fn list(&self, at: &Location) -> Result<Vec<(OsString, Entry)>> {
        logged("list", at, self.0.list(at).await)
    }

    async fn read(&self, at: &Location, range: ByteRange) -> Result<Reading> {
        logged("read", at, self.0.read(at, range).await)
    }

    async fn checksum(&self, at: &Location) -> Option<Checksum> {
        tracing::debug!("checksum {at}");
        self.0.checksum(at).await
    }

    async fn read_link(&self, at: &Location) -> Result<Option<OsString>> {
        logged("read link", at, self.0.read_link(at).await)
    }

    async fn read_into(&self, at: &Location, ranges: &[ByteRange], scratch: &Path) -> Result<()> {
        logged("read into", at, self.0.read_into(at, ranges, scratch).await)
    }

    async fn write(&self, at: &Location, entry: &Entry, body: Body, tag: &str) -> Result<Version> {
        logged("write", at, self.0.write(at, entry, body, tag).await)
    }

    async fn write_from(
        &self,
        at: &Location,
        offset: u64,
        entry: &Entry,
        body: Body,
    ) -> Result<Version> {
        logged("write", at, self.0.write_from(at, offset, entry, body).await)
    }

    async fn may_rename(&self, at: &Location) -> Result<bool> {
        self.0.may_rename(at).await
    }

    async fn write_in_place(&self, at: &Location, entry: &Entry, body: Body) -> Result<Version> {
        logged("write in place", at, self.0.write_in_place(at, entry, body).await)
    }

    async fn publish(&self, draft: &Location, at: &Location) -> Result<()> {
        logged("publish", at, self.0.publish(draft, at).await)
    }

    async fn remove(&self, at: &Location) -> Result<()> {
        logged("remove", at, self.0.remove(at).await)
    }

    fn multipart(&self) -> Option<&dyn Multipart> {
        self.0.multipart()
    }

    async fn push(&self, at: &Location, temp: &Location) -> Option<String> {
        tracing::debug!("push {at}");
        self.0.push(at, temp).await
    }

    async fn adopt(
        &self,
        at: &Location,
        file: &Location,
        entry: &Entry,
        md5: Option<String>,
    ) -> Result<Version> {
        logged("adopt", at, self.0.adopt(at, file, entry, md5).await)
    }

    async fn create_folder(&self, at: &Location, mode: Option<u32>) -> Result<bool> {
        logged("create folder", at, self.0.create_folder(at, mode).await)
    }

    async fn finish_folder(&self, at: &Location, mtime: Option<Mtime>) -> Result<()> {
        logged("finish folder", at, self.0.finish_folder(at, mtime).await)
    }

    async fn create_link(&self, at: &Location, target: &OsString) -> Result<()> {
        logged("create link", at, self.0.create_link(at, target).await)
    }

    fn announced_limit(&self) -> Option<usize> {
        self.0.announced_limit()
    }

    fn capabilities(&self) -> Capabilities {
        self.0.capabilities()
    }
}
