//! What agents and their coordinator tell each other. Files and groups go by their place in the
//! manifest.

use std::net::SocketAddr;

use restage_lfs_ext::Digest;
use serde::{Deserialize, Serialize};

use super::manifest::Manifest;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Up {
    Hello {
        node: String,
    },
    /// What the node's cache has.
    Ready {
        address: SocketAddr,
        cached: Vec<(usize, Digest)>,
    },
    /// All of the group has come, and awaits the verdict.
    Received {
        #[serde(rename = "parcel")]
        group: usize,
        bytes: u64,
        digests: Vec<(usize, Digest)>,
    },
    /// The holder did not deliver.
    Stumbled {
        #[serde(rename = "parcel")]
        group: usize,
        bytes: u64,
        reason: String,
    },
    Warning(String),
    /// Everything is in place.
    Finished,
    Failed(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Down {
    Manifest(Manifest),
    /// The cached files are right, but for these.
    Begin {
        refused: Vec<usize>,
    },
    Fetch {
        #[serde(rename = "parcel")]
        group: usize,
        from: SocketAddr,
    },
    Verdict {
        #[serde(rename = "parcel")]
        group: usize,
        is_right: bool,
    },
    /// The origin cannot deliver this file.
    Skip(usize),
    Leave,
}
