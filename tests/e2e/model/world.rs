//! The files of one history, and the ways in which a user may spell their paths.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use fastrand::Rng;

/// `p` is a project, `w` a work folder and `r` a place for results.
pub(super) const TOPS: [&str; 3] = ["p", "w", "r"];
pub(super) const NAMES: [&str; 5] = ["a", "b", "sub/a", "sub/b", "sub/sub/a"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Node {
    File(String),
    /// With the path in the world that it leads to.
    Link(PathBuf),
}

/// By path in the world.
pub(super) type Snapshot = BTreeMap<PathBuf, Node>;

/// A transfer, by the real paths of its two ends.
#[derive(Clone, Debug)]
pub(super) struct Transfer {
    pub from: PathBuf,
    pub to: PathBuf,
    pub is_folder: bool,
}

pub(super) struct World {
    pub root: PathBuf,
    pub rng: Rng,
    writes: u32,
}

impl World {
    pub(super) fn new(root: PathBuf, seed: u64) -> Self {
        let mut world = Self { root, rng: Rng::with_seed(seed), writes: 0 };
        for top in TOPS {
            fs::create_dir_all(world.root.join(top)).unwrap();
            std::os::unix::fs::symlink(top, world.root.join(format!("link-{top}"))).unwrap();
            for name in NAMES {
                if world.rng.u8(..10) < if top == "p" { 8 } else { 2 } {
                    world.write(&Path::new(top).join(name), true);
                }
            }
        }
        world
    }

    /// A clean-up removes an empty folder of results, to which a link would then lead in vain.
    pub(super) fn restore_tops(&self) {
        TOPS.iter().for_each(|top| fs::create_dir_all(self.root.join(top)).unwrap());
    }

    pub(super) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// Gives `path` content that no file has had. All content has one size, and files that
    /// `may_look_old` often get one time, so that neither tells them apart.
    pub(super) fn write(&mut self, path: &Path, may_look_old: bool) -> String {
        self.writes += 1;
        let (place, content) = (self.root.join(path), format!("content {:04}", self.writes));
        fs::create_dir_all(place.parent().unwrap()).unwrap();
        if place.is_symlink() || (place.exists() && self.rng.bool()) {
            fs::remove_file(&place).unwrap();
        }
        fs::write(&place, &content).unwrap();
        if may_look_old && self.rng.bool() {
            let time = UNIX_EPOCH + Duration::new(1_600_000_000, self.pick(&[0, 0, 500_000_000]));
            File::open(&place).unwrap().set_modified(time).unwrap();
        }
        content
    }

    pub(super) fn link(&self, path: &Path, target: &Path) {
        self.remove(path);
        fs::create_dir_all(self.root.join(path).parent().unwrap()).unwrap();
        std::os::unix::fs::symlink(self.root.join(target), self.root.join(path)).unwrap();
    }

    pub(super) fn remove(&self, path: &Path) {
        if self.root.join(path).symlink_metadata().is_ok() {
            fs::remove_file(self.root.join(path)).unwrap();
        }
    }

    /// A file or a folder below one of `from`, and the same kind of thing below one of `to`.
    pub(super) fn transfer(&mut self, from: &[&str], to: &[&str]) -> Transfer {
        let is_folder = self.rng.u8(..4) > 0;
        let below = if is_folder { &["", "", "", "sub"][..] } else { &NAMES };
        let (first, is_renamed) = (self.pick(below), self.rng.u8(..4) == 0);
        let second = if is_renamed { self.pick(below) } else { first };
        let path = |top: &str, rest| Path::new(top).join(rest).components().collect();
        Transfer { from: path(self.pick(from), first), to: path(self.pick(to), second), is_folder }
    }

    /// `SOURCE` and `DEST`, each by its own name, through a link, or as a path on an SSH host.
    /// Input must land on this host to be one.
    pub(super) fn spell(&mut self, transfer: &Transfer, is_input: bool) -> [String; 2] {
        let remote = self.pick(&[None, None, Some(usize::from(!is_input))]);
        let mut spell = |side: usize, path: &Path| {
            let link = self.pick(&["", "", "link-"]);
            let host = if remote == Some(side) { "direct:" } else { "" };
            let slash = if transfer.is_folder { "/" } else { "" };
            format!("{host}{}/{link}{}{slash}", self.root.display(), path.display())
        };
        [spell(0, &transfer.from), spell(1, &transfer.to)]
    }

    pub(super) fn snapshot(&self) -> Snapshot {
        let (mut found, mut open) = (Snapshot::new(), Vec::from(TOPS.map(PathBuf::from)));
        while let Some(path) = open.pop() {
            let place = self.root.join(&path);
            if let Ok(target) = fs::read_link(&place) {
                found.insert(path, Node::Link(target.strip_prefix(&self.root).unwrap().into()));
            } else if let Ok(entries) = fs::read_dir(&place) {
                assert!(!path.to_string_lossy().contains(".restage"), "{path:?} was left behind");
                open.extend(entries.map(|entry| path.join(entry.unwrap().file_name())));
            } else if let Ok(content) = fs::read_to_string(&place) {
                assert!(!path.to_string_lossy().contains(".restage"), "{path:?} was left behind");
                found.insert(path, Node::File(content));
            }
        }
        found
    }
}

/// The file that `path` leads to, and its content.
pub(super) fn follow<'a>(snapshot: &'a Snapshot, path: &Path) -> Option<(&'a Path, &'a String)> {
    let mut entry = snapshot.get_key_value(path)?;
    for _ in 0..snapshot.len() {
        match entry {
            (path, Node::File(content)) => return Some((path, content)),
            (_, Node::Link(target)) => entry = snapshot.get_key_value(target)?,
        }
    }
    None
}

impl Transfer {
    /// Each file or link that it is to copy: from where, to where, and what.
    pub(super) fn copies(&self, snapshot: &Snapshot) -> Vec<(PathBuf, PathBuf, Node)> {
        if !self.is_folder {
            let copy = |(_, content): (_, &String)| {
                (self.from.clone(), self.to.clone(), Node::File(content.clone()))
            };
            return follow(snapshot, &self.from).map(copy).into_iter().collect();
        }
        let copy = |(path, node): (&PathBuf, &Node)| {
            Some((path.clone(), self.to.join(path.strip_prefix(&self.from).ok()?), node.clone()))
        };
        snapshot.iter().filter_map(copy).collect()
    }
}
