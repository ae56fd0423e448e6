//! S3 and its kin. A folder is a prefix, so empty folders and links cannot be stored.

mod profile;

use std::ffi::OsString;
use std::sync::OnceLock;

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder, Checksum};
use object_store::client::{HttpClient, HttpConnector};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{
    ClientOptions, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig,
};
use restage_base::ByteRange;
use restage_lfs_ext::Mtime;

use self::profile::Profile;
use super::{Body, Capabilities, Endpoint, Entry, EntryKind, Multipart, Reading, Version, WHOLE};
use crate::error::{Class, Error, Result};
use crate::{Location, Settings};

pub(super) struct S3 {
    settings: Settings,
    store: OnceLock<Result<AmazonS3, String>>,
}

/// Gives object_store our own client, which trusts what all protocols trust.
#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

impl S3 {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { settings: settings.clone(), store: OnceLock::new() }
    }

    fn open(&self, at: &Location) -> Result<(&AmazonS3, Path)> {
        let store = self.store.get_or_init(|| self.build(at.address().1)).as_ref();
        let key = String::from_utf8(at.server_path()).ok().and_then(|key| Path::parse(key).ok());
        let unfit = || {
            Error::new(
                Class::Unusable,
                at,
                "an S3 name must be UTF-8, without control characters or empty parts",
            )
        };
        Ok((store.map_err(|reason| Error::new(Class::Login, at, reason))?, key.ok_or_else(unfit)?))
    }

    fn build(&self, bucket: &str) -> Result<AmazonS3, String> {
        let profile = Profile::load()?;
        let endpoint = profile.get(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"], "endpoint_url");
        let mut settings = self.settings.clone();
        settings
            .ca_certificates
            .extend(profile.get(&["AWS_CA_BUNDLE"], "ca_bundle").map(Into::into));
        let client = super::http::client(
            &settings,
            !endpoint.as_ref().is_some_and(|url| url.starts_with("http:")),
            Default::default(),
        )?;
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_region(
                profile
                    .get(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region")
                    .unwrap_or("us-east-1".into()),
            )
            .with_http_connector(Connector(client))
            .with_allow_http(true)
            // The server then checks each part against our digest.
            .with_checksum_algorithm(Checksum::SHA256)
            // A part is worth a few tries of its own, as a failure stops those beside it too.
            .with_retry(RetryConfig {
                max_retries: self.settings.retries.min(2) as usize,
                ..RetryConfig::default()
            });
        if let Some(endpoint) = endpoint {
            builder = builder.with_endpoint(endpoint.trim_end_matches('/'));
        }
        let builder = match profile.credentials() {
            Some((key, secret, token)) => token.into_iter().fold(
                builder.with_access_key_id(key).with_secret_access_key(secret),
                AmazonS3Builder::with_token,
            ),
            // Without either, object_store would ask the cloud's metadata address.
            None => builder.with_skip_signature(!self.settings.s3_instance_credentials),
        };
        builder.build().map_err(|error| error.to_string())
    }

    async fn with_retries<T>(
        &self,
        at: &Location,
        call: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let timeout = self.settings.stall_timeout;
        tokio::time::timeout(timeout, call)
            .await
            .map_err(|_| Error::stalled(at, timeout))?
            .map_err(|error| failure(at, &error))
    }

    /// Tells what was stored, and fails unless that has `size` bytes.
    async fn confirm(&self, at: &Location, size: u64) -> Result<Version> {
        let (store, key) = self.open(at)?;
        let stored = match self.with_retries(at, store.head(&key)).await {
            // Some users may write what they may not read.
            Err(error) if error.class() == Class::Denied => Version::default(),
            object => version(&object?),
        };
        super::check_size(at, stored, size)
    }

    /// A part shows no progress while it is being sent, so it gets ten times as long.
    async fn sending<T>(
        &self,
        at: &Location,
        call: impl Future<Output = object_store::Result<T>>,
    ) -> Result<T> {
        let timeout = self.settings.stall_timeout * 10;
        tokio::time::timeout(timeout, call)
            .await
            .map_err(|_| Error::stalled(at, timeout))?
            .map_err(|error| failure(at, &error))
    }
}

fn version(object: &ObjectMeta) -> Version {
    let validator = object.e_tag.as_ref().map(|tag| tag.trim_matches('"').into());
    Version {
        size: Some(object.size),
        mtime: Some(Mtime(object.last_modified.timestamp(), 0)),
        validator,
        stamp: None,
    }
}

fn file(object: &ObjectMeta) -> Entry {
    Entry { kind: EntryKind::File, version: version(object), mode: None }
}

fn failure(at: &Location, error: &object_store::Error) -> Error {
    let cause =
        std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source()).last();
    let cause = cause.map(crate::error::without_number).unwrap_or_default();
    let has = |words: &[&str]| words.iter().any(|words| cause.contains(words));
    match error {
        object_store::Error::NotFound { .. } => {
            Error::new(Class::Missing, at, "there is no such object")
        }
        _ if has(&["NoSuchBucket"]) => Error::new(Class::Missing, at, "there is no such bucket"),
        object_store::Error::PermissionDenied { .. }
        | object_store::Error::Unauthenticated { .. } => Error::new(
            Class::Denied,
            at,
            "access is denied (credentials are read from AWS_ACCESS_KEY_ID or ~/.aws)",
        ),
        _ if has(&["403 Forbidden"]) => Error::new(Class::Denied, at, cause),
        _ if has(&["certificate"]) => {
            Error::new(Class::Login, at, format!("the server is not trusted: {cause}"))
        }
        _ if has(&["SlowDown", "503 ", "429 "]) => Error::new(Class::Busy(None), at, cause),
        _ if has(&["Connection refused", "lookup address"]) => {
            Error::new(Class::Unreachable, at, format!("cannot connect: {cause}"))
        }
        _ if has(&["status code: 4", "redirect", "507 "]) => Error::new(Class::Unusable, at, cause),
        _ => Error::new(Class::Interrupted, at, cause),
    }
}

#[async_trait]
impl Endpoint for S3 {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        let (store, key) = self.open(at)?;
        let missing = match at.names_folder() {
            true => Error::new(Class::Missing, at, "there is no object below it"),
            false => match self.with_retries(at, store.head(&key)).await {
                Err(error) if error.class() == Class::Missing => error,
                object => return Ok(file(&object?)),
            },
        };
        match self.with_retries(at, store.list(Some(&key)).try_next()).await {
            Ok(Some(_)) => Ok(Entry::bare(EntryKind::Folder)),
            Err(error) if error.is_temporary() || at.names_folder() => Err(error),
            _ => Err(missing),
        }
    }

    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        let (store, key) = self.open(folder)?;
        let listing = self.sending(folder, store.list_with_delimiter(Some(&key))).await?;
        let folders =
            listing.common_prefixes.iter().map(|prefix| (prefix, Entry::bare(EntryKind::Folder)));
        let files = listing.objects.iter().map(|object| (&object.location, file(object)));
        // Some tools mark a folder with an object of the folder's own name.
        Ok(folders
            .chain(files)
            .filter(|(path, _)| **path != key)
            .filter_map(|(path, entry)| Some((path.filename()?.into(), entry)))
            .collect())
    }

    async fn read(&self, at: &Location, range: ByteRange) -> Result<Reading> {
        let (store, key) = self.open(at)?;
        let options = GetOptions {
            range: (range != WHOLE).then(|| (range.offset..range.end()).into()),
            ..GetOptions::default()
        };
        let (object, at) =
            (self.with_retries(at, store.get_opts(&key, options)).await?, at.clone());
        let (version, range) =
            (version(&object.meta), ByteRange::between(object.range.start, object.range.end));
        Ok(Reading {
            version,
            range,
            body: object.into_stream().map_err(move |error| failure(&at, &error)).boxed(),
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
        let ((store, key), chunks) = (self.open(at)?, body.try_collect::<Vec<_>>().await?);
        let size = chunks.iter().map(|chunk| chunk.len() as u64).sum();
        self.sending(at, store.put(&key, chunks.into_iter().collect())).await?;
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

#[async_trait]
impl Multipart for S3 {
    async fn begin(&self, at: &Location) -> Result<String> {
        let (store, key) = self.open(at)?;
        self.with_retries(at, store.create_multipart(&key)).await
    }

    async fn put(&self, at: &Location, id: &str, index: usize, part: Vec<Bytes>) -> Result<String> {
        let ((store, key), part) = (self.open(at)?, part.into_iter().collect());
        Ok(self.sending(at, store.put_part(&key, &id.into(), index, part)).await?.content_id)
    }

    async fn complete(
        &self,
        at: &Location,
        id: &str,
        receipts: Vec<String>,
        size: u64,
    ) -> Result<Version> {
        let (store, key) = self.open(at)?;
        let parts = receipts.into_iter().map(|content_id| PartId { content_id }).collect();
        self.sending(at, store.complete_multipart(&key, &id.into(), parts)).await?;
        self.confirm(at, size).await
    }

    async fn abort(&self, at: &Location, id: &str) -> Result<()> {
        let (store, key) = self.open(at)?;
        self.with_retries(at, store.abort_multipart(&key, &id.into())).await
    }
}
