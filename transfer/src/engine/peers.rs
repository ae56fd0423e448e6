//! Reads from the other nodes of a job: plain HTTP, with a token, no proxy and no second try.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use restage_base::{Size, lock};

use super::host::Host;
use crate::error::Result;
use crate::progress::throttle::Throttle;
use crate::protocol::settings::PeerToken;
use crate::protocol::{self, Entry, EntryKind};
use crate::{Location, Settings, Source};

/// Reads from the other nodes of a job.
pub struct Peers {
    settings: Settings,
    throttle: Arc<Throttle>,
    hosts: Mutex<HashMap<(SocketAddr, String), Arc<Host>>>,
}

impl Peers {
    /// `bandwidth` is for all peers together.
    pub fn new(stall_timeout: Duration, bandwidth: Option<Size>) -> Self {
        let settings = Settings { stall_timeout, retries: 0, ..Settings::default() };
        Self { settings, throttle: Arc::new(Throttle::new(bandwidth)), hosts: Mutex::default() }
    }

    /// Gives what a peer has at `path`, which must be `size` bytes. Asks for nothing yet.
    pub fn source(&self, peer: SocketAddr, token: &str, path: &str, size: u64) -> Result<Source> {
        /// Each keeps a connection open, and a job may have thousands of nodes.
        const MOST_HOSTS: usize = 64;
        let location = Location::on("http", &peer.to_string(), path.as_bytes());
        let (key, mut hosts) = ((peer, token.to_owned()), lock(&self.hosts));
        if !hosts.contains_key(&key) {
            if hosts.len() == MOST_HOSTS {
                hosts.clear();
            }
            let settings =
                Settings { peer: Some(PeerToken(token.into())), ..self.settings.clone() };
            let endpoint = protocol::endpoint(&location, &settings)?;
            hosts.insert(
                key.clone(),
                Arc::new(Host::new(endpoint, &settings, self.throttle.clone())),
            );
        }
        let mut entry = Entry::bare(EntryKind::File);
        entry.version.size = Some(size);
        Ok(Source::new(hosts[&key].clone(), location, entry, Arc::default()))
    }
}
