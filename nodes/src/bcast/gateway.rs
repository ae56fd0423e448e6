//! Serves the origin's files to the agents, and learns their digests as they pass. Only the
//! coordinator has the user's credentials, and only its digests are trusted.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures::StreamExt;
use restage_base::lock;
use restage_lfs_ext::Digest;
use restage_transfer::Source;

use crate::net::server::{Body, FileSource};

pub(super) struct Gateway {
    sources: Vec<Source>,
    knowledge: Mutex<Knowledge>,
    pub bytes: AtomicU64,
}

struct Knowledge {
    digests: Vec<Option<Digest>>,
    /// These are the hashers of the files that have passed in part. A node goes on at most from
    /// where the last one broke off.
    partial: HashMap<usize, blake3::Hasher>,
    failures: Vec<(usize, String)>,
}

impl Gateway {
    /// Takes each file with its digest, if that is known.
    pub(super) fn new(files: impl Iterator<Item = (Source, Option<Digest>)>) -> Self {
        let empty = |source: &Source| (source.size() == Some(0)).then(|| blake3::hash(b"").into());
        let (digests, sources) =
            files.map(|(source, known)| (empty(&source).or(known), source)).unzip();
        let knowledge = Knowledge { digests, partial: HashMap::new(), failures: Vec::new() };
        Self { sources, knowledge: knowledge.into(), bytes: 0.into() }
    }

    pub(super) fn digest(&self, file: usize) -> Option<Digest> {
        *lock(&self.knowledge).digests.get(file)?
    }

    /// Believes a node's cache, unless more is known. Tells whether it agrees.
    pub(super) fn accept(&self, file: usize, digest: Digest) -> bool {
        let digests = &mut lock(&self.knowledge).digests;
        digests.get_mut(file).is_some_and(|known| *known.get_or_insert(digest) == digest)
    }

    /// Gives the files that the origin has failed to deliver since the last call, each with the
    /// reason.
    pub(super) fn take_failures(&self) -> Vec<(usize, String)> {
        std::mem::take(&mut lock(&self.knowledge).failures)
    }

    fn pass(&self, file: usize, offset: u64, bytes: &[u8]) {
        self.bytes.fetch_add(bytes.len() as u64, Relaxed);
        let knowledge = &mut *lock(&self.knowledge);
        if knowledge.digests[file].is_some() {
            return;
        }
        let hasher = knowledge.partial.entry(file).or_default();
        let news = hasher.count().checked_sub(offset).and_then(|known| bytes.get(known as usize..));
        if Some(hasher.update(news.unwrap_or_default()).count()) == self.sources[file].size() {
            knowledge.digests[file] = Some(hasher.finalize().into());
            knowledge.partial.remove(&file);
        }
    }
}

impl FileSource for Gateway {
    fn size(&self, name: &str) -> Option<u64> {
        self.sources.get(name.parse::<usize>().ok()?)?.size()
    }

    fn read(self: Arc<Self>, name: &str, mut offset: u64) -> Body {
        let file = name.parse().unwrap_or(0);
        if offset > 0 && !self.sources[file].is_resumable() && self.digest(file).is_none() {
            let source = self.sources[file].location();
            let reason = format!(
                "{source}: it broke off, and its server cannot show that the rest is of the same version"
            );
            lock(&self.knowledge).failures.push((file, reason.clone()));
            return futures::stream::iter([Err(io::Error::other(reason))]).boxed();
        }
        let chunks = self.sources[file].stream(offset);
        let pass = move |chunk: Result<Bytes, restage_transfer::Error>| match chunk {
            Ok(bytes) => {
                self.pass(file, offset, &bytes);
                offset += bytes.len() as u64;
                Ok(bytes)
            }
            Err(error) => {
                lock(&self.knowledge).failures.push((file, error.to_string()));
                Err(io::Error::other(error))
            }
        };
        chunks.map(pass).boxed()
    }
}
