//! Refuses a copy that would write into what it reads.

use std::path::{Path, PathBuf};

use restage_base::blocking;
use restage_lfs_ext::FileKind;

use super::evidence::local_view;
use crate::engine::walk::Item;
use crate::error::{Class, Error, Result};
use crate::protocol::EntryKind;
use crate::syntax::filter::Filter;
use crate::{Engine, Location};

/// How a destination lies to its source.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Overlap {
    /// They are apart as far as their names show.
    Apart,
    /// They are one place under the names of two hosts.
    Alias,
    /// The destination is the source, or lies inside it.
    Inside,
    /// The source lies at this path below the destination.
    Around(PathBuf),
}

impl Engine {
    pub(crate) async fn overlap(&self, source: &Location, destination: &Location) -> Overlap {
        let both = [source.clone(), destination.clone()];
        let [from, to] = match both.clone().map(|at| at.local_path().is_some()) {
            [false, false] if source.is_on_host_of(destination) => {
                both.map(|at| Some(at.plain_path()))
            }
            [false, false] => return Overlap::Apart,
            _ => blocking(move || both.map(|at| local_view(&at))).await,
        };
        let (Some(from), Some(to)) = (from, to) else { return Overlap::Apart };
        let overlap = match from.strip_prefix(&to) {
            _ if to.starts_with(&from) => Overlap::Inside,
            Ok(below) => Overlap::Around(below.into()),
            Err(_) => return Overlap::Apart,
        };
        let (remote, view) = match (source.local_path(), destination.local_path()) {
            (None, Some(_)) => (source, &from),
            (Some(_), None) => (destination, &to),
            _ => return overlap,
        };
        match self.is_shared(remote, view).await {
            true if from == to => Overlap::Alias,
            true => overlap,
            false => Overlap::Apart,
        }
    }

    /// Gives the real path of `location`, if it lies on this host, under whichever host's name.
    #[doc(hidden)]
    pub async fn local_place(&self, location: &Location) -> Option<PathBuf> {
        let owned = location.clone();
        let view = blocking(move || local_view(&owned)).await?;
        (location.local_path().is_some() || self.is_shared(location, &view).await).then_some(view)
    }

    /// Whether `remote` is what this host has at `view`. It is asked in the nearest folder that
    /// exists. If that cannot be written, no copy into it can do harm either.
    async fn is_shared(&self, remote: &Location, view: &Path) -> bool {
        let owned = view.to_owned();
        let nearest =
            move || owned.ancestors().position(|path| FileKind::of(path) == Some(FileKind::Folder));
        let height = blocking(nearest).await.unwrap_or(0);
        let there = (0..height).try_fold(remote.clone(), |at, _| at.parent());
        match view.ancestors().nth(height).zip(there) {
            Some((here, there)) => self.is_same_folder(here, &there).await.unwrap_or(false),
            None => false,
        }
    }

    /// Fails if a folder's copy at `destination`, which lies to it as `overlap` says, would write
    /// into what it reads.
    pub(crate) async fn refuse_folder_overlap(
        &self,
        folder: &Item,
        destination: &Location,
        overlap: Overlap,
        filter: &Filter,
    ) -> Result<()> {
        let source = &folder.sources[0];
        let below = match overlap {
            Overlap::Inside => return Err(inside(source, destination)),
            Overlap::Around(below) if folder.entry.kind == EntryKind::Folder => below,
            _ => return Ok(()),
        };
        let path = folder.path.join(&below);
        if path.ancestors().any(|path| filter.excludes(path, true)) {
            return Ok(());
        }
        // `run/out/ -> run/` is harmless, unless `run/out/` has an `out` of its own.
        match self.host(source)?.stat(&source.join(&below)).await {
            Ok(_) => Err(lands_on_source(&source.join(&below), source)),
            Err(error) if error.class() == Class::Missing => Ok(()),
            Err(error) => Err(error),
        }
    }
}

/// A copy into itself would never end, and one onto itself would change the original.
pub(crate) fn inside(source: &Location, destination: &Location) -> Error {
    let reason = format!("the destination {destination} is the source, or lies inside it");
    Error::new(Class::Unusable, source, reason)
}

pub(crate) fn lands_on_source(part: &Location, source: &Location) -> Error {
    let reason = format!(
        "its copy would land on {source}, which has yet to be read; choose another destination"
    );
    Error::new(Class::Unusable, part, reason)
}
