//! The keys with which requests are signed.

use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use chrono::{DateTime, TimeDelta, Utc};
use object_store::ClientOptions;
use object_store::aws::{AmazonS3Builder, AwsCredential, AwsCredentialProvider};
use object_store::client::{HttpClient, HttpConnector};
use restage_base::redact;
use serde::Deserialize;
use tokio::sync::Mutex;

use super::profile::Profile;
use crate::Settings;
use crate::error::without_number;
use crate::protocol::programs::are_user_programs_forbidden;

/// Keys are renewed this long before they expire.
const MARGIN: TimeDelta = TimeDelta::minutes(5);

type Issued = (Arc<AwsCredential>, Option<DateTime<Utc>>);

pub(super) enum Credentials {
    Anonymous,
    Fixed(Arc<AwsCredential>),
    /// This is a profile's `credential_process`, with what it has printed last.
    Process(String, Mutex<Option<Issued>>),
    /// They come from the cloud's metadata service.
    Instance(AwsCredentialProvider),
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    version: u32,
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<DateTime<Utc>>,
}

/// Gives object_store our own client, which trusts what all protocols trust.
#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

/// Whether the user's keys come from a program of theirs.
pub(in crate::protocol) fn needs_program() -> bool {
    Profile::load().is_ok_and(|profile| process_of(&profile).is_some())
}

fn process_of(profile: &Profile) -> Option<String> {
    profile.get(&[], "credential_process").filter(|_| profile.keys().is_none())
}

impl Credentials {
    pub(super) fn find(
        profile: &Profile,
        settings: &Settings,
        client: &reqwest::Client,
    ) -> Result<Self, String> {
        if let Some((key_id, secret_key, token)) = profile.keys() {
            return checked(AwsCredential { key_id, secret_key, token }).map(Self::Fixed);
        } else if let Some(command) = process_of(profile) {
            return Ok(Self::Process(command, Mutex::default()));
        } else if !settings.s3_instance_credentials {
            return Ok(Self::Anonymous);
        }
        let builder = AmazonS3Builder::new()
            .with_bucket_name("any")
            .with_http_connector(Connector(client.clone()));
        Ok(Self::Instance(
            builder.build().map_err(|error| error.to_string())?.credentials().clone(),
        ))
    }

    pub(super) async fn get(
        &self,
        timeout: Duration,
    ) -> Result<Option<Arc<AwsCredential>>, String> {
        match self {
            Self::Anonymous => Ok(None),
            Self::Fixed(keys) => Ok(Some(keys.clone())),
            Self::Instance(provider) => {
                provider.get_credential().await.map(Some).map_err(|error| error.to_string())
            }
            Self::Process(command, issued) => {
                let mut issued = issued.lock().await;
                issued.take_if(|(_, renewal)| renewal.is_some_and(|time| time < Utc::now()));
                if issued.is_none() {
                    let ran = tokio::time::timeout(timeout, run(command)).await;
                    let ran = ran.unwrap_or_else(|_| Err("it does not end".into()));
                    *issued = Some(ran.map_err(|reason| format!("credential_process: {reason}"))?);
                }
                Ok(issued.as_ref().map(|(keys, _)| keys.clone()))
            }
        }
    }
}

/// Gives the keys, and the time at which to ask again. No error holds what the program has printed.
async fn run(command: &str) -> Result<Issued, String> {
    if are_user_programs_forbidden() {
        return Err("the site's daemon runs no program of a user's".into());
    }
    let words = shlex::split(command).unwrap_or_default();
    let (program, arguments) = words.split_first().ok_or("it is no command")?;
    let mut call = tokio::process::Command::new(program);
    let output = call.args(arguments).stdin(Stdio::null()).kill_on_drop(true).output().await;
    let output =
        output.map_err(|error| format!("cannot run {program}: {}", without_number(error)))?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        return Err(format!(
            "{program} failed ({}): {}",
            output.status,
            redact(said.lines().last().unwrap_or_default())
        ));
    }
    let printed = serde_json::from_slice(&output.stdout)
        .ok()
        .filter(|printed: &Printed| printed.version == 1);
    let Printed { access_key_id, secret_access_key, session_token, expiration, .. } =
        printed.ok_or("it prints no JSON with Version 1, AccessKeyId and SecretAccessKey")?;
    let renewal = expiration.map(|end| end - MARGIN.min((end - Utc::now()) / 2));
    Ok((
        checked(AwsCredential {
            key_id: access_key_id,
            secret_key: secret_access_key,
            token: session_token,
        })?,
        renewal,
    ))
}

/// The signer would panic on what cannot stand in a header.
fn checked(keys: AwsCredential) -> Result<Arc<AwsCredential>, String> {
    match keys
        .key_id
        .chars()
        .chain(keys.token.iter().flat_map(|token| token.chars()))
        .any(char::is_control)
    {
        true => Err("the AWS key or token holds a control character".into()),
        false => Ok(Arc::new(keys)),
    }
}
