//! Local paths and URIs as one type.

use std::borrow::Cow;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};
use restage_base::{printable, redact};
use serde::{Deserialize, Serialize};

/// What cannot stand in a URI at all.
const UNFIT: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'\\').add(b'`');
/// What a name must not be mistaken for.
const IN_NAME: &AsciiSet = &UNFIT.add(b'%').add(b'?').add(b'#').add(b'*').add(b'+').add(b';');

/// A member of an archive is written `unpack+ARCHIVE#/PATH`.
const MEMBER: (&str, &str) = ("unpack+", "#/");

/// A file or folder, here or elsewhere. It is stored as its URI and displayed without secrets.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Location {
    scheme: String,
    /// `[user@]host[:port]`
    authority: String,
    /// Percent-encoded, as the user wrote it: a server may tell `%2F` from `/`.
    path: String,
    query: Option<String>,
}

impl Location {
    /// `path` must be absolute.
    pub fn local(path: &Path) -> Self {
        Self::on("file", "", path.as_os_str().as_bytes())
    }

    /// Names a path on a host. A relative one starts at the user's home there, written `/~/`.
    pub fn on(scheme: &str, authority: &str, path: &[u8]) -> Self {
        let (start, path) = match path {
            [b'/', ..] => ("", path),
            b"~" | b"." => ("/~/", &b""[..]),
            [b'~' | b'.', b'/', rest @ ..] => ("/~/", rest),
            [b'~', ..] => ("/", path),
            _ => ("/~/", path),
        };
        let path = format!("{start}{}", percent_encode(path, IN_NAME));
        Self { scheme: scheme.into(), authority: authority.into(), path, query: None }
    }

    /// Reads a URI, `[user@]host:path`, or a path that starts at `folder` if it is relative.
    pub fn parse(text: &OsStr, folder: &Path) -> Result<Self, String> {
        let bytes = text.as_bytes();
        if bytes.is_empty() {
            return Err("the location is empty".into());
        }
        match split_scheme(bytes) {
            // A key is literal, as for the aws command.
            Some((scheme, _)) if scheme.eq_ignore_ascii_case("s3") => {
                return Self::from_uri(&bytes.replace("%", "%25"));
            }
            Some(_) => return Self::from_uri(bytes),
            None => {}
        }
        if let Some((host, path)) = split_host(bytes) {
            if ["http", "https", "ftp", "sftp", "s3", "file"].contains(&host)
                && path.starts_with(b"/")
            {
                return Err(format!("a URI starts with {host}://"));
            }
            if path.split_str("/").next().is_some_and(|rest| rest.find_byteset("@").is_some())
                && split_host(path).is_some()
            {
                return Err(NO_PASSWORDS.into());
            }
            return Self::on("sftp", host, path).uri().parse();
        }
        let whole = folder.join(text);
        let mut path: PathBuf = whole.components().filter(|c| *c != Component::CurDir).collect();
        if matches!(bytes.rsplit_str("/").next(), Some(b"" | b"." | b"..")) {
            path.push("");
        }
        Ok(Self::local(&path))
    }

    fn from_uri(uri: &[u8]) -> Result<Self, String> {
        let (scheme, rest) = split_scheme(uri).ok_or("not a URI")?;
        let scheme = scheme.to_ascii_lowercase();
        let is_web = matches!(&*scheme, "http" | "https");
        let rest = if is_web { rest.split_str("#").next().unwrap_or(rest) } else { rest };
        let (rest, query) = match rest.split_once_str("?") {
            Some((rest, query)) if is_web => (rest, Some(percent_encode(query, UNFIT).to_string())),
            _ => (rest, None),
        };
        let (authority, path) = rest.split_at(rest.find_byte(b'/').unwrap_or(rest.len()));
        let authority = authority.to_str().map_err(|_| "the host name is not UTF-8")?;
        if authority.rsplit_once('@').is_some_and(|(user, _)| user.contains(':')) {
            return Err(NO_PASSWORDS.into());
        }
        let authority = match (&*scheme, authority) {
            ("file", "" | "localhost") => "",
            ("file", _) => return Err("a file URI names no host: write file:///PATH".into()),
            _ if authority.starts_with('-') || authority.contains(char::is_control) => {
                return Err(format!("{} is not a host name", printable(authority)));
            }
            _ => authority,
        };
        let path =
            if path.is_empty() { "/".into() } else { percent_encode(path, UNFIT).to_string() };
        let location = Self { scheme, authority: authority.into(), path, query };
        if authority.is_empty()
            && ["http", "https", "ftp", "ftps", "sftp", "scp", "s3", "chirp"]
                .contains(&&*location.scheme)
        {
            return Err("the URL names no host".into());
        }
        if is_web && let Err(error) = url::Url::parse(&location.uri()) {
            return Err(format!("not a valid URL: {error}"));
        }
        if location.path_bytes().contains(&0) {
            return Err("a path cannot hold a NUL byte".into());
        }
        Ok(location)
    }

    /// Gives what an S3 key would name if its `%` began escapes, unless that is the same.
    pub(crate) fn with_escapes_read(&self) -> Option<Self> {
        (self.scheme == "s3").then_some(())?;
        let other = Self::from_uri(self.uri().replace("%25", "%").as_bytes()).ok()?;
        (other.path_bytes() != self.path_bytes()).then_some(other)
    }

    /// Gives the whole URI, with any secret that it holds.
    pub fn uri(&self) -> String {
        let Self { scheme, authority, path, query } = self;
        let (mark, query) = query.as_deref().map_or(("", ""), |query| ("?", query));
        [scheme, "://", authority, path, mark, query].concat()
    }

    /// Gives the path, or `None` for a location on another host.
    pub fn local_path(&self) -> Option<PathBuf> {
        (self.scheme == "file").then(|| OsString::from_vec(self.path_bytes()).into())
    }

    /// Whether it was written with a final slash.
    pub fn names_folder(&self) -> bool {
        self.path.ends_with('/')
    }

    /// Gives the last part of the path, if that can be the name of a file.
    pub fn name(&self) -> Option<OsString> {
        let last = self.path.trim_end_matches('/').rsplit('/').next()?;
        Some(OsString::from_vec(percent_decode_str(last).collect())).filter(|name| is_name(name))
    }

    /// Gives the location at `relative` below this one.
    pub fn join(&self, relative: &Path) -> Self {
        if relative.as_os_str().is_empty() {
            return self.clone();
        }
        let relative = Cow::from(percent_encode(relative.as_os_str().as_bytes(), IN_NAME));
        Self {
            scheme: self.scheme.clone(),
            authority: self.authority.clone(),
            path: [self.path.trim_end_matches('/'), "/", &relative].concat(),
            query: self.query.clone(),
        }
    }

    /// Gives the folder that holds it, unless it is the top.
    pub fn parent(&self) -> Option<Self> {
        let (parent, _) = self.path.trim_end_matches('/').rsplit_once('/')?;
        Some(Self { path: format!("{parent}/"), ..self.clone() })
    }

    /// Names what has `path` in the archive that this names.
    pub(crate) fn member(&self, path: &Path) -> Self {
        let (mark, query) = self.query.as_deref().map_or(("", ""), |query| ("?", query));
        let inner = percent_encode(path.as_os_str().as_bytes(), IN_NAME);
        Self {
            scheme: [MEMBER.0, &self.scheme].concat(),
            authority: self.authority.clone(),
            path: format!("{}{mark}{query}{}{inner}", self.path, MEMBER.1),
            query: None,
        }
    }

    /// Gives the archive and the path in it, if this names a member of one.
    #[doc(hidden)]
    pub fn as_member(&self) -> Option<(Self, PathBuf)> {
        let scheme = self.scheme.strip_prefix(MEMBER.0)?;
        let (outer, inner) = self.path.rsplit_once(MEMBER.1)?;
        let archive = format!("{scheme}://{}{outer}", self.authority).parse().ok()?;
        Some((archive, OsString::from_vec(percent_decode_str(inner).collect()).into()))
    }

    /// Gives the file that has to be read to get this one: itself, or the archive that it is in.
    #[doc(hidden)]
    pub fn container(&self) -> Self {
        self.as_member().map_or_else(|| self.clone(), |(archive, _)| archive)
    }

    pub(crate) fn as_folder(&self) -> Self {
        Self { path: format!("{}/", self.path.trim_end_matches('/')), ..self.clone() }
    }

    /// Whether `other` is this location or lies below it, by their names alone.
    pub fn contains(&self, other: &Self) -> bool {
        self.host() == other.host() && other.segments().starts_with(&self.segments())
    }

    /// Whether both are on one server, by their names. `scp://` and `sftp://` reach the same one.
    pub(crate) fn is_on_host_of(&self, other: &Self) -> bool {
        let is_ssh = |at: &Self| matches!(at.scheme(), "scp" | "sftp");
        self.authority == other.authority
            && (self.scheme == other.scheme || (is_ssh(self) && is_ssh(other)))
    }

    /// Gives the path from the server's root, without `.` and `..`.
    pub(crate) fn plain_path(&self) -> PathBuf {
        let segments = self.segments().into_iter().map(OsString::from_vec);
        std::iter::once("/".into()).chain(segments).collect()
    }

    pub(crate) fn scheme(&self) -> &str {
        &self.scheme
    }

    /// Gives the scheme, user, host and port.
    pub fn server(&self) -> String {
        format!("{}://{}", self.scheme, self.authority)
    }

    /// Gives what one connection can reach.
    pub(crate) fn host(&self) -> (&str, &str) {
        (&self.scheme, &self.authority)
    }

    /// Gives the user, the host without brackets, and the port.
    pub(crate) fn address(&self) -> (Option<String>, &str, Option<u16>) {
        let (user, rest) = self
            .authority
            .rsplit_once('@')
            .map_or((None, &*self.authority), |(user, rest)| (Some(user), rest));
        let numbered =
            rest.rsplit_once(':').filter(|(host, _)| !host.contains(':') || host.ends_with(']'));
        let (host, port) = numbered
            .and_then(|(host, port)| Some((host, Some(port.parse().ok()?))))
            .unwrap_or((rest, None));
        (
            user.map(|user| percent_decode_str(user).decode_utf8_lossy().into()),
            host.trim_matches(['[', ']']),
            port,
        )
    }

    /// Gives the path without a final slash. It is relative if it starts at the user's home.
    pub(crate) fn server_path(&self) -> Vec<u8> {
        let path = self.path_bytes();
        match path.trim_end_with(|c| c == '/') {
            b"" => b"/".into(),
            b"/~" => b".".into(),
            path => path.strip_prefix(b"/~/").unwrap_or(path).into(),
        }
    }

    pub(crate) fn has_query(&self) -> bool {
        self.query.is_some()
    }

    pub(crate) fn path_bytes(&self) -> Vec<u8> {
        Cow::from(percent_decode_str(&self.path)).into_owned()
    }

    fn segments(&self) -> Vec<Vec<u8>> {
        let mut segments = Vec::new();
        for segment in self.path_bytes().split_str("/") {
            match segment {
                b"" | b"." => {}
                b".." => drop(segments.pop()),
                name => segments.push(name.to_vec()),
            }
        }
        segments
    }
}

const NO_PASSWORDS: &str = "a password does not belong in a location, where others can read it: put it in ~/.netrc, or use an SSH key or ~/.aws";

/// Whether `name` names something directly inside a folder.
pub(crate) fn is_name(name: &OsStr) -> bool {
    !matches!(name.as_bytes(), b"" | b"." | b"..") && name.as_bytes().find_byteset("/\0").is_none()
}

pub(crate) fn split_scheme(text: &[u8]) -> Option<(&str, &[u8])> {
    let (scheme, rest) = text.split_once_str("://")?;
    let fits = scheme.first()?.is_ascii_alphabetic()
        && scheme.iter().all(|b| b.is_ascii_alphanumeric() || b"+-.".contains(b));
    fits.then_some((scheme.to_str().ok()?, rest))
}

/// As for scp, a colon before any slash makes a host name.
fn split_host(text: &[u8]) -> Option<(&str, &[u8])> {
    let colon = match text.find("]:") {
        Some(bracket) if text.starts_with(b"[") || text[..bracket].contains_str("@[") => {
            bracket + 1
        }
        _ => text.find_byte(b':')?,
    };
    let host = text[..colon].to_str().ok()?;
    let fits = host.starts_with(|c: char| c.is_alphanumeric() || "[_".contains(c))
        && host.chars().all(|c| c.is_alphanumeric() || "@.-_[]:%".contains(c));
    fits.then_some((host, &text[colon + 1..]))
}

impl fmt::Display for Location {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((archive, member)) = self.as_member() {
            return out.pad(&format!("{archive}{}{}", MEMBER.1, printable(member)));
        }
        match self.local_path() {
            Some(path) => out.pad(&printable(path)),
            None if self.scheme == "s3" => out.pad(&printable(OsStr::from_bytes(
                &[self.server().as_bytes(), &self.path_bytes()].concat(),
            ))),
            None => out.pad(&printable(redact(&self.uri()))),
        }
    }
}

impl From<Location> for String {
    fn from(location: Location) -> Self {
        location.uri()
    }
}

impl TryFrom<String> for Location {
    type Error = String;

    fn try_from(uri: String) -> Result<Self, String> {
        uri.parse()
    }
}

impl std::str::FromStr for Location {
    type Err = String;

    /// Reads a URI, and no other spelling.
    fn from_str(uri: &str) -> Result<Self, String> {
        Self::from_uri(uri.as_bytes())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn parse(text: &str) -> Result<String, String> {
        Location::parse(text.as_ref(), Path::new("/work")).map(|location| location.uri())
    }

    #[test]
    fn each_way_of_writing_a_location_gives_its_uri() {
        for (text, uri) in [
            ("a b/./c#1", "file:///work/a%20b/c%231"),
            (".", "file:///work/"),
            ("./lab:x", "file:///work/lab:x"),
            ("file://localhost/x", "file:///x"),
            ("HTTPS://h/a%2Fb c?v=1#top", "https://h/a%2Fb%20c?v=1"),
            ("me@lab:reads/", "sftp://me@lab/~/reads/"),
            ("lab:", "sftp://lab/~/"),
            ("[::1]:/x", "sftp://[::1]/x"),
        ] {
            assert_eq!(parse(text).as_deref(), Ok(uri));
        }
    }

    #[test]
    fn passwords_and_broken_uris_are_refused() {
        for text in ["ftp://me:pw@h/x", "me:pw@lab:/x"] {
            assert!(parse(text).unwrap_err().contains(".netrc"), "{text}");
        }
        for text in ["", "http:/h/x", "http:///x", "http://h:port/", "file://h/x", "sftp://-oX/y"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_member_keeps_its_archive_and_its_path() {
        for archive in ["https://h/a.tar?token=abc&b=%23", "file:///x%23/a.zip", "ftp://h/#/a"] {
            let (archive, path): (Location, _) = (archive.parse().unwrap(), Path::new("d#/a b?%"));
            let stored: Location = archive.member(path).uri().parse().unwrap();
            assert_eq!(stored.as_member(), Some((archive, path.into())));
            assert!(!stored.to_string().contains("abc"));
        }
    }

    #[test]
    fn tokens_are_not_displayed() {
        let location: Location = "https://h/f?v=2&X-Amz-Signature=abc".parse().unwrap();
        assert_eq!(location.to_string(), "https://h/f?v=2&X-Amz-Signature=***");
    }

    #[test]
    fn a_name_that_could_leave_a_folder_is_no_name() {
        for uri in ["http://h/a%2F..%2Fb", "http://h/%2e%2e", "http://h/"] {
            assert_eq!(uri.parse::<Location>().unwrap().name(), None);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_path_survives_its_uri(name in prop::collection::vec(1..=255u8, 0..20)) {
            let path = PathBuf::from(OsString::from_vec([b"/", &name[..]].concat()));
            let stored: Location = Location::local(&path).uri().parse().unwrap();
            prop_assert_eq!(stored.local_path().unwrap().into_os_string(), path.into_os_string());
        }

        #[test]
        fn whatever_parses_can_be_stored(text in "(http://|a:|[\\[\\]@:/?#%=&é ]|key|x){0,12}") {
            prop_assert_eq!(redact(&text).len(), text.len());
            if let Ok(location) = Location::parse(text.as_ref(), Path::new("/")) {
                prop_assert_eq!(location.uri().parse(), Ok(location));
            }
        }
    }
}
