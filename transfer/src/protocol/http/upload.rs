//! Uploads with `PUT`, under a hidden name first where the server has `MOVE`.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures::{StreamExt, TryStreamExt};
use reqwest::header::ALLOW;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use restage_base::{IgnoreError, lock};
use url::Url;

use super::client::MOST_REDIRECTS;

use super::response::{accept, check_xrootd_name, xrootd_version};
use super::{Http, client, dav};
use crate::Location;
use crate::error::{Class, Error, Result};
use crate::protocol::{
    Body, Endpoint, EntryKind, Version, check_size, draft_name_for, temp_name_for,
};

/// This tells to which names a server can move a file.
#[derive(Clone, Copy)]
pub(super) enum Renaming {
    None,
    /// It can move to names that need no escape, as XRootD can.
    Plain,
    Any,
}

/// A server has redirected a file's `PUT`, and the next try is to go there.
pub(super) struct Detour {
    /// The request was for this name, which may be a draft's.
    name: Location,
    url: Url,
    count: usize,
}

/// The connection's buffers hold a smaller body, so that an early answer is not lost.
const ASK_FIRST_FROM: u64 = 256 << 10;

impl Http {
    /// Tells what was stored, which has no size if the server does not show it.
    pub(super) async fn upload(
        &self,
        file: &Location,
        size: Option<u64>,
        body: Body,
        tag: &str,
    ) -> Result<Version> {
        let earlier = lock(&self.detours).get(file).map(|detour| detour.name.clone());
        let temp = earlier.or_else(|| draft_name_for(file, tag).ok());
        // A signed URL is good for one name.
        let Some(mut temp) = temp.filter(|temp| temp != file && !file.has_query()) else {
            return self.put([file, file], size, body).await;
        };
        let has_escapes = client::url(file)?.path().contains('%');
        match self.renaming(&temp).await? {
            Renaming::None => return self.put([file, file], size, body).await,
            _ if self.moves_rightly.get() == Some(&false) => {
                return self.put([file, file], size, body).await;
            }
            Renaming::Plain if has_escapes => {
                check_xrootd_name(file)?;
                return self.put([file, file], size, body).await;
            }
            _ => {}
        }
        let published = async {
            let stored = self.put([&temp, file], size, body).await?;
            if !*self.moves_rightly.get_or_try_init(|| self.try_rename(&mut temp, tag)).await? {
                let reason =
                    "the server does not rename as asked, so it is sent under its own name";
                return Err(Error::new(Class::Interrupted, file, reason));
            }
            self.move_into_place(&temp, file).await?;
            // A server that reads no escapes has given it another name.
            match stored.size.filter(|_| has_escapes) {
                Some(size) => self.confirm(file, size).await,
                None => Ok(stored),
            }
        };
        let published = published.await.map_err(|error| error.renamed(&temp, file));
        if published.as_ref().is_err_and(|error| !error.is_redirected()) {
            // A temporary file that stays does no harm, and the first error is the one to report.
            self.remove(&temp).await.ignore_error();
        }
        published
    }

    /// Sends `file` under the name `at`.
    async fn put(
        &self,
        [at, file]: [&Location; 2],
        size: Option<u64>,
        body: Body,
    ) -> Result<Version> {
        let sent = Arc::new(AtomicU64::new(0));
        let counter = sent.clone();
        let body = body.inspect_ok(move |bytes| _ = counter.fetch_add(bytes.len() as u64, Relaxed));
        let (url, count) = match lock(&self.detours).remove(file) {
            Some(Detour { name, url, count }) if name == *at => (url, count),
            _ => (client::url(at)?, 0),
        };
        let asks_first =
            self.answers_early.load(Relaxed) && size.is_none_or(|size| size > ASK_FIRST_FROM);
        // A server that redirects at once may close the connection before its answer has been read.
        let response = self.client.upload(at, &url, (body.boxed(), size), asks_first).await;
        let response = response.inspect_err(|_| self.answers_early.store(true, Relaxed))?;
        // This status says that it is stored, and where to see it.
        if response.status() != StatusCode::SEE_OTHER {
            if let Some(url) = self.client.redirection(at, &response)? {
                if count == MOST_REDIRECTS {
                    return Err(Error::new(Class::Unusable, at, "it redirects in a loop"));
                }
                let detour = Detour { name: at.clone(), url, count: count + 1 };
                lock(&self.detours).insert(file.clone(), detour);
                return Err(Error::redirected(at));
            }
            accept(at, response)?;
        }
        self.confirm(at, size.unwrap_or(sent.load(Relaxed))).await
    }

    async fn confirm(&self, at: &Location, size: u64) -> Result<Version> {
        let stored = match self.stat(at).await {
            Ok(entry) => entry.version,
            // Some servers take what they will not show. A signed URL is good for one method.
            Err(error)
                if matches!(error.class(), Class::Denied | Class::Login | Class::Unusable) =>
            {
                Version::default()
            }
            Err(error) if error.class() == Class::Missing && at.has_query() => Version::default(),
            Err(error) => {
                let reason = format!("the upload cannot be confirmed ({error})");
                return Err(Error::new(Class::Interrupted, at, reason));
            }
        };
        check_size(at, stored, size)
    }

    /// Gives `temp` another hidden name, and tells whether it has arrived there. A proxy may
    /// rewrite the path of a request, and not that of its destination.
    async fn try_rename(&self, temp: &mut Location, tag: &str) -> Result<bool> {
        let other = draft_name_for(temp, tag)?;
        let response = self.rename(temp, &other, "F").await?;
        if matches!(response.status().as_u16(), 429 | 503 | 504) {
            return accept(temp, response).map(|_| false);
        } else if !response.status().is_success() {
            return Ok(false);
        }
        *temp = other;
        match self.stat(temp).await {
            Err(error) if error.is_temporary() => Err(error),
            found => Ok(!found.is_err_and(|error| error.class() == Class::Missing)),
        }
    }

    /// With `Overwrite: T`, WebDAV deletes whatever has the name, a whole folder included. So that
    /// is asked for only when the name is known to be a file's.
    async fn move_into_place(&self, temp: &Location, file: &Location) -> Result<()> {
        let mut response = self.rename(temp, file, "F").await?;
        if response.status() == StatusCode::PRECONDITION_FAILED
            || response.status() == StatusCode::CONFLICT
        {
            // A folder may answer HEAD as a file would, with its index page.
            let is_folder = self.collection(file).await?.is_some()
                || self.stat(file).await?.kind != EntryKind::File;
            if is_folder {
                return Err(Error::new(Class::Destination, file, "a folder has this name"));
            }
            response = self.rename(temp, file, "T").await?;
        }
        match accept(file, response)?.status() {
            StatusCode::MULTI_STATUS => {
                Err(Error::new(Class::Destination, file, "the server could not move it into place"))
            }
            _ => Ok(()),
        }
    }

    async fn rename(&self, from: &Location, to: &Location, overwrite: &str) -> Result<Response> {
        let mut to = client::url(to)?;
        // This fails only for a URL without a host, which has no user name either.
        let _ = to.set_username("");
        let headers = |request: RequestBuilder| {
            request.header("Destination", to.as_str()).header("Overwrite", overwrite)
        };
        self.client.send(dav("MOVE"), from, headers).await
    }

    /// Asks the server to move one unused name to another. Some delete the destination before they
    /// look for the source, so neither may be a name of the user's.
    async fn renaming(&self, absent: &Location) -> Result<Renaming> {
        let probe = async || {
            let response = self.rename(absent, &temp_name_for(absent)?, "F").await?;
            let reach = xrootd_version(&response).map_or(Renaming::Any, |_| Renaming::Plain);
            let can_move = match response.status().as_u16() {
                404 => true,
                // WebDAV has 502 for a destination on another server, as behind a proxy.
                405 | 501 | 502 => false,
                429 | 503 | 504 => accept(absent, response).map(|_| false)?,
                // rclone answers 403 for a source that is missing, as others do for the method.
                _ => self.advertises_move(absent).await?,
            };
            Ok(if can_move { reach } else { Renaming::None })
        };
        self.renaming.get_or_try_init(probe).await.copied()
    }

    async fn advertises_move(&self, absent: &Location) -> Result<bool> {
        let folder = absent.parent().unwrap_or_else(|| absent.clone());
        let response = self.client.send(Method::OPTIONS, &folder, |request| request).await?;
        let allowed = response.headers().get_all(ALLOW);
        Ok(allowed.iter().any(|methods| methods.to_str().is_ok_and(|text| text.contains("MOVE"))))
    }
}
