//! What lets a process join a coordinator. It comes through a pipe or in an owner-only file.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::path::Path;

use restage_lfs_ext::stored::{self, Durability, Format};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Secret([u8; 32]);

impl Secret {
    pub(crate) fn new() -> io::Result<Self> {
        random().map(Self)
    }

    pub(crate) fn derive(&self, purpose: &str, facts: &[u8]) -> blake3::Hash {
        blake3::Hasher::new_keyed(&self.0).update(purpose.as_bytes()).update(facts).finalize()
    }

    /// It opens one address only, so whoever takes over a dead agent's port learns nothing of use.
    pub(crate) fn token(&self, server: SocketAddr) -> blake3::Hash {
        self.derive("token for ", server.to_string().as_bytes())
    }
}

pub(crate) fn random() -> io::Result<[u8; 32]> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes).map_err(io::Error::other)?;
    Ok(bytes)
}

/// A coordinator's address and secret, with which a process joins it.
#[derive(Clone, Serialize, Deserialize)]
pub struct JoinToken {
    pub(crate) coordinator: SocketAddr,
    pub(crate) secret: Secret,
    /// All who join use these settings.
    pub settings: crate::Settings,
}

impl Format for JoinToken {
    const VERSION: u32 = 1;
}

impl JoinToken {
    /// `-` is a line of standard input.
    pub fn read(path: &Path) -> io::Result<Self> {
        if path != Path::new("-") {
            return stored::read(path)?
                .ok_or_else(|| stored::with_path(path, ErrorKind::NotFound.into()));
        }
        let mut line = String::new();
        io::stdin().read_line(&mut line)?;
        stored::decode(line.as_bytes())
    }

    /// Writes it to a file that only its owner can read.
    pub fn write(&self, path: &Path) -> io::Result<()> {
        stored::write(path, self, Durability::Synced)
    }
}
