//! Creates a file with the stripes that it should have, and none on a lost OST.

use std::fs::{self, File, OpenOptions};
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use rustix::fs::{CWD, FileType, Mode};
use serde::{Deserialize, Serialize};

use super::mount::Mount;
use crate::layout::{Layout, Osts, Store};

/// A stage-in creates thousands of files a second, and a file system may have as many OSTs.
const HEALTH_AGE: Duration = Duration::from_secs(2);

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

/// Opens the new file for reading and writing. `size` is the most that will be written. Off Lustre
/// the shape means nothing.
pub fn create(path: &Path, mode: u32, shape: Shape<'_>, size: u64) -> io::Result<File> {
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let mut options = OpenOptions::new();
    // Never for appending: Lustre then ignores the layout.
    options.read(true).write(true).mode(mode);
    let Some(mount) = Mount::of(folder)? else { return options.create_new(true).open(path) };
    let health =
        mount.probe(if matches!(shape, Shape::Like(_)) { Duration::ZERO } else { HEALTH_AGE })?;
    let wanted = match shape {
        Shape::Like(layout) => layout.clone(),
        Shape::Asked(Striping { count: None, size: None }) if health.lost.is_empty() => {
            return options.create_new(true).open(path);
        }
        Shape::Asked(striping) => default_layout(folder, striping),
    };
    if health.healthy.is_empty() {
        return Err(io::Error::other(format!("all OSTs of {} are lost", mount.name())));
    }
    let turn = RandomState::new().hash_one(path) as usize;
    let mut requests = Vec::new();
    if health.lost.is_empty() && matches!(shape, Shape::Asked(_)) {
        // The MDS knows best which OSTs have room.
        requests.push(wanted.clone());
    }
    let pools = wanted
        .components
        .iter()
        .filter_map(|component| mount.pool_members(component.pool.as_ref()?));
    let in_pool: Osts = pools.flatten().filter(|ost| health.healthy.contains(ost)).collect();
    requests.extend((!in_pool.is_empty()).then(|| wanted.placed_on(&in_pool, size, turn)));
    // A server may refuse a pool whose members have changed, or a feature that it has switched off.
    let mut anywhere = wanted.clone();
    anywhere.components.iter_mut().for_each(|component| component.pool = None);
    let widest =
        wanted.components.iter().map(|component| component.osts().len()).max().unwrap_or(1);
    requests.extend(
        [wanted, anywhere, Layout::plain(widest as u16, 0, None)]
            .map(|layout| layout.placed_on(&health.healthy, size, turn)),
    );
    let mut refusal = io::Error::from(ErrorKind::InvalidInput);
    for request in requests {
        // Without a layout yet, which an ordinary open would give it.
        rustix::fs::mknodat(CWD, path, FileType::RegularFile, Mode::from_raw_mode(mode), 0)?;
        match lay_out(path, &request, &health.healthy) {
            Ok(()) => {
                return options.custom_flags(rustix::fs::OFlags::NOFOLLOW.bits() as i32).open(path);
            }
            Err(error) => refusal = error,
        }
        fs::remove_file(path)?;
    }
    Err(io::Error::new(
        refusal.kind(),
        format!("Lustre does not put it on healthy OSTs: {refusal}"),
    ))
}

/// The result is read back: on a file that has a layout, the request succeeds and does nothing.
fn lay_out(path: &Path, request: &Layout, healthy: &Osts) -> io::Result<()> {
    xattr::set(path, crate::layout::LAYOUT, &request.encode())?;
    match Mount::layout(path)? {
        Some(Ok(layout)) if layout.osts().is_subset(healthy) => Ok(()),
        _ => Err(io::Error::other("it has chosen another layout")),
    }
}

/// Gives the folder's, else that of the file system's root, with `striping` on top.
fn default_layout(folder: &Path, striping: Striping) -> Layout {
    let real = crate::real_path(folder).unwrap_or_else(|_| folder.into());
    let root =
        real.ancestors().take_while(|folder| matches!(Mount::of(folder), Ok(Some(_)))).last();
    let of = |folder: &Path| Mount::layout(folder).ok()??.ok();
    let default = of(folder).or_else(|| of(root?)).unwrap_or_else(|| Layout::plain(0, 0, None));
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
