//! What is to be on every node, and the groups in which it travels.

use std::collections::BTreeMap;
use std::path::PathBuf;

use restage_base::{Error, OsText, os_text, printable};
use restage_lfs_ext::{Digest, Mtime};
use restage_transfer::{Listed, Source};
use serde::{Deserialize, Serialize};

use crate::net::server::MOST_NAMES;

/// A group of small files is kept to this size, so that its way from holder to holder is short.
const BUNDLE: std::ops::RangeInclusive<u64> = 256 << 10..=4 << 20;

#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Manifest {
    #[serde(with = "os_text")]
    pub destination: PathBuf,
    /// The one file becomes the destination, unless that is a folder.
    pub may_rename: bool,
    pub may_link: bool,
    /// Each folder comes with its mode. An empty path is the destination's.
    pub folders: Vec<(OsText, Option<u32>)>,
    pub files: Vec<File>,
    /// Each link comes with its target.
    pub links: Vec<(OsText, OsText)>,
    #[serde(rename = "parcels")]
    pub groups: Vec<FileGroup>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct File {
    #[serde(with = "os_text")]
    pub path: PathBuf,
    pub size: u64,
    pub mode: Option<u32>,
    pub mtime: Option<Mtime>,
    /// Names this version of its source, if the source is sure to tell versions apart.
    pub key: Option<String>,
    /// It is there if it is known without reading the file.
    pub digest: Option<Digest>,
}

/// A group is one file that is pushed, or several that are pulled in one request.
#[derive(Debug, Serialize, Deserialize)]
pub(super) struct FileGroup {
    pub files: Vec<usize>,
    pub is_pushed: bool,
}

/// Adds one source's entry. Folders of one name merge, and nothing else may meet.
pub(super) fn merge(
    all: &mut BTreeMap<PathBuf, Listed>,
    path: PathBuf,
    entry: Listed,
) -> Result<(), Error> {
    let is_folder = matches!(entry, Listed::Folder(_));
    match all.insert(path.clone(), entry) {
        None => Ok(()),
        Some(Listed::Folder(_)) if is_folder => Ok(()),
        Some(_) => Err(Error::Usage(format!("two sources would be put at {}", printable(path)))),
    }
}

pub(super) fn key(source: &Source) -> Option<String> {
    // Where times are whole seconds, a second change within this one would not show.
    let is_recent = |mtime: Mtime| {
        std::time::SystemTime::from(mtime).elapsed().is_ok_and(|age| age.as_secs() < 2)
    };
    if source.mtime().is_some_and(|mtime| mtime.1 == 0 && is_recent(mtime)) {
        return None;
    }
    let version = serde_json::json!([source.location().uri(), source.identity()?, source.size()]);
    Some(blake3::hash(version.to_string().as_bytes()).to_hex()[..40].into())
}

/// The largest are first, as they take longest to come to the last node.
pub(super) fn pack(sizes: &[u64], pull_threshold: u64) -> Vec<FileGroup> {
    let is_pushed = |size: u64| size > pull_threshold;
    let pulled: u64 = sizes.iter().filter(|size| !is_pushed(**size)).sum();
    let target = (pulled / 64).clamp(*BUNDLE.start(), *BUNDLE.end());
    let mut order: Vec<_> = (0..sizes.len()).collect();
    order.sort_by_key(|file| std::cmp::Reverse(sizes[*file]));
    let (mut groups, mut filled) = (Vec::<FileGroup>::new(), 0);
    for file in order {
        filled += sizes[file];
        match groups.last_mut() {
            Some(last) if !last.is_pushed && last.files.len() < MOST_NAMES && filled <= target => {
                last.files.push(file);
            }
            _ => {
                groups.push(FileGroup { files: vec![file], is_pushed: is_pushed(sizes[file]) });
                filled = sizes[file];
            }
        }
    }
    groups
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_files_go_alone_and_small_ones_by_the_hundred() {
        let sizes = [vec![10; 300], vec![1 << 20, 5 << 20]].concat();
        let groups: Vec<_> =
            pack(&sizes, 1 << 20).iter().map(|p| (p.is_pushed, p.files.len())).collect();
        assert_eq!(groups, [(true, 1), (false, 1), (false, 256), (false, 44)]);
    }
}
