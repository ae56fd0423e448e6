//! Files that were unpacked from an archive. It is read once for all of them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use restage_base::{IgnoreError, blocking};
use restage_lfs_ext::StagedMetadata;
use restage_transfer::internal::Recovered;
use restage_transfer::{Engine, Location};
use tokio::sync::OnceCell;

use super::inspect::Damage;

/// A damaged file that came out of an archive.
pub(super) struct Member {
    /// These are the archive and its mirrors.
    sources: Vec<Location>,
    path: PathBuf,
    arrival: StagedMetadata,
}

impl Member {
    /// Gives `None` unless the repair of `damage` needs an archive.
    pub(super) fn of(damage: &Damage) -> Option<Self> {
        let members =
            damage.sources.iter().filter_map(|uri| uri.parse::<Location>().ok()?.as_member());
        let (sources, paths): (Vec<_>, Vec<_>) = members.unzip();
        let path = paths.into_iter().next().filter(|_| !damage.ranges.is_empty())?;
        Some(Self { sources, path, arrival: damage.arrival.clone() })
    }
}

#[derive(Default)]
struct Archive {
    wanted: Vec<(PathBuf, StagedMetadata)>,
    /// The copies are kept in this folder, which is that of one of the damaged files.
    folder: PathBuf,
    recovered: OnceCell<Result<Recovered, String>>,
    is_counted: AtomicBool,
}

/// The archives that one check may have to read, by their sources.
#[derive(Default)]
pub(super) struct Archives(HashMap<Vec<Location>, Archive>);

impl Archives {
    /// Notes that the file at `path` is to be repaired from `member`.
    pub(super) fn add(&mut self, path: &Path, member: Member) {
        let folder = path.parent().unwrap_or(path).into();
        let archive = self
            .0
            .entry(member.sources)
            .or_insert_with(|| Archive { folder, ..Archive::default() });
        archive.wanted.push((member.path, member.arrival));
    }

    /// Gives the most bytes that reading them all would fetch, as far as their servers tell.
    pub(super) async fn size(&self, engine: &Engine) -> u64 {
        let sizes =
            futures::future::join_all(self.0.keys().map(|sources| engine.size_of(&sources[0])))
                .await;
        sizes.into_iter().flatten().sum()
    }

    /// Gives a copy of `member` on this host. The first caller for an archive also gets the number of bytes
    /// that were read of it.
    pub(super) async fn copy_of(
        &self,
        member: &Member,
        engine: &Engine,
    ) -> Result<(Location, u64), String> {
        let name = &member.sources[0];
        let archive = self.0.get(&member.sources);
        let archive =
            archive.ok_or("it was damaged during the check, and the next one repairs it")?;
        let read = async || {
            let folder = archive.folder.clone();
            blocking(move || std::fs::create_dir_all(folder)).await.ignore_error();
            engine
                .recover(&member.sources, &archive.wanted, &archive.folder)
                .await
                .map_err(|error| error.to_string())
        };
        let recovered = archive.recovered.get_or_init(read).await.as_ref()?;
        let copy = recovered.copy_of(member.arrival.digest);
        let copy = copy
            .ok_or_else(|| format!("{name}: the source has changed since the file was staged"))?;
        Ok((copy, if archive.is_counted.swap(true, Relaxed) { 0 } else { recovered.bytes }))
    }
}
