//! Brings replicas from a peer into temporary files, which are served to others as they grow.

use std::fs::{File, Permissions};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use futures::{FutureExt, StreamExt};
use restage_base::{IgnoreError, blocking};
use restage_lfs_ext::internal::{check_close, create_file, if_allowed};
use restage_lfs_ext::{Digest, Mtime, stored};
use restage_transfer::Peers;

use super::served_files::ServedFiles;
use super::server::SEPARATOR;
use super::token::Secret;
use crate::JoinToken;

/// What has come meanwhile goes to the disk in one trip, up to this much.
const BATCH: usize = 1 << 20;

/// A replica that is not verified yet. Its file is removed when it is dropped.
pub(crate) struct TempFile {
    pub name: String,
    pub path: PathBuf,
    pub size: u64,
    pub length: u64,
    /// The file is open only while it is being written, as a hasher is large and descriptors are
    /// few.
    open: Option<Box<(File, blake3::Hasher)>>,
    pub digest: Option<Digest>,
    /// It gets this mode and time when it is complete, while it is still open.
    pub finish: Option<(u32, Option<Mtime>)>,
    /// It has been renamed, so that there is nothing to remove.
    pub is_gone: bool,
}

impl TempFile {
    pub(crate) fn new(name: String, path: PathBuf, size: u64) -> Self {
        Self { name, path, size, length: 0, open: None, digest: None, finish: None, is_gone: false }
    }

    fn append(&mut self, bytes: &[u8], served: Option<&ServedFiles>) -> io::Result<()> {
        let mut open = match self.open.take() {
            Some(open) => open,
            None => {
                let file = create_file(&self.path, 0o600, self.size)?;
                Box::new((file, blake3::Hasher::new()))
            }
        };
        open.0.write_all_at(bytes, self.length)?;
        open.1.update(bytes);
        self.length += bytes.len() as u64;
        served
            .inspect(|served| served.offer(&self.name, self.path.clone(), self.length, self.size));
        if self.length == self.size {
            check_close(&open.0)?;
            self.finish.map_or(Ok(()), |(mode, mtime)| set_mode_and_time(&open.0, mode, mtime))?;
            self.digest = Some(open.1.finalize().into());
        } else {
            self.open = Some(open);
        }
        Ok(())
    }
}

/// A share that refuses either still has the file.
pub(crate) fn set_mode_and_time(file: &File, mode: u32, mtime: Option<Mtime>) -> io::Result<()> {
    if_allowed(file.set_permissions(Permissions::from_mode(mode)))?;
    if_allowed(mtime.map_or(Ok(()), |mtime| file.set_modified(mtime.into()))).map(drop)
}

impl Drop for TempFile {
    fn drop(&mut self) {
        if !self.is_gone {
            std::fs::remove_file(&self.path).ignore_error();
        }
    }
}

pub(crate) enum Trouble {
    Peer(String),
    Disk(io::Error),
}

pub(crate) struct Receiver {
    peers: Peers,
    pub secret: std::sync::Mutex<Secret>,
    /// Where temporary files are offered as they grow, if anywhere.
    served: Option<Arc<ServedFiles>>,
}

impl Receiver {
    pub(crate) fn new(join_token: &JoinToken, served: Option<Arc<ServedFiles>>) -> Self {
        let peers = Peers::new(join_token.settings.stall_timeout, join_token.settings.bandwidth);
        Self { peers, secret: join_token.secret.into(), served }
    }

    /// Completes `temps` in one request, and counts the bytes. After a peer's failure they hold
    /// what did arrive, and can be completed from another.
    pub(crate) async fn fill(
        &self,
        temps: &mut Vec<TempFile>,
        from: SocketAddr,
    ) -> (u64, Result<(), Trouble>) {
        let open = |temps: &[TempFile]| temps.iter().filter(|temp| temp.digest.is_none()).count();
        let arrived = |temps: &[TempFile]| temps.iter().map(|temp| temp.length).sum::<u64>();
        // Only a single replica has a range.
        if open(temps) > 1 {
            for temp in temps.iter_mut().filter(|temp| temp.open.is_some()) {
                self.served.iter().for_each(|served| served.expect(&temp.name, temp.size));
                let finish = temp.finish;
                *temp = TempFile::new(temp.name.clone(), temp.path.clone(), temp.size);
                temp.finish = finish;
            }
        }
        let before = arrived(temps);
        let result = self.transfer(temps, from).await;
        (arrived(temps) - before, result)
    }

    async fn transfer(&self, temps: &mut Vec<TempFile>, from: SocketAddr) -> Result<(), Trouble> {
        let wanted = || temps.iter().filter(|temp| temp.digest.is_none());
        let names: Vec<_> = wanted().map(|temp| &*temp.name).collect();
        let (size, offset) =
            wanted().fold((0, 0), |sum, temp| (sum.0 + temp.size, sum.1 + temp.length));
        let token = restage_base::lock(&self.secret).token(from).to_hex();
        let path = format!("/{}", names.join(SEPARATOR));
        // The address and the names mean nothing to a user.
        let failures = |error: restage_transfer::Error| {
            Trouble::Peer(error.to_string().split_once(": ").unwrap_or_default().1.into())
        };
        let mut body =
            self.peers.source(from, &token, &path, size).map_err(failures)?.stream(offset).fuse();
        loop {
            let (mut batch, mut next) = (Vec::new(), body.next().await);
            let end = loop {
                match next {
                    Some(Ok(chunk)) => batch.push(chunk),
                    end => break Some(end.transpose()),
                }
                let is_full = batch.iter().map(Bytes::len).sum::<usize>() >= BATCH;
                let Some(ready) = (!is_full).then(|| body.next().now_or_never()).flatten() else {
                    break None;
                };
                next = ready;
            };
            let (mut owned, served) = (std::mem::take(temps), self.served.clone());
            let written;
            (written, *temps) =
                blocking(move || (share_out(&mut owned, batch, served.as_deref()), owned)).await;
            written.map_err(Trouble::Disk)?;
            if let Some(end) = end {
                return end.map(drop).map_err(failures);
            }
        }
    }
}

fn share_out(
    temps: &mut [TempFile],
    batch: Vec<Bytes>,
    served: Option<&ServedFiles>,
) -> io::Result<()> {
    let (mut chunks, mut chunk) = (batch.into_iter(), Bytes::new());
    for temp in temps {
        while temp.digest.is_none() {
            if chunk.is_empty() && temp.size > 0 {
                let Some(next) = chunks.next() else { return Ok(()) };
                chunk = next;
            }
            let part = chunk.split_to((chunk.len() as u64).min(temp.size - temp.length) as usize);
            let appended = temp.append(&part, served);
            appended.map_err(|error| {
                stored::with_path(temp.path.parent().unwrap_or(&temp.path), error)
            })?;
        }
    }
    Ok(())
}
