//! HTTP and HTTPS: index pages as folders, ranged reads, and WebDAV for uploads.

mod client;
mod dav;
mod ftp_proxy;
mod head;
mod index;
pub(super) mod response;
mod upload;

use std::collections::HashMap;
use std::ffi::OsString;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use reqwest::header::RANGE;
use reqwest::{Method, Response, StatusCode};
use restage_base::{ByteRange, IgnoreError};
use tokio::sync::OnceCell;

use self::client::Client;
pub(super) use self::client::{build as client, failure, failure_with};
pub(super) use self::ftp_proxy::FtpProxy;
use self::response::{
    accept, asks_for_pause, content_range, has_framing, has_type, is_declared_html, is_diverted,
    is_html, version,
};
use super::{Body, Capabilities, Endpoint, Entry, EntryKind, Reading, Version, WHOLE};
use crate::error::{Class, Error, Result};
use crate::{Location, Settings};

const LARGEST_INDEX: usize = 256 << 20;
const LOOKS_AT_ONCE: usize = 8;

pub(super) struct Http {
    client: Client,
    renaming: OnceCell<upload::Renaming>,
    moves_rightly: OnceCell<bool>,
    /// `PROPFIND` is tried until the server has refused it.
    may_list: AtomicBool,
    heads: head::Heads,
    detours: Mutex<HashMap<Location, upload::Detour>>,
    /// An upload has broken off, perhaps because the server had answered already.
    answers_early: AtomicBool,
}

impl Http {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            client: Client::new(settings),
            renaming: OnceCell::new(),
            moves_rightly: OnceCell::new(),
            may_list: AtomicBool::new(true),
            heads: head::Heads::default(),
            detours: Mutex::default(),
            answers_early: AtomicBool::new(false),
        }
    }

    /// Makes the endpoint for an FTP server behind `proxy`.
    pub(super) fn through(proxy: FtpProxy, settings: &Settings) -> Self {
        let mut http = Self::new(settings);
        http.client.ftp_proxy = Some(proxy);
        Self { renaming: upload::Renaming::None.into(), may_list: false.into(), ..http }
    }

    async fn get(&self, at: &Location, range: ByteRange) -> Result<Response> {
        let header = format!("bytes={}-{}", range.offset, range.end().saturating_sub(1));
        let ranged = |request: reqwest::RequestBuilder| request.header(RANGE, &header);
        self.client.send(Method::GET, at, |r| if range == WHOLE { r } else { ranged(r) }).await
    }

    /// Gives an answer that describes `at`. A signed URL is good for one method, and many servers get
    /// `HEAD` wrong, so its failure decides nothing.
    async fn describe(&self, at: &Location) -> Result<Response> {
        let mut has_failed = false;
        if self.heads.are_believed() {
            match self.client.send(Method::HEAD, at, |request| request).await {
                Ok(response) if response.status().is_success() => {
                    self.heads.remember(at, version(&response));
                    return Ok(response);
                }
                Ok(response) if asks_for_pause(&response) => return Ok(response),
                Ok(_) => {}
                Err(error) if matches!(error.class(), Class::Unreachable | Class::Login) => {
                    return Err(error);
                }
                Err(_) => has_failed = true,
            }
        }
        let mut response = self.get(at, ByteRange { offset: 0, length: 1 }).await?;
        if response.status() == StatusCode::RANGE_NOT_SATISFIABLE {
            response = self.get(at, WHOLE).await?;
        }
        if has_failed {
            self.heads.discredit();
        }
        Ok(response)
    }

    async fn text(&self, at: &Location, response: &mut Response) -> Result<Vec<u8>> {
        let mut text = Vec::new();
        while let Some(chunk) = self.client.chunk(at, response).await? {
            text.extend_from_slice(&chunk);
            if text.len() > LARGEST_INDEX {
                return Err(Error::new(Class::Unusable, at, "its listing does not end"));
            }
        }
        Ok(text)
    }

    /// Lists `folder` with `PROPFIND`, or gives `None` if the server does not answer as WebDAV
    /// would.
    async fn properties(
        &self,
        folder: &Location,
        depth: u8,
    ) -> Result<Option<Vec<(OsString, Entry)>>> {
        if !self.may_list.load(Relaxed) {
            return Ok(None);
        }
        let mut response = self
            .client
            .send(dav("PROPFIND"), &folder.as_folder(), |r| r.header("Depth", depth.to_string()))
            .await?;
        match response.status().as_u16() {
            207 => {
                let is_unescaped =
                    response::xrootd_version(&response).is_some_and(|version| version <= (5, 5));
                let entries = dav::entries(
                    &self.text(folder, &mut response).await?,
                    response.url(),
                    is_unescaped,
                );
                let unreadable = |reason| format!("its WebDAV listing cannot be trusted: {reason}");
                return entries
                    .map(Some)
                    .map_err(|e| Error::new(Class::Unusable, folder, unreadable(e)));
            }
            429 | 502..=504 => return accept(folder, response).map(|_| None),
            200 | 400 | 405 | 501 => self.may_list.store(false, Relaxed),
            _ => {}
        }
        // Read to its end, it leaves the connection fit for the next request.
        self.text(folder, &mut response).await.ignore_error();
        Ok(None)
    }

    /// Gives the entry of `at`, if WebDAV calls it a folder.
    async fn collection(&self, at: &Location) -> Result<Option<Entry>> {
        Ok(match self.properties(at, 0).await?.as_deref() {
            Some([(_, entry @ Entry { kind: EntryKind::Folder, .. })]) => Some(entry.clone()),
            _ => None,
        })
    }

    async fn index(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        let mut response = accept(folder, self.get(&folder.as_folder(), WHOLE).await?)?;
        if !is_html(&response) || !response.url().path().ends_with('/') {
            let reason = "the server gives no index page for it";
            return Err(Error::new(Class::Unusable, folder, reason));
        }
        let page = self.text(folder, &mut response).await?;
        if !has_framing(&response) && index::is_unfinished(&page) {
            return Err(Error::new(Class::Interrupted, folder, "its index page ends early"));
        }
        let mut entries = index::entries(&page, response.url()).map_err(|reason| {
            Error::new(Class::Unusable, folder, format!("its page is no listing: {reason}"))
        })?;
        if !index::is_automatic(&page) {
            let files = entries.iter_mut().filter(|(_, entry)| entry.kind == EntryKind::File);
            let looks: Vec<_> =
                files.map(|(name, entry)| self.look_closer(folder, name, entry)).collect();
            futures::stream::iter(looks)
                .buffer_unordered(LOOKS_AT_ONCE)
                .try_collect::<()>()
                .await?;
        }
        Ok(entries)
    }

    /// A page that somebody has written may link to a subfolder without its slash.
    async fn look_closer(
        &self,
        folder: &Location,
        name: &OsString,
        entry: &mut Entry,
    ) -> Result<()> {
        let at = folder.join(name.as_ref());
        // Where the server refuses, reading the file gives the reason and the others still come.
        let head = async |at: &Location| {
            let response = self.client.send(Method::HEAD, at, |request| request).await?;
            let is_page = response.status().is_success() && is_declared_html(&response);
            Ok::<_, Error>(is_page.then(|| response.url().path().ends_with('/')))
        };
        let is_named_as_page = name.to_string_lossy().to_lowercase().contains(".htm");
        let is_folder = match head(&at).await? {
            Some(false) if !is_named_as_page => head(&at.as_folder()).await? == Some(true),
            has_gained_slash => has_gained_slash == Some(true),
        };
        if is_folder {
            entry.kind = EntryKind::Folder;
        }
        Ok(())
    }
}

#[async_trait]
impl Endpoint for Http {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        let response = self.describe(at).await?;
        // A WebDAV folder need not have a page, and XRootD describes one as a file without a type.
        let is_success = response.status().is_success();
        let is_bare = !has_type(&response) && version(&response).validator.is_none();
        let may_be_collection = matches!(response.status().as_u16(), 403 | 405)
            || (at.names_folder() && !(is_success && is_html(&response)))
            || (!at.names_folder() && is_success && is_bare && !at.has_query());
        if may_be_collection && let Some(entry) = self.collection(at).await? {
            return Ok(entry);
        }
        let response = accept(at, response)?;
        let gained_slash = response.url().path() == client::url(&at.as_folder())?.path();
        Ok(if (at.names_folder() || gained_slash) && is_html(&response) {
            Entry::bare(EntryKind::Folder)
        } else {
            Entry { kind: EntryKind::File, version: version(&response), mode: None }
        })
    }

    async fn list(&self, folder: &Location) -> Result<Vec<(OsString, Entry)>> {
        match self.properties(folder, 1).await? {
            Some(entries) => Ok(entries),
            None => self.index(folder).await,
        }
    }

    async fn read(&self, file: &Location, range: ByteRange) -> Result<Reading> {
        // For FTP, Squid 5.7 skips the start of a range twice, and sends wrong bytes under the right header.
        let range = if self.client.ftp_proxy.is_some() { WHOLE } else { range };
        let mut response = self.get(file, range).await?;
        let is_useful = |response: &Response| match response.status() {
            StatusCode::PARTIAL_CONTENT => content_range(response)
                .is_some_and(|(sent, _)| sent.offset <= range.offset && range.offset < sent.end()),
            status => status != StatusCode::RANGE_NOT_SATISFIABLE,
        };
        if !is_useful(&response) {
            response = self.get(file, WHOLE).await?;
        }
        let response = accept(file, response)?;
        let has_gained_slash =
            !file.names_folder() && response.url().path() == client::url(&file.as_folder())?.path();
        if has_gained_slash && is_html(&response) {
            return Err(Error::new(
                Class::Unusable,
                file,
                "it was listed as a file, but is a folder",
            ));
        }
        if is_diverted(file, &response) {
            let reason = format!(
                "the server sends the page {} instead, as for a login",
                response.url().path()
            );
            return Err(Error::new(Class::Login, file, reason));
        }
        let version = version(&response);
        self.heads.compare(file, &version);
        let range = match (response.status(), content_range(&response)) {
            (StatusCode::PARTIAL_CONTENT, Some((sent, _))) if is_useful(&response) => sent,
            (StatusCode::OK | StatusCode::NON_AUTHORITATIVE_INFORMATION, _) => {
                ByteRange::between(0, version.size.unwrap_or(u64::MAX))
            }
            (status, _) => {
                let reason = format!("the server answers {status} without the bytes asked for");
                return Err(Error::new(Class::Unusable, file, reason));
            }
        };
        let file = file.clone();
        let body = response.bytes_stream().map_err(move |error| failure(&file, &error));
        Ok(Reading { version, range, body: body.boxed() })
    }

    async fn write(
        &self,
        file: &Location,
        entry: &Entry,
        body: Body,
        tag: &str,
    ) -> Result<Version> {
        self.upload(file, entry.version.size, body, tag).await
    }

    async fn remove(&self, draft: &Location) -> Result<()> {
        accept(draft, self.client.send(Method::DELETE, draft, |request| request).await?).map(drop)
    }

    async fn create_folder(&self, folder: &Location, _mode: Option<u32>) -> Result<bool> {
        if folder.has_query() || folder.parent().is_none() || self.client.ftp_proxy.is_some() {
            return Ok(false);
        }
        let response = self.client.send(dav("MKCOL"), &folder.as_folder(), |r| r).await?;
        match response.status().as_u16() {
            409 => Err(Error::new(Class::Missing, folder, "its parent folder is missing")),
            401 | 429 | 502..=504 => accept(folder, response).map(|_| false),
            // It exists, or the server makes folders as files arrive. The upload will tell.
            // Even 201 does not mean that it is new: rclone says so of any folder.
            _ => Ok(false),
        }
    }

    fn capabilities(&self) -> Capabilities {
        match self.client.ftp_proxy {
            Some(_) => Capabilities {
                has_rough_versions: true,
                connections: Some(16),
                ..Capabilities::default()
            },
            None => Capabilities {
                gains_from_streams: true,
                has_drafts: true,
                ..Capabilities::default()
            },
        }
    }
}

fn dav(method: &str) -> Method {
    Method::from_bytes(method.as_bytes()).expect("a WebDAV method is a valid token")
}
