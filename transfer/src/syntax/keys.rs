//! A transfer's `key=value` words.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bstr::ByteSlice;
use restage_base::{Size, closest, printable};

use super::filter::Filter;
use super::{Complaint, Transfer, reachable};
use crate::Schemes;
use crate::archive::Format;
use crate::checksum::{Algorithm, Checksum};

const KEYS: [&str; 15] = [
    "sha256",
    "md5",
    "blake3",
    "mirror",
    "stripes",
    "stripe-size",
    "include",
    "exclude",
    "optional",
    "list",
    "unpack",
    "unpack-limit",
    "pack",
    "cache",
    "when",
];

/// These keys take yes or no.
const FLAGS: [&str; 5] = ["optional", "list", "unpack", "pack", "cache"];

impl Transfer {
    /// Gives a key that does not go with the rest of the transfer, and why.
    pub(super) fn misfit(&self) -> Option<(&'static str, Complaint)> {
        let has_format = self.destination.name().and_then(|name| Format::named(&name)).is_some();
        let (key, message, mend) = if self.unpack_limit.is_some() && !self.unpack {
            ("unpack-limit=", "needs unpack=yes", None)
        } else if self.unpack && self.destination.local_path().is_none() {
            ("unpack=", "is for a destination on this host", None)
        } else if !self.pack {
            return None;
        } else if self.fills_folder()
            || self.asks_for_cache()
            || !self.mirrors.is_empty()
            || !self.checksums.is_empty()
        {
            ("pack=", "does not go with unpack=, list=, cache=, mirror= or a checksum", None)
        } else if self.source.local_path().is_none() {
            ("pack=", "is for a source on this host", None)
        } else if self.destination.names_folder() || !has_format {
            let mend = "end it with .tar, .tar.gz, .tar.zst, .tar.xz, .tar.bz2 or .zip";
            ("pack=", "takes the kind of archive from the destination's name", Some(mend.into()))
        } else {
            return None;
        };
        Some((key, (format!("{key} {message}"), mend)))
    }

    pub(super) fn set(
        &mut self,
        word: &[u8],
        folder: &Path,
        schemes: &Schemes,
    ) -> Result<(), Complaint> {
        let plain = |message: String| (message, None);
        let Some((key, value)) = word.split_once_str("=") else {
            let message =
                format!("expected key=value, found {}", printable(OsStr::from_bytes(word)));
            let mend = match closest(&word.to_str_lossy(), KEYS) {
                Some(key) if FLAGS.contains(&key) => format!("write {key}=yes"),
                Some(key) => format!("write {key}= and its value, with no blank between"),
                None if word.starts_with(b"-") => {
                    "an option such as -retry needs a directive of its own".into()
                }
                None => "quote a name that holds blanks".into(),
            };
            return Err((restage_base::redact(&message), Some(mend)));
        };
        let (key, text) = (key.to_str_lossy(), value.to_str_lossy());
        let algorithm = match &*key {
            _ if KEYS.contains(&&*key) && value.is_empty() => {
                return Err(plain(format!("{key}= needs a value")));
            }
            "sha256" => Algorithm::Sha256,
            "md5" => Algorithm::Md5,
            "blake3" => Algorithm::Blake3,
            "mirror" => {
                self.mirrors.push(reachable(OsStr::from_bytes(value), folder, schemes)?);
                return Ok(());
            }
            "include" | "exclude" => {
                Filter::new(&[text.to_string()], &[]).map_err(plain)?;
                if key == "include" { &mut self.include } else { &mut self.exclude }
                    .push(text.into());
                return Ok(());
            }
            "optional" => {
                self.optional = yes_or_no(&key, &text)?;
                return Ok(());
            }
            "list" | "unpack" | "pack" => {
                let flag = match &*key {
                    "list" => &mut self.list,
                    "unpack" => &mut self.unpack,
                    _ => &mut self.pack,
                };
                *flag = yes_or_no(&key, &text)?;
                return Ok(());
            }
            "unpack-limit" => {
                self.unpack_limit = Some(text.parse::<Size>().map_err(plain)?.0);
                return Ok(());
            }
            "when" => return Err(plain("when= is for #STAGEOUT only".into())),
            "stripes" | "stripe-size" if self.destination.local_path().is_none() => {
                return Err(plain(format!("{key}= is for a destination on this host")));
            }
            "stripes" => {
                let count = text.parse().ok().filter(|count| (1..=2000).contains(count));
                let count = if matches!(&*text, "all" | "-1") { Some(u16::MAX) } else { count };
                self.striping.count = Some(count.ok_or_else(|| {
                    plain("stripes= takes a number from 1 to 2000, or all".into())
                })?);
                return Ok(());
            }
            "stripe-size" => {
                let size = u32::try_from(text.parse::<Size>().map_err(plain)?.0).ok();
                let size = size.filter(|size| *size > 0 && size % (64 << 10) == 0);
                self.striping.size = Some(size.ok_or_else(|| {
                    plain("stripe-size= takes a multiple of 64K below 4G".into())
                })?);
                return Ok(());
            }
            "cache" => {
                self.cache = Some(yes_or_no(&key, &text)?);
                if self.asks_for_cache() && self.destination.local_path().is_none() {
                    return Err(plain("cache= is for a destination on this host".into()));
                }
                return Ok(());
            }
            key => {
                let mend = match closest(key, KEYS) {
                    None if matches!(key, "retry" | "retries") => {
                        "write -retry N in a directive of its own".into()
                    }
                    Some(known) => format!("did you mean {known}=?"),
                    None => format!("the keys are {}", KEYS.join(", ")),
                };
                return Err((format!("unknown key {}", printable(key)), Some(mend)));
            }
        };
        if self.source.names_folder() && self.source.local_path().is_some() {
            return Err(plain(format!("{key}= describes one file, but the source is a folder")));
        }
        if self.checksums.iter().any(|checksum| checksum.algorithm == algorithm) {
            return Err(plain(format!("{key}= is given twice")));
        }
        self.checksums.push(Checksum::parse(algorithm, &text).map_err(plain)?);
        Ok(())
    }

    /// Gives each key as `key=value`, fit for a terminal.
    pub fn keys(&self) -> Vec<String> {
        let checksums = self.checksums.iter().map(|sum| format!("{}={}", sum.algorithm, sum.hex));
        let mirrors = self.mirrors.iter().map(|mirror| format!("mirror={mirror}"));
        let include = self.include.iter().map(|text| format!("include={}", printable(text)));
        let exclude = self.exclude.iter().map(|text| format!("exclude={}", printable(text)));
        checksums
            .chain(mirrors)
            .chain(self.striping.count.map(|count| {
                if count == u16::MAX { "stripes=all".into() } else { format!("stripes={count}") }
            }))
            .chain(self.striping.size.map(|size| format!("stripe-size={}K", size >> 10)))
            .chain(include)
            .chain(exclude)
            .chain(self.optional.then(|| "optional=yes".into()))
            .chain(self.list.then(|| "list=yes".into()))
            .chain(self.unpack.then(|| "unpack=yes".into()))
            .chain(
                self.unpack_limit.map(|limit| {
                    format!("unpack-limit={}", Size(limit).to_string().replace(' ', ""))
                }),
            )
            .chain(self.pack.then(|| "pack=yes".into()))
            .chain(self.cache.map(|cache| format!("cache={}", if cache { "yes" } else { "no" })))
            .collect()
    }
}

fn yes_or_no(key: &str, value: &str) -> Result<bool, Complaint> {
    match &*value.to_ascii_lowercase() {
        "yes" | "true" => Ok(true),
        "no" | "false" => Ok(false),
        _ => Err((format!("{key}= takes yes or no"), None)),
    }
}
