//! Creates a file with the stripes that it should have, and none on a lost OST.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use restage_base::{ByteRange, IgnoreError, lock, printable};
use rustix::fs::{CWD, FileType, Mode};
use serde::{Deserialize, Serialize};

use super::mount::Mount;
use super::probe::Health;
use crate::fs::lock::unique_sibling;
use crate::layout::placement::MOST_STRIPES;
use crate::layout::{LAYOUT, Layout, Osts, Store};

/// A stage-in creates thousands of files a second, and a file system may have as many OSTs.
pub(crate) const HEALTH_AGE: Duration = Duration::from_secs(2);
/// The MDS asks its OSTs for their state this often.
const SURVEY_AGE: Duration = Duration::from_secs(5);
/// With this pool the MDS takes all OSTs, whatever pool the folder has. Newer releases know the word,
/// and older ones do the same for any pool that does not exist.
const NO_POOL: &str = "ignore";

/// What is not given comes from the folder's layout.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Striping {
    /// `u16::MAX` for all OSTs.
    pub count: Option<u16>,
    /// So many bytes in a row go to one OST.
    pub size: Option<u32>,
}

/// What a new file's layout is to be like.
#[derive(Clone, Copy, Debug)]
pub enum Shape<'a> {
    /// It gets this striping, and its folder's for what that leaves open.
    Asked(Striping),
    /// The new file gets the shape of the one that it is to replace.
    Like(&'a Layout),
}

impl Default for Shape<'_> {
    fn default() -> Self {
        Self::Asked(Striping::default())
    }
}

/// For each pool, these OSTs took new objects when the MDS was last asked.
#[derive(Debug, Default)]
pub(crate) struct Surveys(Mutex<BTreeMap<String, (Instant, Osts)>>);

/// Opens the new file for reading and writing. `size` is the most that will be written. Off Lustre
/// the shape means nothing.
pub fn create(path: &Path, mode: u32, shape: Shape<'_>, size: u64) -> io::Result<File> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let Some(mount) = Mount::of(folder)? else { return create_plainly(path, mode) };
    let health =
        mount.probe(if matches!(shape, Shape::Like(_)) { Duration::ZERO } else { HEALTH_AGE })?;
    if health.healthy.is_empty() {
        return Err(io::Error::other(format!("all OSTs of {} are lost", mount.name())));
    }
    let new = NewFile { path, mode, size, mount, health };
    let striping = match shape {
        Shape::Like(layout) => return new.on_listed_osts(layout),
        Shape::Asked(striping) => striping,
    };
    // The MDS knows best which OSTs have room, so it chooses first.
    let created = match striping == Striping::default() {
        true => create_plainly(path, mode),
        false => new.with_layout(&default_layout(folder, striping)),
    };
    let chosen = match created {
        Ok(file) if new.health.lost.is_empty() && new.health.retired.is_empty() => return Ok(file),
        Ok(file) => match layout_of(path) {
            Some(layout) if new.is_safe(&layout) => return Ok(file),
            layout => layout,
        },
        Err(error) if is_about_the_name(&error) => return Err(error),
        // The folder's layout may name an OST that takes no new objects.
        Err(_) => None,
    };
    fs::remove_file(path).ignore_error();
    new.on_listed_osts(&chosen.unwrap_or_else(|| default_layout(folder, striping)))
}

struct NewFile<'a> {
    path: &'a Path,
    mode: u32,
    size: u64,
    mount: Arc<Mount>,
    health: Health,
}

impl NewFile<'_> {
    /// Whether no write to a file with this layout can reach an OST that is lost now.
    fn is_safe(&self, layout: &Layout) -> bool {
        layout.osts().is_subset(&self.health.healthy)
            && (self.health.lost.is_empty() || !layout.grows_in(ByteRange::between(0, self.size)))
    }

    /// Creates it in the shape of `wanted`, and names each OST.
    fn on_listed_osts(&self, wanted: &Layout) -> io::Result<File> {
        let turn = RandomState::new().hash_one(self.path) as usize;
        let attempt = |age| {
            let request = wanted.placed_by(|pool| self.usable(pool, age), self.size, turn)?;
            let file = self.with_layout(&request)?;
            // On a file that has a layout, the request succeeds and does nothing.
            if layout_of(self.path).is_some_and(|got| got.osts().is_subset(&self.health.healthy)) {
                return Ok(file);
            }
            fs::remove_file(self.path)?;
            Err(io::Error::other("it has chosen another layout"))
        };
        attempt(SURVEY_AGE).or_else(|_| attempt(Duration::ZERO)).map_err(|error| {
            if is_about_the_name(&error) {
                return error;
            }
            io::Error::new(error.kind(), format!("Lustre does not put it on healthy OSTs: {error}"))
        })
    }

    /// Gives the healthy OSTs of `pool` that take new objects. A client cannot see which are full,
    /// read-only or being emptied, but the MDS leaves them out of an empty file that asks for all.
    fn usable(&self, pool: Option<&str>, age: Duration) -> io::Result<Osts> {
        let name = pool.unwrap_or(NO_POOL);
        let mut surveys = lock(&self.mount.surveys.0);
        if surveys.get(name).is_none_or(|(when, _)| when.elapsed() > age) {
            let Health { healthy, lost, retired } = &self.health;
            let count = (healthy.len() + lost.len() + retired.len()).min(MOST_STRIPES);
            let path = unique_sibling(self.path);
            make_with_layout(&path, 0o600, &Layout::plain(count as u16, 0, Some(name.into())))?;
            let osts = layout_of(&path).map(|layout| layout.osts()).unwrap_or_default();
            fs::remove_file(path).ignore_error();
            surveys.insert(name.into(), (Instant::now(), osts));
        }
        let usable = &surveys[name].1 & &self.health.healthy;
        if usable.is_empty() {
            let of_pool = pool.map(|pool| format!(" of the pool {}", printable(pool)));
            let reason = format!("no OST{} takes new files", of_pool.unwrap_or_default());
            return Err(io::Error::new(ErrorKind::StorageFull, reason));
        }
        Ok(usable)
    }

    fn with_layout(&self, request: &Layout) -> io::Result<File> {
        make_with_layout(self.path, self.mode, request)?;
        let no_link = rustix::fs::OFlags::NOFOLLOW.bits() as i32;
        OpenOptions::new().read(true).write(true).custom_flags(no_link).open(self.path)
    }
}

/// It is never opened for appending, as Lustre then ignores the layout.
#[allow(clippy::disallowed_methods)]
fn create_plainly(path: &Path, mode: u32) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).mode(mode).create_new(true).open(path)
}

fn make_with_layout(path: &Path, mode: u32, request: &Layout) -> io::Result<()> {
    // It has no layout yet, which an ordinary open would give it.
    rustix::fs::mknodat(CWD, path, FileType::RegularFile, Mode::from_raw_mode(mode), 0)?;
    xattr::set(path, LAYOUT, &request.encode())
        .inspect_err(|_| fs::remove_file(path).ignore_error())
}

fn layout_of(path: &Path) -> Option<Layout> {
    Mount::layout(path).ok()??.ok()
}

/// Whether other OSTs would not help.
fn is_about_the_name(error: &io::Error) -> bool {
    use ErrorKind::{
        AlreadyExists, InvalidFilename, NotADirectory, NotFound, PermissionDenied, QuotaExceeded,
    };
    matches!(
        error.kind(),
        AlreadyExists
            | InvalidFilename
            | NotADirectory
            | NotFound
            | PermissionDenied
            | QuotaExceeded
    )
}

/// Gives the folder's, else that of the file system's root, with `striping` on top.
fn default_layout(folder: &Path, striping: Striping) -> Layout {
    let real = crate::real_path(folder).unwrap_or_else(|_| folder.into());
    let root =
        real.ancestors().take_while(|folder| matches!(Mount::of(folder), Ok(Some(_)))).last();
    let default =
        layout_of(folder).or_else(|| layout_of(root?)).unwrap_or_else(|| Layout::plain(0, 0, None));
    let last = default.components.iter().rev().find_map(|component| match component.store {
        Store::Unwritten { stripe_count } => {
            Some((stripe_count, component.stripe_size, component.pool.clone()))
        }
        _ => None,
    });
    let (count, size, pool) = last.unwrap_or_default();
    match striping {
        Striping { count: None, size: None } => default,
        _ => Layout::plain(
            striping.count.unwrap_or(count),
            striping.size.map_or(size, u64::from),
            pool,
        ),
    }
}
