//! The only traffic with the world outside: a source comes, and an extract goes.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use restage_base::{IgnoreError, OsText, Size, blocking, lock, printable};
use restage_lfs_ext::{FileKind, FileStat};
use restage_transfer::{Arrived, Departed, Engine, Event, Purpose, Summary, Transfer};

use super::manifest::{DATA, Entry, MANIFEST, Manifest, walk};
use super::scratch::Stored;
use super::spec::{ContentId, Folders, ItemRef, Made, Outcome, Success};
use crate::graph::Extract;

/// The listing that tells whether a source is as small as it is said to be gets this long.
const SURVEY: Duration = Duration::from_secs(300);

fn bytes_of(summary: Summary) -> Result<u64, Outcome> {
    match (summary.failures.first(), summary.failed) {
        (None, _) => Ok(summary.bytes),
        (Some(first), ..=1) => Err(Outcome::Failed(first.to_string())),
        (Some(first), count) => Err(Outcome::Failed(format!("{first}, and {} more", count - 1))),
    }
}

/// Fetches the source into its final place, as hints go by a file's path. What is there from an
/// earlier try stays.
pub(super) async fn fetch(
    engine: &Engine,
    folders: &Folders,
    item: &ItemRef,
    transfer: Transfer,
    limit: u64,
) -> Result<Success, Outcome> {
    let folder = folders.item(&item.name);
    let data = folder.join(DATA);
    std::fs::remove_file(folder.join(MANIFEST)).ignore_error();
    std::fs::create_dir_all(&data)?;
    let transfer = transfer.with_destination(&data.join("")).following_outer_links();
    let check = |bytes| match bytes > limit {
        true => Err(Outcome::Failed(format!(
            "{} has {}, and the volume's size is {}",
            transfer.source(),
            Size(bytes),
            Size(limit)
        ))),
        false => Ok(()),
    };
    // It is listed first, so that a change during the copy shows as one the next time.
    let listed = tokio::time::timeout(SURVEY, Box::pin(engine.inventory(&transfer))).await;
    let inventory = listed.ok().and_then(Result::ok);
    check(inventory.and_then(|inventory| inventory.bytes).unwrap_or(0))?;
    let manifest = Mutex::new(Manifest::default());
    let observe = |event: Event<'_>| {
        if let Event::Arrived(path, what) = event {
            note(&mut lock(&manifest), &data, path, what);
        }
    };
    let bytes = bytes_of(engine.copy(&transfer, Purpose::Input, &observe).await)?;
    let mut manifest: Manifest = std::mem::take(&mut lock(&manifest));
    // Of two archives with one member, the later counts.
    let mut seen = HashSet::new();
    manifest.files.reverse();
    manifest.files.retain(|file| seen.insert(file.path.clone()));
    manifest.links.reverse();
    manifest.links.retain(|(path, _)| seen.insert(path.0.clone().into()));
    check(manifest.bytes())?;
    let contents = vec![manifest.content()];
    let label = blocking(move || settle(manifest, &folder)).await?;
    let made = vec![Made { item: item.id, label, is_on_scratch: true, replica_seconds: None }];
    Ok(Success { bytes, made, contents, inventory: inventory.map(Box::new), ..Success::default() })
}

/// Removes what an earlier fetch has brought and this one has not, and makes the rest an item.
fn settle(mut manifest: Manifest, folder: &Path) -> std::io::Result<ContentId> {
    let data = folder.join(DATA);
    let others = manifest
        .folders
        .iter()
        .map(|pair| &pair.0)
        .chain(manifest.links.iter().map(|pair| &pair.0));
    let paths =
        manifest.files.iter().map(|file| &*file.path).chain(others.map(|path| Path::new(&path.0)));
    let wanted: HashSet<_> = paths.flat_map(Path::ancestors).collect();
    let (mut folders, mut strays) = (Vec::new(), Vec::new());
    walk(&data, &mut |path, status| {
        match (wanted.contains(&*path), status.kind) {
            (true, FileKind::Folder) => folders.push((OsText(path.into()), status.mode)),
            (true, _) => {}
            (false, _) => strays.push(data.join(path)),
        }
        Ok(())
    })?;
    for stray in strays.iter().rev() {
        std::fs::remove_file(stray).or_else(|_| std::fs::remove_dir_all(stray))?;
    }
    manifest.folders = folders;
    manifest.seal(folder)
}

fn note(manifest: &mut Manifest, data: &Path, place: &Path, what: Arrived<'_>) {
    let Some(path) = place.strip_prefix(data).ok().filter(|path| *path != Path::new("")) else {
        return;
    };
    match what {
        Arrived::Folder => manifest.folders.push((OsText(path.into()), 0)),
        Arrived::Link(target) => manifest.links.push((OsText(path.into()), OsText(target.clone()))),
        Arrived::File(hints) => {
            manifest.files.extend(hints.arrival.as_ref().map(|arrival| Entry {
                path: path.into(),
                size: arrival.size,
                mode: FileStat::of(place).map_or(0o444, |status| status.mode),
                mtime: arrival.mtime,
                digest: arrival.digest,
                hints: Some(hints.clone()),
            }))
        }
    }
}

/// No job uses the item any more, so its files get their own modes back.
pub(super) async fn extract(
    engine: &Engine,
    folders: &Folders,
    item: ItemRef,
    extracts: &[Extract],
) -> Result<Success, Outcome> {
    let owned = folders.clone();
    let open = move || {
        let stored = Stored::open(&owned, &item).ok_or(Outcome::Lost(vec![item.id]))?;
        stored.manifest.set_modes(&stored.folder.join(DATA), !0)?;
        Ok::<_, Outcome>(stored.folder.join(DATA))
    };
    let (data, mut bytes, mut failures) = (blocking(open).await?, 0, Vec::new());
    let mut is_unseen = false;
    for extract in extracts {
        let transfer = extract
            .transfer(&data, &folders.home)
            .map_err(|error| Outcome::Failed(error.to_string()))?;
        let sample = std::sync::OnceLock::new();
        let observe = |event: Event<'_>| {
            if let Event::Departed(_, to, Departed::File { .. }) = event {
                sample.get_or_init(|| to.container());
            }
        };
        let summary = engine.copy(&transfer, Purpose::Output, &observe).await;
        if let Some(to) = sample.get().filter(|to| to.local_path().is_none()) {
            is_unseen |= !matches!(engine.exists(to).await, Ok(true));
        }
        match bytes_of(summary) {
            Ok(sent) => bytes += sent,
            Err(Outcome::Failed(reason)) => {
                failures.push(reason.replace(&printable(data.join("")), ""))
            }
            Err(other) => return Err(other),
        }
    }
    if failures.is_empty() {
        Ok(Success { bytes, is_unseen, ..Success::default() })
    } else {
        Err(Outcome::Failed(failures.join("; ")))
    }
}
