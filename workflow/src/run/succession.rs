//! What becomes of an earlier delivery's files on this host when their volume is extracted again.

use std::collections::HashMap;
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use restage_base::{IgnoreError, counted, printable};
use restage_lfs_ext::{FileKind, FileStat};
use restage_transfer::internal::conflict_name;

use super::deliveries::{Delivery, Landing};
use crate::task::manifest::{copy_file, digest_of};

fn local_path(file: &Landing) -> Option<PathBuf> {
    file.to.as_ref()?.local_path()
}

/// Removes the links that `earlier` has made where the volume in `data` now has a folder. They would be in its way.
pub(super) fn remove_outdated_links(earlier: &Delivery, data: &Path) {
    for file in &earlier.files {
        let is_folder_now = |from: &Path| {
            FileStat::of(&data.join(from)).is_ok_and(|now| now.kind == FileKind::Folder)
        };
        if let Some(path) = local_path(file)
            && let Ok(target) = fs::read_link(&path)
            && file.digest == Some(blake3::hash(target.as_os_str().as_encoded_bytes()).into())
            && file.from.as_ref().is_some_and(|from| is_folder_now(from.0.as_ref()))
        {
            fs::remove_file(path).ignore_error();
        }
    }
}

/// Saves each result that its user has edited and that `next` would replace. Gives what the user should know.
pub(super) fn prepare(earlier: &Delivery, next: &Delivery) -> io::Result<Vec<String>> {
    let coming: HashMap<_, _> = next.files.iter().map(|file| (file.place, file.digest)).collect();
    let (mut remarks, mut left) = (Vec::new(), Vec::new());
    for file in &earlier.files {
        let status = local_path(file).map(|path| (FileStat::of(&path), path));
        match (coming.get(&file.place), status) {
            (None, None | Some((Ok(_), _))) => left.push(file),
            (Some(new), Some((Ok(status), path)))
                if status.kind == FileKind::File && file.digest.is_some() =>
            {
                let now = digest_of(&path)?;
                if Some(now) != file.digest && Some(now) != *new {
                    let saved = conflict_name(path.clone().into(), now);
                    if !digest_of(saved.as_ref()).is_ok_and(|digest| digest == now) {
                        copy_file(&path, saved.as_ref(), status.size, (status.mode, status.mtime))?;
                    }
                    remarks.push(format!(
                        "{} has changed since it was extracted; that version is now {}",
                        printable(path),
                        printable(saved)
                    ));
                }
            }
            _ => {}
        }
    }
    remarks.extend(left.first().map(|file| {
        format!(
            "an earlier run has left {} that this one does not make, such as {}",
            counted(left.len() as u64, "result"),
            file.shown()
        )
    }));
    Ok(remarks)
}
