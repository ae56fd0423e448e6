//! `restage bcast`: the same files on every node of a job.

mod agent;
mod coordinator;
pub(crate) mod failures;
mod gateway;

mod manifest;
mod message;
mod place;
mod plan;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use restage_base::{Error, OsText, printable};
use restage_lfs_ext::{Digest, FileStat};
use restage_planner::UserRuns;
use restage_transfer::{Engine, Listed, Listing, Purpose, Source, Transfer};
use serde::Serialize;

pub use self::agent::agent;
use self::coordinator::Coordinator;
use self::gateway::Gateway;
use self::manifest::Manifest;
use crate::cache::Cache;
use crate::launch::Allocation;
use crate::{ControlServer, Settings};

/// Puts files on every node of the job in which this process runs.
pub struct Broadcast<'a> {
    /// These lead to the scheduler and the state folder.
    pub site: &'a UserRuns,
    /// This reads the origin.
    pub engine: &'a Engine,
    /// The nodes' caches and connections have these settings.
    pub settings: &'a Settings,
    /// Their destinations mean nothing.
    pub sources: &'a [Transfer],
    /// Absolute. `%n` is the node's name, and a final slash makes it a folder.
    pub destination: &'a Path,
    /// Files may be read-only hard links to the cache's replicas.
    pub may_link: bool,
    /// It gets each warning.
    pub warn: &'a dyn Fn(&str),
}

/// What a broadcast has done.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Each node was to get this many files.
    pub files: u64,
    /// They have this many bytes.
    pub bytes: u64,
    /// What was read from the origin.
    pub origin_bytes: u64,
    /// Each of these tells of a file that the origin did not deliver.
    pub errors: Vec<String>,
    /// Each node has a report of its own.
    pub nodes: Vec<NodeReport>,
}

/// What a broadcast has done on one node.
#[derive(Debug, Default, Serialize)]
#[non_exhaustive]
pub struct NodeReport {
    /// This is the node's name.
    pub name: String,
    /// Why it does not have everything.
    pub error: Option<String>,
    /// Why its peers stopped asking it.
    pub dropped: Option<String>,
    /// So many bytes came over the network.
    pub received_bytes: u64,
    /// So many were in its cache already.
    pub cached_bytes: u64,
}

fn failed(error: impl ToString) -> Error {
    Error::Failed(error.to_string())
}

impl Broadcast<'_> {
    /// A node's failure or a file's is in the report, and stops no other.
    pub async fn run(&self) -> Result<Report, Error> {
        let allocation = Allocation::find(self.site).await?;
        let (mut entries, mut spool) = (BTreeMap::new(), None);
        let mut may_rename = self.sources.len() == 1
            && !self.destination.as_os_str().as_encoded_bytes().ends_with(b"/");
        for transfer in self.sources {
            let listed = match self.list(transfer, &allocation.nodes[0], &mut spool).await? {
                Listing::File(source) => {
                    let name = transfer.source().name().or(may_rename.then(|| "file".into()));
                    let nameless = || {
                        Error::Usage(format!(
                            "{} has no name that a file could take",
                            transfer.source()
                        ))
                    };
                    vec![(name.ok_or_else(nameless)?.into(), Listed::File(source))]
                }
                Listing::Tree(listed) => {
                    may_rename = false;
                    listed
                }
            };
            for (path, entry) in listed {
                manifest::merge(&mut entries, path, entry)?;
            }
        }
        let (manifest, sources) = self.manifest(entries, may_rename);
        let gateway =
            Gateway::new(sources.into_iter().zip(manifest.files.iter().map(|file| file.digest)));
        let mut settings = self.settings.clone();
        settings.interface = settings.interface.filter(|_| allocation.is_job());
        let control = ControlServer::open(&settings, allocation.here.as_deref())?;
        Coordinator::new(control, manifest, gateway, &allocation.nodes, self.warn)?
            .run(allocation)
            .await
    }

    /// What does not tell its size beforehand, such as a tape archive, is first copied to this node.
    async fn list(
        &self,
        transfer: &Transfer,
        node: &str,
        spool: &mut Option<Cache>,
    ) -> Result<Listing, Error> {
        // The nodes have nothing else that a link could lead to.
        let transfer = &transfer.clone().following_outer_links();
        let listing = self.engine.list(transfer).await.map_err(failed)?;
        let is_unsized =
            |entry: &Listed| matches!(entry, Listed::File(file) if file.size().is_none());
        let is_tree = match &listing {
            Listing::File(file) if file.size().is_none() => false,
            Listing::Tree(entries) if entries.iter().any(|(_, entry)| is_unsized(entry)) => true,
            _ => return Ok(listing),
        };
        let cache = match spool {
            Some(cache) => cache,
            None => spool.insert(Cache::open(self.settings, node)?),
        };
        let copy = cache.temp().join(if is_tree { "" } else { "file" });
        let summary = self
            .engine
            .copy(&transfer.clone().with_destination(&copy), Purpose::Output, &|_| {})
            .await;
        summary.failures.first().map_or(Ok(()), |error| Err(failed(error)))?;
        self.engine.list(&Transfer::local(&copy, "/".as_ref())).await.map_err(failed)
    }

    fn manifest(
        &self,
        entries: BTreeMap<PathBuf, Listed>,
        may_rename: bool,
    ) -> (Manifest, Vec<Source>) {
        let (destination, may_link) = (self.destination.into(), self.may_link);
        let mut manifest = Manifest { destination, may_rename, may_link, ..Manifest::default() };
        let mut sources = Vec::new();
        for (path, entry) in entries {
            match entry {
                Listed::Folder(mode) => manifest.folders.push((OsText(path.into()), mode)),
                Listed::Link(target) => manifest.links.push((OsText(path.into()), OsText(target))),
                Listed::Special => {
                    (self.warn)(&format!(
                        "{} is left out, as it is a device, socket or pipe",
                        printable(path)
                    ));
                }
                Listed::File(source) => {
                    manifest.files.push(manifest::File {
                        path,
                        size: source.size().unwrap_or(0),
                        mode: source.mode(),
                        mtime: source.mtime(),
                        key: manifest::key(&source),
                        digest: self.staged_digest(&source),
                    });
                    sources.push(source);
                }
            }
        }
        let sizes: Vec<_> = manifest.files.iter().map(|file| file.size).collect();
        manifest.groups = manifest::pack(&sizes, self.settings.pull_threshold.0);
        (manifest, sources)
    }

    /// Gives the digest of a staged input. Each job stages its input to a new place, and the digest
    /// still finds it in the nodes' caches.
    fn staged_digest(&self, source: &Source) -> Option<Digest> {
        let path = source.location().local_path()?;
        let arrival = self.engine.hints().read(&path).ok()??.arrival?;
        arrival.identifies(&FileStat::of(&path).ok()?).then_some(arrival.digest)
    }
}
