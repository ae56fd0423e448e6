//! Remembers uploads to servers that cannot keep a file's time, so that a second run can tell what
//! is there already.

use std::path::{Path, PathBuf};

use restage_base::IgnoreError;
use restage_lfs_ext::stored::{self, Durability, Format};
use serde::{Deserialize, Serialize};

use crate::Location;
use crate::engine::journal::Origin;
use crate::protocol::Version;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct UploadRecord {
    pub sent: Origin,
    /// What the server made of it.
    pub stored: Version,
}

impl Format for UploadRecord {
    const VERSION: u32 = 1;
}

impl UploadRecord {
    pub(crate) fn path(state: &Path, destination: &Location) -> PathBuf {
        let key = blake3::hash(destination.uri().as_bytes()).to_hex();
        state.join("uploads").join(&key[..2]).join(format!("{}.json", &key[2..32]))
    }

    /// Without a record the file is only sent again, so a failure here is none.
    pub(crate) fn keep(&self, path: &Path) {
        stored::create_private_folder(path.parent().unwrap_or(path))
            .and_then(|()| stored::write(path, self, Durability::Cached))
            .ignore_error();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_receipt_of_version_1_opens() {
        let record: UploadRecord =
            stored::decode(include_bytes!("../../../../tests/frozen/1/receipt.json")).unwrap();
        assert_eq!(
            (record.sent.file.size, record.stored.validator.as_deref()),
            (Some(2), Some("\"e\""))
        );
    }
}
