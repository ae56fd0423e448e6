//! The `transfer` section of the configuration.

use std::collections::BTreeMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use restage_base::Size;
use serde::Deserialize;

use super::{Tool, Transport};

/// The `transfer` section of the configuration.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// Further tries for one file after a failure that may pass. Progress starts the count anew.
    pub retries: u32,
    /// The pause before the first of them. Each one doubles it.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub retry_delay: Duration,
    /// How long a connection may be silent.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    pub stall_timeout: Duration,
    /// The most connections to one host.
    pub connections: std::num::NonZeroUsize,
    /// Bytes a second, for all transfers of a process together.
    pub bandwidth: Option<Size>,
    pub(crate) ssh: Transport,
    /// Files and folders with authorities to trust besides the system's.
    pub(crate) ca_certificates: Vec<PathBuf>,
    /// A PEM file with the user's certificate, and perhaps with its key.
    pub(crate) client_certificate: Option<PathBuf>,
    pub(crate) client_key: Option<PathBuf>,
    /// These hosts may redirect from HTTPS to HTTP, as the doors of dCache do.
    pub(crate) plain_redirects: Vec<String>,
    /// Bearer tokens, by host.
    pub(crate) token_files: BTreeMap<String, PathBuf>,
    /// Whether S3 without keys may ask the cloud's metadata service for some.
    pub(crate) s3_instance_credentials: bool,
    /// The site's tools are listed by their URI scheme.
    pub(crate) tools: BTreeMap<String, Tool>,
    /// It is set for a host that is another node of the job.
    #[serde(skip)]
    pub(crate) peer: Option<PeerToken>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            retries: 5,
            retry_delay: Duration::from_millis(250),
            stall_timeout: Duration::from_secs(60),
            connections: const { std::num::NonZeroUsize::new(32).unwrap() },
            bandwidth: None,
            ssh: Transport::Auto,
            ca_certificates: Vec::new(),
            client_certificate: None,
            client_key: None,
            plain_redirects: Vec::new(),
            token_files: BTreeMap::new(),
            s3_instance_credentials: false,
            tools: BTreeMap::new(),
            peer: None,
        }
    }
}

/// Gives the file that a setting names, which may start with `~/` or be `$VARIABLE`.
pub(super) fn expand(file: &Path) -> PathBuf {
    match (file.strip_prefix("~"), file.to_str().and_then(|name| name.strip_prefix('$'))) {
        (Ok(rest), _) => std::env::home_dir().unwrap_or_default().join(rest),
        (_, Some(variable)) => std::env::var_os(variable).map_or_else(|| file.into(), Into::into),
        _ => file.into(),
    }
}

/// What a peer must be shown. It stays out of all output.
#[derive(Clone)]
pub(crate) struct PeerToken(pub String);

impl fmt::Debug for PeerToken {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("PeerToken")
    }
}
