//! `placement.json`: the OSTs on which a run's input lies. When one is lost, this tells the daemon which
//! runs to look at, without a request to the MDS for any other.
//!
//! The stage-in writes it. A repair removes it, and the daemon's next look at all of the input writes it
//! again. A file that somebody migrates is found by the daemon's sweep.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use restage_base::IgnoreError;
use restage_lfs_ext::lustre::{Mount, Osts};
use restage_lfs_ext::stored::{self, Durability, Format};
use serde::{Deserialize, Serialize};

use super::Run;

/// Where a run's input lies.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    /// The run has this many files, folders and links.
    pub inputs: u64,
    /// The OSTs are listed by the name of their file system.
    pub osts: BTreeMap<String, Osts>,
}

impl Format for Placement {
    const VERSION: u32 = 1;
    const LARGEST: u64 = 1 << 20;
}

impl Placement {
    /// Adds the OSTs of the regular file at `path`, if it is there and on Lustre.
    pub fn add_file(&mut self, path: &Path) -> io::Result<()> {
        let mount = match Mount::of(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            mount => mount?,
        };
        if let Some(mount) = mount
            && let Some(layout) = Mount::layout(path)?
        {
            let osts = layout.map_err(io::Error::other)?.osts();
            self.osts.entry(mount.name().into()).or_default().extend(osts);
        }
        Ok(())
    }

    /// Adds the OSTs of `other`.
    pub fn include(&mut self, other: Self) {
        for (name, osts) in other.osts {
            self.osts.entry(name).or_default().extend(osts);
        }
    }
}

impl Run {
    /// Tells where its input lies. Without an answer, that may be on any OST.
    #[doc(hidden)]
    pub fn placement(&self) -> Option<Placement> {
        stored::read(&self.folder.join("placement.json")).ok()?
    }

    /// Records where its input lies, or that this is not known.
    #[doc(hidden)]
    pub fn set_placement(&self, placement: Option<&Placement>) {
        let path = self.folder.join("placement.json");
        if placement.is_none_or(|known| stored::write(&path, known, Durability::Cached).is_err()) {
            fs::remove_file(path).ignore_error();
        }
    }
}

#[cfg(test)]
mod tests {
    use restage_lfs_ext::lustre::OstIndex;

    use super::*;

    #[test]
    fn a_placement_of_version_1_opens() {
        let placement: Placement =
            stored::decode(include_bytes!("../../../tests/frozen/4/placement.json")).unwrap();
        assert_eq!(
            (placement.inputs, &placement.osts["scratch"]),
            (3, &[0, 2, 10].map(OstIndex).into())
        );
    }
}
