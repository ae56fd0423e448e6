//! Sends signed requests to one bucket, in whichever region it is.
//!
//! object_store only signs them. Its own calls cannot name every key, give up a whole listing for one
//! such key, and hide the header that tells a bucket's region.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use object_store::aws::{AwsAuthorizer, AwsCredential};
use object_store::client::{HttpRequest, HttpRequestBody};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use reqwest::header::{CONTENT_LENGTH, HeaderValue};
use reqwest::{Method, Response};
use restage_base::lock;
use sha2::{Digest, Sha256};

use super::answers::Complaint;
use super::credentials::Credentials;
use super::profile::Profile;
use crate::error::{Class, Error, Result};
use crate::protocol::http;
use crate::{Location, Settings};

/// The signature is made of addresses with exactly these escapes.
const IN_QUERY: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const IN_KEY: &AsciiSet = &IN_QUERY.remove(b'/');
/// A page of a listing has a thousand keys of at most 1,024 bytes.
const LARGEST_ANSWER: usize = 32 << 20;
/// A request with a body shows no progress while it is being sent, so it gets so many times as long.
const SLOW: u32 = 10;
const MOST_MOVES: usize = 2;

pub(super) struct Bucket {
    name: String,
    client: reqwest::Client,
    settings: Settings,
    /// There is none for Amazon.
    endpoint: Option<url::Url>,
    is_in_host_name: bool,
    region: Mutex<String>,
    credentials: Credentials,
    /// The bucket is public, and has refused the user's keys.
    prefers_anonymous: AtomicBool,
    /// The server is to check each upload against a checksum header.
    pub wants_checksums: bool,
}

pub(super) struct Request<'a> {
    method: Method,
    key: &'a str,
    query: Vec<(&'a str, String)>,
    headers: Vec<(&'static str, String)>,
    body: Vec<Bytes>,
    pub digest: [u8; 32],
}

impl<'a> Request<'a> {
    pub(super) fn new(method: Method, key: &'a str) -> Self {
        let digest = Sha256::digest([]).into();
        Self { method, key, query: Vec::new(), headers: Vec::new(), body: Vec::new(), digest }
    }

    pub(super) fn query(mut self, name: &'a str, value: impl ToString) -> Self {
        self.query.push((name, value.to_string()));
        self
    }

    /// Adds the header, if it has a value.
    pub(super) fn header(mut self, name: &'static str, value: Option<impl ToString>) -> Self {
        self.headers.extend(value.map(|value| (name, value.to_string())));
        self
    }

    pub(super) async fn body(self, body: Vec<Bytes>) -> Self {
        let hash =
            move || (body.iter().fold(Sha256::new(), Digest::chain_update).finalize().into(), body);
        let (digest, body) = restage_base::blocking(hash).await;
        Self { body, digest, ..self }
    }

    fn only_reads(&self) -> bool {
        matches!(self.method, Method::GET | Method::HEAD)
    }
}

impl Bucket {
    /// With the user name `anonymous`, `at` is reached without keys.
    pub(super) fn of(at: &Location, settings: &Settings) -> Result<Self, String> {
        let ((user, name, _), profile) = (at.address(), Profile::load()?);
        let parse = |text: String| {
            let url =
                url::Url::parse(&text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
            url.ok_or_else(|| {
                format!("the S3 endpoint {text} does not start with https:// or http://")
            })
        };
        let endpoint = profile.endpoint().map(parse).transpose()?;
        let mut settings = settings.clone();
        settings
            .ca_certificates
            .extend(profile.get(&["AWS_CA_BUNDLE"], "ca_bundle").map(Into::into));
        let is_secure = endpoint.as_ref().is_none_or(|url| url.scheme() == "https");
        let client = http::client(&settings, is_secure, Default::default())?;
        let region = profile.get(&["AWS_REGION", "AWS_DEFAULT_REGION"], "region");
        Ok(Self {
            name: name.into(),
            endpoint,
            is_in_host_name: profile.says(&[], "s3.addressing_style", "virtual"),
            region: Mutex::new(region.unwrap_or("us-east-1".into())),
            credentials: match user.as_deref() {
                Some("anonymous") => Credentials::Anonymous,
                _ => Credentials::find(&profile, &settings, &client)?,
            },
            prefers_anonymous: AtomicBool::new(false),
            wants_checksums: !profile.says(
                &["AWS_REQUEST_CHECKSUM_CALCULATION"],
                "request_checksum_calculation",
                "when_required",
            ),
            client,
            settings,
        })
    }

    /// Gives a successful answer, whose body is yet to be read.
    pub(super) async fn send(&self, at: &Location, request: &Request<'_>) -> Result<Response> {
        let keys = self.credentials.get(self.settings.stall_timeout).await;
        let keys = keys.map_err(|reason| Error::new(Class::Login, at, reason))?;
        let may_be_public = keys.is_some() && request.only_reads();
        let is_anonymous = may_be_public && self.prefers_anonymous.load(Relaxed);
        let [first, second] =
            if is_anonymous { [None, keys.as_deref()] } else { [keys.as_deref(), None] };
        match self.send_with(at, request, first).await {
            // The user's keys may be for another store than this one.
            Err(error) if error.class() == Class::Denied && may_be_public => {
                match self.send_with(at, request, second).await {
                    Err(other) if other.class() == Class::Denied => Err(error),
                    answer => {
                        self.prefers_anonymous.store(!is_anonymous, Relaxed);
                        answer
                    }
                }
            }
            answer => answer,
        }
    }

    /// Gives the whole of a successful answer.
    pub(super) async fn ask(&self, at: &Location, request: &Request<'_>) -> Result<String> {
        let text = self.text(at, self.send(at, request).await?).await?;
        // The server may fail after it has sent its status.
        match Complaint::within(&text) {
            Some(complaint) => Err(complaint.error(at, None)),
            None => Ok(text),
        }
    }

    async fn send_with(
        &self,
        at: &Location,
        request: &Request<'_>,
        keys: Option<&AwsCredential>,
    ) -> Result<Response> {
        let timeout = self.settings.stall_timeout * if request.only_reads() { 1 } else { SLOW };
        let mut moves = 0;
        loop {
            let region = lock(&self.region).clone();
            let outgoing = self
                .build(request, &region, keys)
                .map_err(|reason| Error::new(Class::Unusable, at, reason))?;
            let response = self.within(timeout, at, self.client.execute(outgoing)).await?;
            let status = response.status();
            tracing::debug!("{} {at} in {region}: {status}", request.method);
            if status.is_success() {
                return Ok(response);
            }
            let named = response
                .headers()
                .get("x-amz-bucket-region")
                .and_then(|name| Some(name.to_str().ok()?.to_owned()));
            let complaint = Complaint::within(&self.text(at, response).await.unwrap_or_default())
                .unwrap_or_default();
            let is_name = |name: &String| {
                name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
            };
            match named.or(complaint.region()).filter(|name| *name != region && is_name(name)) {
                Some(right) if moves < MOST_MOVES && status.as_u16() < 404 => {
                    *lock(&self.region) = right
                }
                _ => return Err(complaint.error(at, Some(status))),
            }
            moves += 1;
        }
    }

    fn address(&self, request: &Request<'_>, region: &str) -> String {
        let amazon = || {
            format!(
                "https://s3.{region}.amazonaws.com{}",
                if region.starts_with("cn-") { ".cn" } else { "" }
            )
        };
        let server = self
            .endpoint
            .as_ref()
            .map_or_else(amazon, |url| url.as_str().trim_end_matches('/').into());
        let bucket = match self.is_in_host_name {
            true => server.replacen("://", &format!("://{}.", self.name), 1),
            false => format!("{server}/{}", self.name),
        };
        let slash = if request.key.is_empty() { "" } else { "/" };
        let mut address =
            format!("{bucket}{slash}{}", percent_encode(request.key.as_bytes(), IN_KEY));
        for (index, (name, value)) in request.query.iter().enumerate() {
            let mark = if index == 0 { '?' } else { '&' };
            address += &format!("{mark}{name}={}", percent_encode(value.as_bytes(), IN_QUERY));
        }
        address
    }

    fn build(
        &self,
        request: &Request<'_>,
        region: &str,
        keys: Option<&AwsCredential>,
    ) -> Result<reqwest::Request, Box<dyn std::error::Error>> {
        let url = url::Url::parse(&self.address(request, region))?;
        let mut head = HttpRequest::new(HttpRequestBody::empty());
        (*head.method_mut(), *head.uri_mut()) = (request.method.clone(), url.as_str().parse()?);
        for (name, value) in &request.headers {
            head.headers_mut().insert(*name, HeaderValue::from_str(value)?);
        }
        if let Some(keys) = keys {
            HeaderValue::from_str(region)?;
            AwsAuthorizer::new(keys, "s3", region)
                .try_authorize(&mut head, Some(&request.digest))?;
        }
        let mut outgoing =
            self.client.request(request.method.clone(), url).headers(head.into_parts().0.headers);
        if matches!(request.method, Method::PUT | Method::POST) {
            let length: usize = request.body.iter().map(Bytes::len).sum();
            let chunks =
                futures::stream::iter(request.body.clone().into_iter().map(Ok::<_, Error>));
            outgoing =
                outgoing.header(CONTENT_LENGTH, length).body(reqwest::Body::wrap_stream(chunks));
        }
        Ok(outgoing.build()?)
    }

    async fn text(&self, at: &Location, mut response: Response) -> Result<String> {
        let mut text = Vec::new();
        while let Some(chunk) =
            self.within(self.settings.stall_timeout, at, response.chunk()).await?
        {
            text.extend_from_slice(&chunk);
            if text.len() > LARGEST_ANSWER {
                return Err(Error::new(
                    Class::Unusable,
                    at,
                    "the server's answer has more than 32 MiB",
                ));
            }
        }
        String::from_utf8(text)
            .map_err(|_| Error::new(Class::Unusable, at, "the server's answer is not UTF-8"))
    }

    async fn within<T>(
        &self,
        timeout: Duration,
        at: &Location,
        step: impl Future<Output = reqwest::Result<T>>,
    ) -> Result<T> {
        let result =
            tokio::time::timeout(timeout, step).await.map_err(|_| Error::stalled(at, timeout))?;
        result.map_err(|error| http::failure_with(at, &error, &self.settings))
    }
}
