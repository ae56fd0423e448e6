//! S3 and its kin. A folder is a prefix, so empty folders and links cannot be stored.

mod answers;
mod bucket;
mod credentials;
mod profile;

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsString;
use std::sync::OnceLock;

use async_trait::async_trait;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use quick_xml::escape::escape;
use reqwest::header::ETAG;
use reqwest::{Method, Response};
use restage_base::ByteRange;

use self::answers::Page;
use self::bucket::{Bucket, Request};
pub(super) use self::credentials::needs_program;
use super::http::{self, response};
use super::{Body, Capabilities, Endpoint, Entry, EntryKind, Multipart, Reading, Version, WHOLE};
use crate::error::{Class, Error, Result};
use crate::location::is_name;
use crate::{Location, Settings};

const MOST_NAMES: usize = 10_000_000;
const CHECKSUM: &str = "x-amz-checksum-sha256";

pub(super) struct S3 {
    settings: Settings,
    bucket: OnceLock<Result<Bucket, String>>,
}

impl S3 {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { settings: settings.clone(), bucket: OnceLock::new() }
    }

    /// Gives the bucket, and the key of `at` without a final slash.
    fn open(&self, at: &Location) -> Result<(&Bucket, String)> {
        let bucket = self.bucket.get_or_init(|| Bucket::of(at, &self.settings)).as_ref();
        let bucket = bucket.map_err(|reason| Error::new(Class::Login, at, reason))?;
        // A web address loses such parts on its way.
        let is_fit = |path: &String| !path.split('/').any(|part| matches!(part, "." | ".."));
        let path = String::from_utf8(at.path_bytes()).ok().filter(is_fit);
        let reason = "an S3 name must be UTF-8, and no part of it may be . or ..";
        let path = path.ok_or_else(|| Error::new(Class::Unusable, at, reason))?;
        Ok((bucket, path.strip_prefix('/').unwrap_or(&path).trim_end_matches('/').into()))
    }

    async fn head(&self, at: &Location) -> Result<Version> {
        let (bucket, key) = self.open(at)?;
        Ok(version(&bucket.send(at, &Request::new(Method::HEAD, &key)).await?))
    }

    /// Gives the prefix that `folder` stands for, and a page of what has it.
    async fn page(
        &self,
        folder: &Location,
        more: Option<(&'static str, String)>,
    ) -> Result<(String, Page)> {
        let (bucket, key) = self.open(folder)?;
        let prefix = if key.is_empty() { key } else { key + "/" };
        let mut request =
            Request::new(Method::GET, "").query("delimiter", "/").query("encoding-type", "url");
        request = request.query("list-type", 2).query("prefix", &prefix);
        if let Some((name, value)) = more {
            request = request.query(name, value);
        }
        let page = Page::read(&bucket.ask(folder, &request).await?);
        let untrusted = |reason| {
            Error::new(Class::Unusable, folder, format!("its listing cannot be trusted: {reason}"))
        };
        Ok((prefix, page.map_err(untrusted)?))
    }

    /// Sends `chunks` with `request`, and gives the answer and their checksum.
    async fn put(
        &self,
        at: &Location,
        request: Request<'_>,
        chunks: Vec<Bytes>,
    ) -> Result<(Response, Option<String>)> {
        let (bucket, request) = (self.open(at)?.0, request.body(chunks).await);
        let checksum = bucket.wants_checksums.then(|| BASE64_STANDARD.encode(request.digest));
        Ok((bucket.send(at, &request.header(CHECKSUM, checksum.as_ref())).await?, checksum))
    }

    /// Tells what was stored, and fails unless that has `size` bytes.
    async fn confirm(&self, at: &Location, size: u64) -> Result<Version> {
        let stored = match self.head(at).await {
            // Some users may write what they may not read.
            Err(error) if error.class() == Class::Denied => Version::default(),
            stored => stored?,
        };
        super::check_size(at, stored, size)
    }
}

fn version(answer: &Response) -> Version {
    let tag = answer.headers().get(ETAG).and_then(|tag| tag.to_str().ok());
    Version { validator: tag.map(|tag| tag.trim_matches('"').into()), ..response::version(answer) }
}

/// Makes a folder's entries of the objects and the further prefixes that have its `prefix`.
fn entries(prefix: &str, Page { objects, prefixes, .. }: Page) -> Vec<(OsString, Entry)> {
    let mut found = BTreeMap::new();
    let unfit = |key: &str, reason| {
        let name = format!(
            "{} (key)",
            key.strip_prefix(prefix).unwrap_or(key).replace(['/', '\0'], "%2F")
        );
        (name, Entry::bare(EntryKind::Unfit(format!("the key {key} {reason}"))))
    };
    let name_of = |key: &str| {
        key.strip_prefix(prefix).filter(|name| is_name(name.as_ref())).map(String::from)
    };
    for key in prefixes.iter().filter(|key| *key != prefix) {
        let folder = name_of(key.strip_suffix('/').unwrap_or(key))
            .map(|name| (name, Entry::bare(EntryKind::Folder)));
        found.extend([
            folder.unwrap_or_else(|| unfit(key, "and those that start so cannot be paths"))
        ]);
    }
    for (key, version) in objects {
        let is_folder =
            |name: &String| found.get(name).is_some_and(|entry| entry.kind == EntryKind::Folder);
        let entry = match name_of(&key) {
            Some(name) if !is_folder(&name) => {
                (name, Entry { kind: EntryKind::File, version, mode: None })
            }
            // Some tools mark a folder with an empty object of its name.
            name if version.size == Some(0) && (name.is_some() || key == prefix) => continue,
            Some(_) => unfit(&key, "is also the name of a folder; copy it by itself"),
            None => unfit(&key, "cannot be a path"),
        };
        found.extend([entry]);
    }
    found.into_iter().map(|(name, entry)| (name.into(), entry)).collect()
}

#[async_trait]
impl Endpoint for S3 {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        let missing = match at.names_folder() {
            true => Error::new(Class::Missing, at, "there is no object below it"),
            false => match self.head(at).await {
                Err(error) if error.class() == Class::Missing => error,
                version => {
                    return Ok(Entry { kind: EntryKind::File, version: version?, mode: None });
                }
            },
        };
        match self.page(at, Some(("max-keys", "2".into()))).await {
            Ok((_, page)) if page != Page::default() => Ok(Entry::bare(EntryKind::Folder)),
            Err(error) if error.is_temporary() || at.names_folder() => Err(error),
            _ => Err(missing),
        }
    }

    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        let (prefix, mut all) = self.page(folder, None).await?;
        let mut seen = HashSet::new();
        while let Some(next) = all.next.take() {
            if !seen.insert(next.clone())
                || all.objects.len() + all.prefixes.len() + seen.len() > MOST_NAMES
            {
                let reason =
                    format!("its listing goes in a circle, or has more than {MOST_NAMES} names");
                return Err(Error::new(Class::Unusable, folder, reason));
            }
            let (_, page) = self.page(folder, Some(next)).await?;
            all.objects.extend(page.objects);
            all.prefixes.extend(page.prefixes);
            all.next = page.next;
        }
        Ok(entries(&prefix, all))
    }

    async fn read(&self, at: &Location, range: ByteRange) -> Result<Reading> {
        let (bucket, key) = self.open(at)?;
        let wanted = (range != WHOLE)
            .then(|| format!("bytes={}-{}", range.offset, range.end().saturating_sub(1)));
        let answer =
            bucket.send(at, &Request::new(Method::GET, &key).header("range", wanted)).await?;
        let (version, at) = (version(&answer), at.clone());
        let range = match answer.status().as_u16() {
            206 => response::content_range(&answer).map(|(sent, _)| sent),
            _ => Some(ByteRange::between(0, version.size.unwrap_or(u64::MAX))),
        };
        let range = range.ok_or_else(|| {
            Error::new(Class::Unusable, &at, "the server does not say which bytes it sends")
        })?;
        Ok(Reading {
            version,
            range,
            body: answer.bytes_stream().map_err(move |error| http::failure(&at, &error)).boxed(),
        })
    }

    /// An object appears whole or not at all, so it needs no temporary file.
    async fn write(
        &self,
        at: &Location,
        _entry: &Entry,
        body: Body,
        _tag: &str,
    ) -> Result<Version> {
        let ((_, key), chunks) = (self.open(at)?, body.try_collect::<Vec<_>>().await?);
        let size = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        self.put(at, Request::new(Method::PUT, &key), chunks).await?;
        self.confirm(at, size).await
    }

    fn multipart(&self) -> Option<&dyn Multipart> {
        Some(self)
    }

    async fn create_folder(&self, _folder: &Location, _mode: Option<u32>) -> Result<bool> {
        Ok(false)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            sees_links: true,
            notices_changes: true,
            gains_from_streams: true,
            ..Capabilities::default()
        }
    }
}

/// A receipt is what the request that completes the upload says of its part.
#[async_trait]
impl Multipart for S3 {
    async fn begin(&self, at: &Location) -> Result<String> {
        let (bucket, key) = self.open(at)?;
        let request = Request::new(Method::POST, &key).query("uploads", "");
        let request =
            request.header("x-amz-checksum-algorithm", bucket.wants_checksums.then_some("SHA256"));
        let id = answers::field(&bucket.ask(at, &request).await?, "UploadId");
        id.ok_or_else(|| Error::new(Class::Unusable, at, "the server begins no upload in parts"))
    }

    async fn is_gone(&self, at: &Location, id: &str) -> bool {
        let Ok((bucket, key)) = self.open(at) else { return false };
        let request = Request::new(Method::GET, &key).query("max-parts", 1).query("uploadId", id);
        bucket.ask(at, &request).await.is_err_and(|error| error.class() == Class::Missing)
    }

    async fn put(&self, at: &Location, id: &str, index: usize, part: Vec<Bytes>) -> Result<String> {
        let (_, key) = self.open(at)?;
        let request =
            Request::new(Method::PUT, &key).query("partNumber", index + 1).query("uploadId", id);
        let (answer, checksum) = self.put(at, request, part).await?;
        let tag = answer.headers().get(ETAG).and_then(|tag| tag.to_str().ok());
        let tag = tag
            .ok_or_else(|| Error::new(Class::Unusable, at, "the server gives no tag for a part"))?;
        let checksum = checksum.map(|sum| format!("<ChecksumSHA256>{sum}</ChecksumSHA256>"));
        Ok(format!("<ETag>{}</ETag>{}", escape(tag), checksum.unwrap_or_default()))
    }

    async fn complete(
        &self,
        at: &Location,
        id: &str,
        receipts: Vec<String>,
        size: u64,
    ) -> Result<Version> {
        let (bucket, key) = self.open(at)?;
        let part =
            |(number, receipt)| format!("<Part><PartNumber>{number}</PartNumber>{receipt}</Part>");
        let parts: String = (1..).zip(receipts).map(part).collect();
        let body = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        let request =
            Request::new(Method::POST, &key).query("uploadId", id).body(vec![body.into()]).await;
        // An older object of the same size would pass the check below.
        answers::field(&bucket.ask(at, &request).await?, "ETag").ok_or_else(|| {
            Error::new(Class::Interrupted, at, "the server does not confirm the upload")
        })?;
        self.confirm(at, size).await
    }

    async fn abort(&self, at: &Location, id: &str) -> Result<()> {
        let (bucket, key) = self.open(at)?;
        bucket.send(at, &Request::new(Method::DELETE, &key).query("uploadId", id)).await.map(drop)
    }
}
