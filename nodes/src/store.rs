//! A node's cache, for a process that knows the digests of what it wants.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, io};

use restage_base::{ByteRange, IgnoreError, blocking, lock, printable};
use restage_lfs_ext::internal::{check_close, create_file, try_read_range};
use restage_lfs_ext::{Digest, FileKind, Mtime, open_regular};

use crate::JoinToken;
use crate::cache::Cache;
use crate::net::receive::{Receiver, TempFile, Trouble};
use crate::net::served_files::ServedFiles;
use crate::net::server::{MOST_NAMES, Server};

/// Files are asked for together up to this size.
const BUNDLE: u64 = 4 << 20;

/// Replicas are counted: each that is taken up, fetched or inserted is to be released once.
pub struct Store {
    cache: Cache,
    receiver: Receiver,
    served: Arc<ServedFiles>,
    counts: Mutex<HashMap<Digest, usize>>,
    server: Mutex<Option<Server>>,
}

impl Store {
    /// Opens this user's cache on `node`, with the settings in the token.
    pub fn open(join_token: &JoinToken, node: &str) -> io::Result<Arc<Self>> {
        let (cache, receiver) =
            (Cache::open(&join_token.settings, node)?, Receiver::new(join_token, None));
        Ok(Arc::new(Self {
            cache,
            receiver,
            served: Arc::default(),
            counts: Mutex::default(),
            server: Mutex::default(),
        }))
    }

    /// Serves the replicas to those who hold this token's secret, and no longer to those of an
    /// earlier one.
    pub fn serve(&self, join_token: &JoinToken, on: IpAddr) -> io::Result<SocketAddr> {
        let server = Server::start(on, join_token, self.served.clone())?;
        *lock(&self.receiver.secret) = join_token.secret;
        Ok(lock(&self.server).insert(server).address)
    }

    /// Gives a folder on the same disk as the replicas, which is removed after this process however
    /// it ends.
    pub fn work_folder(&self) -> PathBuf {
        self.cache.lease().join("work")
    }

    /// Gives the path of a replica that is held. It is read-only.
    pub fn path(&self, digest: Digest) -> PathBuf {
        self.cache.pin_path(digest)
    }

    /// Whether the node has it already.
    pub fn pin(&self, digest: Digest, size: u64) -> bool {
        let mut counts = lock(&self.counts);
        let is_there = self.cache.pin(digest, size).is_some();
        if is_there {
            self.count(&mut counts, digest, size);
        }
        is_there
    }

    fn count(&self, counts: &mut HashMap<Digest, usize>, digest: Digest, size: u64) {
        *counts.entry(digest).or_default() += 1;
        self.served.offer(&digest.to_hex(), self.path(digest), size, size);
    }

    /// Moves a file of the work folder in. If other processes have filled the cache, it is kept
    /// for this one alone.
    pub fn insert(&self, file: &Path, digest: Digest, size: u64) -> io::Result<()> {
        let mut counts = lock(&self.counts);
        match FileKind::of(&self.path(digest)).is_none().then(|| self.cache.reserve(&[size])[0]) {
            None => {}
            Some(true) => drop(self.cache.publish(file, digest, size, None)?),
            Some(false) => {
                fs::set_permissions(file, fs::Permissions::from_mode(0o444))?;
                fs::rename(file, self.path(digest))?;
            }
        }
        self.count(&mut counts, digest, size);
        Ok(())
    }

    /// Copies a file from elsewhere in, if it has this content.
    pub fn import(&self, file: &Path, digest: Digest, size: u64) -> io::Result<()> {
        let temp = TempFile::new(String::new(), self.cache.temp(), size);
        let (mut copy, mut hasher) = (create_file(&temp.path, 0o666, size)?, blake3::Hasher::new());
        let written = try_read_range(
            &open_regular(file)?.0,
            ByteRange::between(0, size),
            &mut Vec::new(),
            |_, bytes| {
                hasher.update(bytes);
                io::Write::write_all(&mut copy, bytes)
            },
        )?;
        written.and_then(|()| check_close(&copy))?;
        if digest != hasher.finalize().into() {
            let reason = format!("{} has changed", printable(file));
            return Err(io::Error::new(io::ErrorKind::InvalidData, reason));
        }
        self.insert(&temp.path, digest, size)
    }

    /// Takes out of `wanted` what `peer` delivers intact, until it first fails to.
    pub async fn fetch(
        self: &Arc<Self>,
        wanted: &mut Vec<(Digest, u64)>,
        peer: SocketAddr,
    ) -> io::Result<()> {
        while !wanted.is_empty() {
            let mut total = 0;
            let fits = |file: &&(Digest, u64)| {
                total += file.1;
                total <= BUNDLE
            };
            let count = wanted.iter().rev().take(MOST_NAMES).take_while(fits).count().max(1);
            let asked = wanted.split_off(wanted.len() - count);
            let temp = |(digest, size): &(Digest, u64)| {
                TempFile::new(digest.to_hex(), self.cache.temp(), *size)
            };
            let mut temps: Vec<_> = asked.iter().map(temp).collect();
            if let (_, Err(Trouble::Disk(error))) = self.receiver.fill(&mut temps, peer).await {
                wanted.extend(asked);
                return Err(error);
            }
            let store = self.clone();
            let keep = move || {
                let is_kept = |(temp, (digest, size)): &(TempFile, (Digest, u64))| {
                    temp.digest == Some(*digest) && store.insert(&temp.path, *digest, *size).is_ok()
                };
                temps
                    .into_iter()
                    .zip(asked)
                    .filter(|pair| !is_kept(pair))
                    .map(|pair| pair.1)
                    .collect()
            };
            let failed: Vec<_> = blocking(keep).await;
            if !failed.is_empty() {
                wanted.extend(failed);
                break;
            }
        }
        Ok(())
    }

    /// Gives a replica a time, unless it has another user who might take that for a change.
    pub fn set_mtime(&self, digest: Digest, mtime: Mtime) {
        if lock(&self.counts).get(&digest) == Some(&1)
            && let Ok((file, status)) = open_regular(&self.path(digest))
            && status.links <= 2
        {
            file.set_modified(mtime.into()).ignore_error();
        }
    }

    /// Removes a replica that is no longer what its name says. It is still to be released.
    pub fn invalidate(&self, digest: Digest) {
        self.served.remove(&digest.to_hex());
        self.cache.invalidate(digest);
    }

    /// After its last release, a replica leaves the node unless another process uses it.
    pub fn release(&self, digest: Digest) {
        let mut counts = lock(&self.counts);
        let Some(count) = counts.get_mut(&digest) else { return };
        *count -= 1;
        if *count == 0 {
            counts.remove(&digest);
            self.served.remove(&digest.to_hex());
            self.cache.discard(digest);
        }
    }
}
