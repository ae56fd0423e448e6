//! HTTP and HTTPS: index pages as folders, ranged reads, and WebDAV for uploads.

mod client;
mod dav;
mod index;
mod response;

use std::ffi::OsString;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use futures::{StreamExt, TryStreamExt};
use reqwest::header::{CONTENT_LENGTH, RANGE};
use reqwest::{Method, Response, StatusCode};
use restage_lfs_ext::ByteRange;
use tokio::sync::OnceCell;

pub(super) use self::client::build as client;
use self::client::{Client, failure};
use self::response::{accept, content_range, is_html, version};
use super::{
    Abilities, Body, Endpoint, Entry, EntryKind, Reading, Version, WHOLE, check_size, draft_of,
};
use crate::error::{Class, Error, Result};
use crate::{Location, Settings};

const LARGEST_INDEX: usize = 256 << 20;

pub(super) struct Http {
    client: Client,
    can_move: OnceCell<bool>,
    /// Until the server has refused the method.
    may_list: AtomicBool,
}

impl Http {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            client: Client::new(settings),
            can_move: OnceCell::new(),
            may_list: AtomicBool::new(true),
        }
    }

    async fn get(&self, at: &Location, range: ByteRange) -> Result<Response> {
        let header = format!("bytes={}-{}", range.offset, range.end().saturating_sub(1));
        let ranged = |request: reqwest::RequestBuilder| request.header(RANGE, &header);
        self.client.send(Method::GET, at, |r| if range == WHOLE { r } else { ranged(r) }).await
    }

    async fn put(&self, at: &Location, size: Option<u64>, body: Body) -> Result<Version> {
        let response = self.client.upload(at, body, |request| match size {
            Some(size) => request.header(CONTENT_LENGTH, size),
            None => request,
        });
        accept(at, response.await?)?;
        // Some servers take what they will not show.
        let stored = self.client.send(Method::HEAD, at, |request| request).await;
        let stored = stored
            .ok()
            .filter(|response| response.status() == StatusCode::OK)
            .map(|response| version(&response))
            .unwrap_or_default();
        size.map_or(Ok(stored.clone()), |size| check_size(at, stored, size))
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

    /// `None` if the server does not answer as WebDAV would.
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
                return Ok(dav::entries(&self.text(folder, &mut response).await?, response.url()));
            }
            429 | 503 => return accept(folder, response).map(|_| None),
            200 | 400 | 405 | 501 => self.may_list.store(false, Relaxed),
            _ => {}
        }
        // Read to its end, it leaves the connection fit for the next request.
        let _ = self.text(folder, &mut response).await;
        Ok(None)
    }

    async fn rename(&self, from: &Location, to: &Location) -> Result<Response> {
        let mut to = client::url(to)?;
        let _ = to.set_username("");
        let headers = |request: reqwest::RequestBuilder| {
            request.header("Destination", to.as_str()).header("Overwrite", "T")
        };
        self.client.send(dav("MOVE"), from, headers).await
    }

    /// A WebDAV server answers that there is nothing to move; a plain one refuses the method.
    async fn can_move(&self, absent: &Location, to: &Location) -> Result<bool> {
        let probe = async || Ok(self.rename(absent, to).await?.status() == StatusCode::NOT_FOUND);
        self.can_move.get_or_try_init(probe).await.copied()
    }
}

#[async_trait]
impl Endpoint for Http {
    async fn stat(&self, at: &Location) -> Result<Entry> {
        let mut response = self.client.send(Method::HEAD, at, |request| request).await?;
        // A signed URL is good for one method, and some servers know no HEAD.
        if matches!(response.status().as_u16(), 400 | 403 | 405 | 501) {
            response = self.get(at, ByteRange { offset: 0, length: 1 }).await?;
        }
        if response.status() == StatusCode::RANGE_NOT_SATISFIABLE {
            response = self.get(at, WHOLE).await?;
        }
        // A WebDAV folder need not have a page.
        if (matches!(response.status().as_u16(), 403 | 405)
            || (at.names_folder() && !(response.status().is_success() && is_html(&response))))
            && let Some([(_, entry @ Entry { kind: EntryKind::Folder, .. })]) =
                self.properties(at, 0).await?.as_deref()
        {
            return Ok(entry.clone());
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
        if let Some(entries) = self.properties(folder, 1).await? {
            return Ok(entries);
        }
        let mut response = accept(folder, self.get(&folder.as_folder(), WHOLE).await?)?;
        if !is_html(&response) || !response.url().path().ends_with('/') {
            return Err(Error::new(
                Class::Unusable,
                folder,
                "the server gives no index page for it",
            ));
        }
        Ok(index::entries(&self.text(folder, &mut response).await?, response.url()))
    }

    async fn read(&self, file: &Location, range: ByteRange) -> Result<Reading> {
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
        let version = version(&response);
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

    async fn write(&self, file: &Location, entry: &Entry, body: Body) -> Result<Version> {
        let size = entry.version.size;
        // A signed URL is good for one name.
        let draft = draft_of(file).ok().filter(|_| !file.has_query());
        match draft {
            Some(draft) if self.can_move(&draft, file).await? => {
                let published = async {
                    let stored =
                        self.put(&draft, size, body).await.map_err(|e| e.renamed(&draft, file))?;
                    accept(file, self.rename(&draft, file).await?).map(|_| stored)
                };
                let published = published.await;
                if published.is_err() {
                    let _ = self.client.send(Method::DELETE, &draft, |request| request).await;
                }
                published
            }
            _ => self.put(file, size, body).await,
        }
    }

    async fn create_folder(&self, folder: &Location, _mode: Option<u32>) -> Result<bool> {
        if folder.has_query() || folder.parent().is_none() {
            return Ok(false);
        }
        let response = self.client.send(dav("MKCOL"), &folder.as_folder(), |r| r).await?;
        match response.status().as_u16() {
            409 => Err(Error::new(Class::Missing, folder, "its parent folder is missing")),
            401 | 429 | 502..=504 => accept(folder, response).map(|_| false),
            // It exists, or the server makes folders as files arrive. The upload will tell.
            status => Ok(status == 201),
        }
    }

    fn abilities(&self) -> Abilities {
        Abilities { gains_from_streams: true, ..Abilities::default() }
    }
}

fn dav(method: &str) -> Method {
    Method::from_bytes(method.as_bytes()).expect("a WebDAV method is a valid token")
}
