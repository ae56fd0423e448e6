//! The short digests of which fingerprints are made.

use std::path::Path;

use restage_transfer::internal::Content;
use serde::{Deserialize, Serialize};

/// The first 128 bits of a BLAKE3 digest. Nothing hashes to the default.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Hash(u128);

impl Hash {
    /// Hashes a list of words. No other way to divide the same bytes gives the same result.
    pub(crate) fn of<T: AsRef<[u8]>>(words: impl IntoIterator<Item = T>) -> Self {
        let mut hasher = blake3::Hasher::new();
        for word in words {
            hasher.update(&(word.as_ref().len() as u64).to_le_bytes()).update(word.as_ref());
        }
        let mut bytes = [0; 16];
        bytes.copy_from_slice(&hasher.finalize().as_bytes()[..16]);
        Self(u128::from_le_bytes(bytes))
    }

    /// Hashes the files and links of a tree, in any order. Times and modes play no part.
    pub(crate) fn of_tree<'a>(entries: impl Iterator<Item = (&'a Path, Content)>) -> Self {
        let entry = |(path, content): (&Path, Content)| {
            let path = path.as_os_str().as_encoded_bytes();
            match content {
                Content::File(_, digest) => Self::of([b"file", path, digest.to_hex().as_bytes()]),
                Content::Link(target) => Self::of([b"link", path, target.as_encoded_bytes()]),
                Content::Unknown => Self::of([b"other", path]),
            }
        };
        Self::of([entries.map(entry).sum::<Self>().bytes()])
    }

    pub(crate) fn bytes(self) -> [u8; 16] {
        self.0.to_le_bytes()
    }
}

/// The sum stands for a set: neither the order nor the grouping of its members changes it.
impl std::iter::Sum for Hash {
    fn sum<I: Iterator<Item = Self>>(hashes: I) -> Self {
        Self(hashes.fold(0, |sum, hash| sum.wrapping_add(hash.0)))
    }
}

impl From<Hash> for String {
    fn from(hash: Hash) -> Self {
        format!("{:x}", hash.0)
    }
}

impl TryFrom<String> for Hash {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&text, 16).map(Self)
    }
}
