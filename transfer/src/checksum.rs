//! Digests that the user expects a file to have.

use std::fs::File;
use std::{fmt, io};

use restage_base::ByteRange;
use restage_lfs_ext::read_range;
use serde::{Deserialize, Serialize};
use sha2::Digest;

use crate::error::{Class, Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Algorithm {
    Sha256,
    Md5,
    Blake3,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Checksum {
    pub algorithm: Algorithm,
    pub hex: String,
}

impl Checksum {
    pub(crate) fn parse(algorithm: Algorithm, text: &str) -> Result<Self, String> {
        let digits = if algorithm == Algorithm::Md5 { 32 } else { 64 };
        if !text.bytes().all(|byte| byte.is_ascii_hexdigit()) {
            return Err(format!("{algorithm}= takes {digits} hexadecimal digits"));
        }
        if text.len() != digits {
            return Err(format!(
                "{algorithm}= takes {digits} hexadecimal digits, not {}",
                text.len()
            ));
        }
        Ok(Self { algorithm, hex: text.to_ascii_lowercase() })
    }

    pub(crate) fn compare(&self, found: &str, source: impl fmt::Display) -> Result<()> {
        if found == self.hex {
            return Ok(());
        }
        let Self { algorithm, hex } = self;
        let reason = format!("checksum mismatch: its {algorithm} is {found}, not {hex}");
        Err(Error::new(Class::Unusable, source, reason))
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Sha256 => "sha256",
            Self::Md5 => "md5",
            Self::Blake3 => "blake3",
        })
    }
}

pub(crate) enum Hasher {
    Sha256(sha2::Sha256),
    Md5(md5::Md5),
    Blake3(Box<blake3::Hasher>),
}

impl Hasher {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        match algorithm {
            Algorithm::Sha256 => Self::Sha256(Default::default()),
            Algorithm::Md5 => Self::Md5(Default::default()),
            Algorithm::Blake3 => Self::Blake3(Default::default()),
        }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha256(hasher) => hasher.update(bytes),
            Self::Md5(hasher) => hasher.update(bytes),
            Self::Blake3(hasher) => _ = hasher.update(bytes),
        }
    }

    pub(crate) fn hex(&self) -> String {
        match self {
            Self::Sha256(hasher) => hex::encode(hasher.clone().finalize()),
            Self::Md5(hasher) => hex::encode(hasher.clone().finalize()),
            Self::Blake3(hasher) => hasher.finalize().to_string(),
        }
    }
}

/// Checks a stream, taken in order, against checksums.
pub(crate) struct Verifier {
    hashers: Vec<(Checksum, Hasher)>,
    position: u64,
}

impl Verifier {
    pub(crate) fn new<'a>(checksums: impl IntoIterator<Item = &'a Checksum>) -> Self {
        let hashers = checksums.into_iter().map(|sum| (sum.clone(), Hasher::new(sum.algorithm)));
        Self { hashers: hashers.collect(), position: 0 }
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.hashers.is_empty()
    }

    /// Tells how many bytes it has taken.
    pub(crate) fn position(&self) -> u64 {
        self.position
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.position += bytes.len() as u64;
        self.hashers.iter_mut().for_each(|(_, hasher)| hasher.update(bytes));
    }

    pub(crate) fn verify(&self, source: impl fmt::Display) -> Result<()> {
        self.hashers
            .iter()
            .try_for_each(|(checksum, hasher)| checksum.compare(&hasher.hex(), &source))
    }
}

/// Reads the first `size` bytes of `file`, unless there is no checksum to compare.
pub(crate) fn verify_file(file: &File, size: u64, checksums: &[Checksum]) -> io::Result<()> {
    read_into_verifier(file, size, checksums)?.verify("").map_err(io::Error::other)
}

/// Does as [`verify_file`] does, for a caller to whom a mismatch is an answer and no error.
pub(crate) fn has_checksum(file: &File, size: u64, checksum: &Checksum) -> io::Result<bool> {
    Ok(read_into_verifier(file, size, std::slice::from_ref(checksum))?.verify("").is_ok())
}

fn read_into_verifier(file: &File, size: u64, checksums: &[Checksum]) -> io::Result<Verifier> {
    let mut verifier = Verifier::new(checksums);
    if !verifier.is_idle() {
        let whole = ByteRange::between(0, size);
        read_range(file, whole, &mut Vec::new(), |_, bytes| verifier.update(bytes))?;
    }
    Ok(verifier)
}
