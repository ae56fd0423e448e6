//! `SOURCE -> DEST [key=value...]`, once it is split into words.

pub(crate) mod braces;
pub(crate) mod filter;
pub(crate) mod footprint;
mod keys;
pub(crate) mod list;

use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use bstr::ByteSlice;
use glob::Pattern;
use restage_base::closest;
use restage_lfs_ext::lustre::Striping;
use serde::{Deserialize, Serialize};

use self::filter::Filter;
use self::footprint::Footprint;
use crate::Schemes;

use crate::checksum::Checksum;
use crate::location::{Location, split_scheme};

/// A word that remembers which of its bytes were quoted, as only the others can make a glob.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Operand {
    bytes: Vec<u8>,
    quoted: Vec<bool>,
}

impl Operand {
    /// Appends `bytes`. Wildcards in them are literal if they are `quoted`.
    pub fn push(&mut self, bytes: &[u8], quoted: bool) {
        self.bytes.extend_from_slice(bytes);
        self.quoted.resize(self.bytes.len(), quoted);
    }

    /// Gives its text, without quotes.
    pub fn text(&self) -> &OsStr {
        OsStr::from_bytes(&self.bytes)
    }

    /// Gives the parts of the path from the first with a wildcard on, as a pattern.
    fn glob(&self, location: &Location) -> Option<String> {
        let is_uri = split_scheme(&self.bytes).is_some();
        let start = match split_scheme(&self.bytes) {
            Some((_, rest)) => self.bytes.len() - rest.len() + rest.find_byte(b'/')?,
            None if location.local_path().is_some() => 0,
            None => {
                self.bytes.find(format!("{}:", location.host().1))? + location.host().1.len() + 1
            }
        };
        let end = self.bytes.find_byte(b'?').filter(|_| location.has_query());
        let range = start..end.unwrap_or(self.bytes.len());
        // Braces make a pattern only if they hold a choice.
        let bare: Vec<u8> =
            range.clone().map(|at| if self.quoted[at] { b'_' } else { self.bytes[at] }).collect();
        let has_choices = braces::expand(&bare.to_str_lossy())
            .ok()
            .is_none_or(|all| all != [bare.to_str_lossy()]);
        let mut pattern = Vec::new();
        let mut first = None;
        for at in range {
            let is_bare = !self.quoted[at];
            // A URL is quoted for the sake of its `?` and `&`, and a literal star is `%2A`.
            let is_wildcard = match self.bytes[at] {
                b'*' => is_bare || is_uri,
                b'?' | b'[' => is_bare,
                byte => byte == b'{' && is_bare && has_choices,
            };
            match self.bytes[at] {
                byte if is_wildcard => {
                    first.get_or_insert(pattern.rfind_byte(b'/').map_or(0, |slash| slash + 1));
                    if !(byte == b'*' && pattern.ends_with(b"*")) {
                        pattern.push(byte);
                    }
                }
                byte @ (b'*' | b'?' | b'[' | b'{') => pattern.extend([b'[', byte, b']']),
                byte @ (b',' | b'}') if !is_bare && has_choices => {
                    pattern.extend([b'[', byte, b']'])
                }
                b'^' if pattern.ends_with(b"[") => pattern.push(b'!'),
                byte => pattern.push(byte),
            }
        }
        let mut pattern = pattern.split_off(first?);
        if is_uri && location.scheme() != "s3" {
            pattern = percent_encoding::percent_decode(&pattern).collect();
        }
        let pattern = pattern.to_str_lossy();
        let parts: Vec<_> = pattern.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
        // As in a shell, an unclosed bracket is an ordinary character.
        parts.iter().all(|part| Pattern::new(part).is_ok()).then(|| parts.join("/"))
    }
}

impl From<OsString> for Operand {
    fn from(text: OsString) -> Self {
        Self { quoted: vec![false; text.len()], bytes: text.into_vec() }
    }
}

/// What is wrong with one of a transfer's words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
#[non_exhaustive]
pub struct SyntaxError {
    /// 0 for the source, 1 for the destination, then the keys.
    pub operand: usize,
    /// This says what is wrong.
    pub message: String,
    /// This says how to put it right.
    pub mend: Option<String>,
}

/// What `SOURCE -> DEST key=value...` asks for.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Transfer {
    pub(crate) source: Location,
    /// A pattern for the last parts of `source`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) glob: Option<String>,
    pub(crate) destination: Location,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) mirrors: Vec<Location>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) checksums: Vec<Checksum>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) include: Vec<String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) exclude: Vec<String>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) optional: bool,
    /// The source is a list of what to copy.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) list: bool,
    /// The source is an archive, whose members are wanted.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) unpack: bool,
    /// It may expand to this many bytes. `None` derives the limit from its size.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) unpack_limit: Option<u64>,
    /// The destination is an archive, which is to be made of the source.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) pack: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub(crate) striping: Striping,
    /// `None` leaves it to the configuration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) cache: Option<bool>,
    /// A link that would arrive without what it leads to is replaced by that. No key sets this.
    #[serde(skip)]
    pub(crate) follows_outer_links: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

type Complaint = (String, Option<String>);

impl Transfer {
    /// Reads `SOURCE DEST key=value...`. Relative paths start at `folder`. It accepts the schemes
    /// of [`Schemes::OfEngines`].
    pub fn parse(
        source: &Operand,
        destination: &Operand,
        keys: &[Operand],
        folder: &Path,
    ) -> Result<Self, SyntaxError> {
        Self::parse_with(source, destination, keys, folder, &Schemes::OfEngines)
    }

    /// Reads `SOURCE DEST key=value...`. Relative paths start at `folder`, and a URI must have one
    /// of `schemes`.
    pub fn parse_with(
        source: &Operand,
        destination: &Operand,
        keys: &[Operand],
        folder: &Path,
        schemes: &Schemes,
    ) -> Result<Self, SyntaxError> {
        let at = |operand| move |(message, mend)| SyntaxError { operand, message, mend };
        let location = reachable(source.text(), folder, schemes).map_err(at(0))?;
        let (glob, destination) = (
            source.glob(&location),
            reachable(destination.text(), folder, schemes).map_err(at(1))?,
        );
        glob.as_deref()
            .map(braces::expand)
            .transpose()
            .map_err(|message| at(0)((message, None)))?;
        let mut transfer = Self { glob, ..Self::plain(location, destination) };
        if transfer.source.as_folder() == transfer.destination.as_folder() {
            return Err(at(1)(("the source and the destination are the same".into(), None)));
        }
        for (index, key) in keys.iter().enumerate() {
            transfer.set(&key.bytes, folder, schemes).map_err(at(index + 2))?;
        }
        if let Some((key, complaint)) = transfer.misfit() {
            let index = keys.iter().rposition(|word| word.bytes.starts_with(key.as_bytes()));
            return Err(at(index.map_or(1, |index| index + 2))(complaint));
        }
        if transfer.fills_folder() {
            transfer.destination = transfer.destination.as_folder();
        }
        Ok(transfer)
    }

    /// Makes a transfer from one absolute path to another. Neither is a pattern.
    pub fn local(source: &Path, destination: &Path) -> Self {
        Self::plain(Location::local(source), Location::local(destination))
    }

    /// Gives the same transfer with another destination, which must be absolute.
    pub fn with_destination(self, path: &Path) -> Self {
        Self { destination: Location::local(path), ..self }
    }

    /// Gives the same transfer, but a link that leads out of what is copied brings its data.
    #[doc(hidden)]
    pub fn following_outer_links(self) -> Self {
        Self { follows_outer_links: true, ..self }
    }

    /// Whether a checksum fixes what its source holds.
    #[doc(hidden)]
    pub fn is_pinned(&self) -> bool {
        !self.checksums.is_empty() && !self.list
    }

    pub(crate) fn plain(source: Location, destination: Location) -> Self {
        Self {
            source,
            glob: None,
            destination,
            mirrors: Vec::new(),
            checksums: Vec::new(),
            include: Vec::new(),
            exclude: Vec::new(),
            optional: false,
            list: false,
            unpack: false,
            unpack_limit: None,
            pack: false,
            striping: Striping::default(),
            cache: None,
            follows_outer_links: false,
        }
    }

    /// Gives what chooses among a folder's files.
    pub(crate) fn filter(&self) -> crate::error::Result<Filter> {
        let unusable = |reason| crate::Error::new(crate::Class::Unusable, &self.source, reason);
        let mut filter = Filter::new(&self.include, &self.exclude).map_err(unusable)?;
        filter.follows_outer_links = self.follows_outer_links;
        Ok(filter)
    }

    /// Gives the first source.
    pub fn source(&self) -> &Location {
        &self.source
    }

    /// Gives the destination as it was written.
    pub fn destination(&self) -> &Location {
        &self.destination
    }

    /// Whether it says `cache=yes`.
    pub fn asks_for_cache(&self) -> bool {
        self.cache == Some(true)
    }

    /// Whether its source is an archive that is to be unpacked.
    #[doc(hidden)]
    pub fn unpacks(&self) -> bool {
        self.unpack
    }

    /// Whether its destination is an archive that is to be made.
    #[doc(hidden)]
    pub fn packs(&self) -> bool {
        self.pack
    }

    /// Whether only its source's content tells which names it writes in the destination.
    #[doc(hidden)]
    pub fn fills_folder(&self) -> bool {
        self.list || self.unpack
    }

    /// Whether a missing source is skipped.
    pub fn is_optional(&self) -> bool {
        self.optional
    }

    /// Gives the number of parts at the end of the source that the glob stands for.
    pub(crate) fn glob_depth(&self) -> usize {
        self.glob.as_ref().map_or(0, |glob| glob.split('/').count())
    }

    /// Gives the locations at or below which it reads.
    pub fn reads(&self) -> impl Iterator<Item = Location> {
        let base =
            (0..self.glob_depth()).fold(self.source.clone(), |at, _| at.parent().unwrap_or(at));
        std::iter::once(base).chain(self.mirrors.iter().cloned())
    }

    /// Whether the order of the two can matter.
    pub fn conflicts_with(&self, other: &Self) -> bool {
        Footprint::of(self).conflicts_with(&Footprint::of(other))
    }

    fn looks_like_file(&self) -> bool {
        let has_extension = |name: OsString| Path::new(&name).extension().is_some();
        self.glob.is_none()
            && !self.fills_folder()
            && !self.source.names_folder()
            && (!self.checksums.is_empty() || self.source.name().is_some_and(has_extension))
    }
}

impl fmt::Display for Transfer {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} -> {}", self.source, self.destination)
    }
}

fn reachable(text: &OsStr, folder: &Path, schemes: &Schemes) -> Result<Location, Complaint> {
    let location = Location::parse(text, folder).map_err(|message| (message, None))?;
    let scheme = location.scheme();
    let Some(schemes) = schemes.names() else { return Ok(location) };
    if schemes.contains(scheme) {
        return Ok(location);
    }
    let mend = match closest(scheme, schemes.iter().map(String::as_str)) {
        Some(known) => format!("did you mean {known}://?"),
        None => "use a command that fetches it, or give it a tool under transfer.tools".into(),
    };
    Err((format!("{scheme}:// is not supported"), Some(mend)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<Transfer, SyntaxError> {
        let words: Vec<Operand> = line.split(' ').map(|word| OsString::from(word).into()).collect();
        Transfer::parse(&words[0], &words[1], &words[2..], Path::new("/w"))
    }

    #[test]
    fn a_glob_starts_at_the_first_part_with_a_wildcard() {
        for (source, glob) in [
            ("a/r*/x/?.fa", Some("r*/x/?.fa")),
            ("http://h/d/*.gz?x=*", Some("*.gz")),
            ("http://[::1]/f?x=1", None),
            ("a[1", None),
            ("a/**/[^x]", Some("*/[!x]")),
        ] {
            assert_eq!(parse(&format!("{source} out")).unwrap().glob.as_deref(), glob);
        }
    }

    #[test]
    fn quoted_wildcards_are_literal() {
        let mut source = Operand::default();
        source.push(b"a[1]", true);
        let location = Location::local(Path::new("/a[1]"));
        assert_eq!(source.glob(&location), None);
        source.push(b"*", false);
        assert_eq!(source.glob(&location).as_deref(), Some("a[[]1]*"));
    }

    #[test]
    fn a_bad_key_is_named_with_its_mend() {
        let error = parse("a b optional=yes miror=x").unwrap_err();
        assert_eq!((error.operand, error.mend.as_deref()), (3, Some("did you mean mirror=?")));
        assert!(parse("a b md5=abc").unwrap_err().message.contains("32 hexadecimal digits, not 3"));
    }

    #[test]
    fn transfers_conflict_when_one_touches_what_the_other_writes() {
        let conflict = |a, b| parse(a).unwrap().conflicts_with(&parse(b).unwrap());
        assert!(
            conflict("a b/", "b/c d") && conflict("x/ d/", "y/ d/") && conflict("a b", "*.fa c")
        );
        assert!(!conflict("a b", "a bc") && !conflict("x.fa d/", "y.fa d/"));
    }
}
