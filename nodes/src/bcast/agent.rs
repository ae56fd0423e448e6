//! One node's part in a broadcast. It does as it is told, and ends with its coordinator.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use restage_base::{Size, blocking, counted};
use restage_lfs_ext::Digest;

use super::manifest::Manifest;
use super::message::{Down, Up};
use super::place::Destination;
use crate::cache::Cache;
use crate::net::receive::{Receiver, TempFile, Trouble};
use crate::net::served_files::ServedFiles;
use crate::net::server::Server;
use crate::{ControlClient, JoinToken};

/// What a killed agent leaves beside its destination is worth removing from this size on.
const LARGE: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Need {
    /// It is written to the cache, and copied or linked from there.
    ViaCache,
    /// It is written to its destination, and the cache gets a second name for it.
    Shared,
    /// It is written to its destination alone.
    Direct,
    Nothing,
}

/// What the threads that write share.
struct Disk {
    manifest: Manifest,
    destination: Destination,
    cache: Option<Cache>,
    served: Arc<ServedFiles>,
}

enum Done {
    Fetched { group: usize, temps: Vec<TempFile>, bytes: u64, result: Result<(), Trouble> },
    Placed(io::Result<()>),
}

struct Agent<'a> {
    line: &'a mut ControlClient<Down>,
    disk: Arc<Disk>,
    receiver: Arc<Receiver>,
    needs: Vec<Need>,
    /// How many of them are not `Nothing`.
    missing: usize,
    /// The temporary files of each group rest here while they are not being filled.
    temps: HashMap<usize, Vec<TempFile>>,
    fetches: FuturesUnordered<BoxFuture<'static, Done>>,
    placements: FuturesUnordered<BoxFuture<'static, Done>>,
}

/// A failure on this node is the coordinator's to report, and no error here.
pub async fn agent(join_token: &JoinToken, node: &str) -> io::Result<()> {
    let mut line = ControlClient::open(join_token).await.map_err(|error| {
        io::Error::other(format!("{node} cannot reach {}: {error}", join_token.coordinator))
    })?;
    line.send(&Up::Hello { node: node.into() });
    if let Down::Manifest(manifest) = line.receive().await?
        && let Err(error) = take_part(&mut line, join_token, node, manifest).await
    {
        line.send(&Up::Failed(error.to_string()));
    }
    line.close().await;
    Ok(())
}

async fn take_part(
    line: &mut ControlClient<Down>,
    join_token: &JoinToken,
    node: &str,
    manifest: Manifest,
) -> io::Result<()> {
    let (settings, name, served) =
        (join_token.settings.clone(), node.to_owned(), Arc::<ServedFiles>::default());
    let server = Server::start(line.address(), join_token, served.clone())?;
    let receiver = Arc::new(Receiver::new(join_token, Some(served.clone())));
    let prepare = move || {
        let destination = Destination::prepare(&manifest, &name)?;
        let cache = (settings.cache_size.0 > 0).then(|| Cache::open(&settings, &name)).transpose();
        let complaint = cache.as_ref().err().map(|error| format!("it has no cache: {error}"));
        let disk = Disk { manifest, destination, cache: cache.ok().flatten(), served };
        io::Result::Ok((disk.take_stock(), complaint, Arc::new(disk)))
    };
    let (mut cached, complaint, disk) = blocking(prepare).await?;
    complaint.into_iter().for_each(|complaint| line.send(&Up::Warning(complaint)));
    line.send(&Up::Ready { address: server.address, cached: cached.clone() });
    let Down::Begin { refused } = line.receive().await? else { return Ok(()) };
    cached.retain(|(file, _)| refused.binary_search(file).is_err());

    let (shared, stock) = (disk.clone(), cached.clone());
    let needs = blocking(move || shared.find_room(&stock)).await;
    let direct = || needs.iter().zip(&disk.manifest.files).filter(|pair| *pair.0 == Need::Direct);
    if let (Some(_), count @ 1..) = (&disk.cache, direct().count()) {
        let (count, size) =
            (counted(count as u64, "file"), Size(direct().map(|pair| pair.1.size).sum()));
        line.send(&Up::Warning(format!("its cache has no room for {count} ({size})")));
    }
    let (missing, shared) = (needs.len() - cached.len(), disk.clone());
    let (temps, fetches, placements) = Default::default();
    let agent = Agent { line, disk, receiver, needs, missing, temps, fetches, placements };
    agent.placements.push(blocking(move || Done::Placed(shared.place_cached(&cached))).boxed());
    agent.run().await
}

impl Disk {
    /// Gives the files that the cache has already. It also offers all files to its peers, which may
    /// be told to ask before this node is.
    fn take_stock(&self) -> Vec<(usize, Digest)> {
        let (mut cached, shared) =
            (Vec::new(), self.cache.as_ref().map(Cache::shared_files).unwrap_or_default());
        for (index, file) in self.manifest.files.iter().enumerate() {
            let found = self.cache.as_ref().and_then(|cache| {
                let by_key = |key: &String| shared.digest_of(key).or_else(|| cache.digest_of(key));
                let digest = file.digest.or_else(|| by_key(file.key.as_ref()?))?;
                Some((
                    digest,
                    cache
                        .pin(digest, file.size)
                        .or_else(|| cache.adopt(&shared, digest, file.size))?,
                ))
            });
            match found {
                Some((digest, path)) => {
                    self.served.offer(&index.to_string(), path, file.size, file.size);
                    cached.push((index, digest));
                }
                None => self.served.expect(&index.to_string(), file.size),
            }
        }
        cached
    }

    fn find_room(&self, cached: &[(usize, Digest)]) -> Vec<Need> {
        let mut needs = vec![Need::Direct; self.manifest.files.len()];
        cached.iter().for_each(|(file, _)| needs[*file] = Need::Nothing);
        let wanted: Vec<_> = (0..needs.len()).filter(|file| needs[*file] == Need::Direct).collect();
        let sizes: Vec<_> = wanted.iter().map(|file| self.manifest.files[*file].size).collect();
        let room = self.cache.iter().flat_map(|cache| cache.reserve(&sizes));
        let can_share =
            |cache: &Cache| !self.manifest.may_link && cache.can_share(self.destination.folder());
        let need =
            if self.cache.as_ref().is_some_and(can_share) { Need::Shared } else { Need::ViaCache };
        wanted.iter().zip(room).filter(|pair| pair.1).for_each(|(file, _)| needs[*file] = need);
        needs
    }

    fn place_cached(&self, cached: &[(usize, Digest)]) -> io::Result<()> {
        let Some(cache) = &self.cache else { return Ok(()) };
        let place = |(file, digest): &(usize, Digest)| {
            self.destination.copy(&cache.pin_path(*digest), &self.manifest.files[*file])
        };
        cached.iter().try_for_each(place)
    }

    fn temp(&self, index: usize, need: Need) -> TempFile {
        let file = &self.manifest.files[index];
        let path = match &self.cache {
            Some(cache) if need == Need::ViaCache => cache.temp(),
            // What is in the lease goes with it, however this process ends.
            Some(cache)
                if need == Need::Shared
                    && file.size >= LARGE
                    && self.destination.takes_from(cache, file) =>
            {
                cache.temp()
            }
            cache => {
                let path = self.destination.temp(file);
                cache
                    .iter()
                    .filter(|_| file.size >= LARGE)
                    .for_each(|cache| cache.answer_for(&path));
                path
            }
        };
        self.served.expect(&index.to_string(), file.size);
        let mut temp = TempFile::new(index.to_string(), path, file.size);
        temp.finish = (need != Need::ViaCache).then(|| (self.destination.mode(file), file.mtime));
        temp
    }

    /// Gives each verified file its name, if it is still wanted.
    fn publish(&self, temps: Vec<TempFile>, needs: Vec<Need>) -> io::Result<()> {
        let mut shared = 0;
        for (mut temp, need) in temps.into_iter().zip(needs).filter(|pair| pair.1 != Need::Nothing)
        {
            let file = &self.manifest.files[index(&temp)];
            match (&self.cache, temp.digest, need) {
                (Some(cache), Some(digest), Need::ViaCache) => {
                    let publish =
                        || cache.publish(&temp.path, digest, file.size, file.key.as_deref());
                    let replica: PathBuf = self.served.relocate(&temp.name, publish)?;
                    self.destination.copy(&replica, file)?;
                    continue;
                }
                (Some(cache), Some(digest), Need::Shared)
                    if cache.share(&temp.path, digest, file.key.as_deref()) =>
                {
                    shared += file.size;
                }
                _ => {}
            }
            self.served.relocate(&temp.name, || self.destination.publish(&temp.path, file))?;
            temp.is_gone = true;
        }
        self.cache.iter().for_each(|cache| cache.spend(shared));
        Ok(())
    }
}

fn index(temp: &TempFile) -> usize {
    temp.name.parse().expect("an agent names a draft by its number")
}

impl Agent<'_> {
    async fn run(mut self) -> io::Result<()> {
        let mut is_finished = false;
        loop {
            if !is_finished && self.missing == 0 && self.placements.is_empty() {
                self.line.send(&Up::Finished);
                is_finished = true;
            }
            tokio::select! {
                message = self.line.receive() => match message? {
                    Down::Fetch { group, from } => self.fetch(group, from),
                    Down::Verdict { group, is_right } => self.settle(group, is_right),
                    Down::Skip(file) => {
                        self.disk.served.remove(&file.to_string());
                        self.satisfy(file);
                    }
                    _ => return Ok(()),
                },
                Some(done) = self.fetches.next() => self.conclude(done)?,
                Some(done) = self.placements.next() => self.conclude(done)?,
            }
        }
    }

    /// Gives what the file needed.
    fn satisfy(&mut self, file: usize) -> Need {
        let need = std::mem::replace(&mut self.needs[file], Need::Nothing);
        self.missing -= usize::from(need != Need::Nothing);
        need
    }

    fn fetch(&mut self, group: usize, from: SocketAddr) {
        let is_wanted = |file: &usize| self.needs[*file] != Need::Nothing;
        let mut temps = self.temps.remove(&group).unwrap_or_else(|| {
            let files = self.disk.manifest.groups[group].files.iter().copied().filter(is_wanted);
            files.map(|file| self.disk.temp(file, self.needs[file])).collect()
        });
        temps.retain(|temp| is_wanted(&index(temp)));
        let receiver = self.receiver.clone();
        self.fetches.push(Box::pin(async move {
            let (bytes, result) = receiver.fill(&mut temps, from).await;
            Done::Fetched { group, temps, bytes, result }
        }));
    }

    fn conclude(&mut self, done: Done) -> io::Result<()> {
        let (group, temps, bytes, result) = match done {
            Done::Fetched { group, temps, bytes, result } => (group, temps, bytes, result),
            Done::Placed(result) => return result,
        };
        let digests = temps.iter().filter_map(|temp| Some((index(temp), temp.digest?)));
        self.line.send(&match result {
            Ok(()) => Up::Received { group, bytes, digests: digests.collect() },
            Err(Trouble::Peer(reason)) => Up::Stumbled { group, bytes, reason },
            Err(Trouble::Disk(error)) => return Err(error),
        });
        self.temps.insert(group, temps);
        Ok(())
    }

    fn settle(&mut self, group: usize, is_right: bool) {
        let temps = self.temps.remove(&group).unwrap_or_default();
        if !is_right {
            return temps.iter().for_each(|temp| self.disk.served.expect(&temp.name, temp.size));
        }
        let needs: Vec<_> = temps.iter().map(|temp| self.satisfy(index(temp))).collect();
        let disk = self.disk.clone();
        self.placements.push(blocking(move || Done::Placed(disk.publish(temps, needs))).boxed());
    }
}
