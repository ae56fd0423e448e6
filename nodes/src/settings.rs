//! The `nodes` section of the configuration.

use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::time::Duration;

use restage_base::Size;
use serde::{Deserialize, Serialize};

use crate::Eviction;

/// The coordinator's settings hold on all of its nodes.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// This folder is on each node's own disk. It gets a folder for each user. `%n` is the node's
    /// name.
    pub folder: PathBuf,
    /// Each user may keep this much on each node.
    pub cache_size: Size,
    /// This policy chooses what makes room.
    pub eviction: Eviction,
    /// Files up to this size are pulled, and larger ones pushed.
    pub pull_threshold: Size,
    /// How many pushes a node sends at once, and how many it receives.
    pub slots: NonZeroUsize,
    /// Bytes a second that a node sends, and that it receives.
    pub bandwidth: Option<Size>,
    /// The network to use, such as `ib0`.
    pub interface: Option<String>,
    /// How long a peer may be silent.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    #[serde(serialize_with = "restage_base::time::serialize_duration")]
    pub stall_timeout: Duration,
    /// How long the scheduler may take to start an agent.
    #[serde(deserialize_with = "restage_base::time::deserialize_duration")]
    #[serde(serialize_with = "restage_base::time::serialize_duration")]
    pub start_timeout: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            folder: "/var/tmp".into(),
            cache_size: Size(20 << 30),
            eviction: Eviction::Lru,
            pull_threshold: Size(1 << 20),
            slots: NonZeroUsize::MIN,
            bandwidth: None,
            interface: None,
            stall_timeout: Duration::from_secs(30),
            start_timeout: Duration::from_secs(60),
        }
    }
}
