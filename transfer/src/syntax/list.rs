//! `list=yes`: a list of locations, one a line, plain or as `md5sum` and `sha256sum` write them.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use bstr::ByteSlice;
use restage_base::{printable, redact};

use crate::Location;
use crate::checksum::{Algorithm, Checksum};
use crate::location::split_scheme;

const MOST_ENTRIES: usize = 1_000_000;
const LONGEST_LINE: usize = 16 << 10;

/// What a list says of one file or folder.
#[derive(Debug, PartialEq)]
pub(crate) struct Named {
    pub source: Location,
    /// Its path below the list's folder is its path below the destination too.
    pub is_below: bool,
    pub checksums: Vec<Checksum>,
}

/// What becomes of blanks after a name that follows a checksum.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Blanks {
    Kept,
    Trimmed,
}

/// Gives what the list at `at` names, by its path below the destination. An error names its line.
pub(crate) fn parse(
    text: &[u8],
    at: &Location,
    blanks: Blanks,
) -> Result<BTreeMap<PathBuf, Named>, String> {
    let text = restage_base::normalise_text(text);
    let start =
        text.trim_ascii_start().iter().take(9).map(u8::to_ascii_lowercase).collect::<Vec<_>>();
    if start.starts_with(b"<!doctype") || start.starts_with(b"<html") {
        return Err("it is a web page, such as a login's, and no list".into());
    }
    let mut all = BTreeMap::<PathBuf, Named>::new();
    for (number, line) in content_lines(&text) {
        let mut add = || {
            if line.len() > LONGEST_LINE || all.len() == MOST_ENTRIES {
                return Err(format!(
                    "a list may have {MOST_ENTRIES} names, and a line {LONGEST_LINE} bytes"
                ));
            }
            let line = if blanks == Blanks::Trimmed { line.trim_ascii_end() } else { line };
            let (name, checksum) = split(line, at)?;
            let (path, named) = resolve(&name, checksum.is_some(), at)?;
            let source = named.source.clone();
            let known = all.entry(path.clone()).or_insert(named);
            if known.source != source {
                return Err(format!(
                    "{source} and {} would both land at {}",
                    known.source,
                    printable(path)
                ));
            }
            let Some(checksum) = checksum else { return Ok(()) };
            match known.checksums.iter().find(|other| other.algorithm == checksum.algorithm) {
                Some(other) if *other != checksum => {
                    return Err(format!("it gives {source} a second checksum"));
                }
                Some(_) => {}
                None => known.checksums.push(checksum),
            }
            Ok(())
        };
        add().map_err(|reason: String| format!("line {number}: {}", redact(&reason)))?;
    }
    // A folder may bring a link, through which the other entry would be written.
    match all.keys().zip(all.keys().skip(1)).find(|(outer, inner)| inner.starts_with(outer)) {
        Some((outer, inner)) => {
            Err(format!("it names both {} and {}", printable(outer), printable(inner)))
        }
        None => Ok(all),
    }
}

/// Gives each line with its number, but no blank one, no comment, and nothing of a PGP signature.
fn content_lines(text: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let is_signed = text.starts_with(b"-----BEGIN PGP SIGNED MESSAGE");

    (1..)
        .zip(text.lines())
        .skip_while(move |(_, line)| is_signed && !line.is_empty())
        .take_while(|(_, line)| !line.starts_with(b"-----BEGIN PGP SIGNATURE"))
        .filter(|(_, line)| line.trim_ascii().first().is_some_and(|first| *first != b'#'))
}

/// Gives a line's name, and its checksum if it has one.
fn split(line: &[u8], list: &Location) -> Result<(Vec<u8>, Option<Checksum>), String> {
    let is_digest = |word: &[u8]| {
        matches!(word.len(), 32 | 40 | 56 | 64 | 96 | 128) && word.iter().all(u8::is_ascii_hexdigit)
    };
    let (is_escaped, rest) = line
        .trim_ascii_start()
        .strip_prefix(b"\\")
        .map_or((false, line.trim_ascii_start()), |rest| (true, rest));
    let tagged = rest
        .split_once_str(" (")
        .and_then(|(tag, rest)| Some((tag, rest.trim_ascii_end().rsplit_once_str(") = ")?)))
        // OpenSSL writes no blank before the bracket, nor after it.
        .or_else(|| {
            let (tag, rest) = rest.split_once_str("(")?;
            Some((tag, rest.trim_ascii_end().rsplit_once_str(")= ")?))
                .filter(|_| !tag.contains(&b' '))
        });
    let (tag, name, digest) =
        match (tagged, rest.find_byteset(" \t").map(|blank| rest.split_at(blank))) {
            (Some((tag, (name, digest))), _) if is_digest(digest) && !is_digest(tag) => {
                (tag.to_ascii_lowercase(), name, digest)
            }
            (_, Some((digest, name))) if is_digest(digest) && !name.trim_ascii().is_empty() => (
                Vec::new(),
                name[1..].strip_prefix(b" ").or(name[1..].strip_prefix(b"*")).unwrap_or(&name[1..]),
                digest,
            ),
            _ => return Ok((line.trim_ascii().into(), None)),
        };
    let own_name = list.name().unwrap_or_default().to_string_lossy().to_lowercase();
    let algorithm = match (&tag[..], digest.len()) {
        (b"" | b"md5", 32) => Algorithm::Md5,
        (b"", 64) if ["b3", "blake3"].iter().any(|sign| own_name.contains(sign)) => {
            Algorithm::Blake3
        }
        (b"" | b"sha256" | b"sha2-256", 64) => Algorithm::Sha256,
        (b"blake3", 64) => Algorithm::Blake3,
        _ => return Err("its checksum is none of MD5, SHA-256 and BLAKE3".into()),
    };
    let unescape = |part: &[u8]| part.replace("\\n", "\n").replace("\\r", "\r");
    let name = if is_escaped {
        bstr::join("\\", name.split_str("\\\\").map(unescape))
    } else {
        name.into()
    };
    Ok((name, Some(Checksum::parse(algorithm, &digest.to_str_lossy())?)))
}

/// Gives where `name` lands, and where it is. Beside a checksum a colon makes no host.
fn resolve(name: &[u8], is_summed: bool, list: &Location) -> Result<(PathBuf, Named), String> {
    let (folder, text) = (list.parent().unwrap_or_else(|| list.clone()), OsStr::from_bytes(name));
    if name.contains(&0) {
        return Err("it holds a NUL byte, so this is no list".into());
    }
    let is_plain_path = split_scheme(name).is_none()
        && (is_summed || list.local_path().is_none() || !name.contains(&b':'));
    let parts = Path::new(text).components().filter(|part| *part != Component::CurDir);
    if is_plain_path
        && parts.clone().all(|part| matches!(part, Component::Normal(_)))
        && parts.clone().next().is_some()
    {
        let path: PathBuf = parts.collect();
        let source = folder.join(&path);
        let source = if name.ends_with(b"/") { source.as_folder() } else { source };
        return Ok((path, Named { source, is_below: true, checksums: Vec::new() }));
    }
    let source = match folder.local_path() {
        Some(folder) if is_plain_path => Location::local(&folder.join(text)),
        Some(folder) => Location::parse(text, &folder)?,
        None => Location::parse(text, "/".as_ref())?,
    };
    // Servers differ in what they make of an escaped slash.
    let is_devious = source.uri().to_ascii_lowercase().contains("%2f")
        || source.path_bytes().split_str("/").any(|part| part == b"..");
    let is_inside =
        folder.contains(&source) && !is_devious && !source.path_bytes().starts_with(b"//");
    let below = source.plain_path().strip_prefix(folder.plain_path()).ok().map(PathBuf::from);
    let below = below.filter(|path| is_inside && !path.as_os_str().is_empty());
    let path = match below.clone() {
        Some(path) if list.local_path().is_none() || !Path::new(text).is_absolute() => path,
        // A server must not be able to have the user's own files, or other servers', fetched.
        _ if list.local_path().is_none() => {
            return Err(format!(
                "a list from a server can name only files beside or below it, and not {}",
                printable(text)
            ));
        }
        _ => source
            .name()
            .ok_or_else(|| format!("{source} has no name that a file could take"))?
            .into(),
    };
    Ok((path.clone(), Named { source, is_below: below == Some(path), checksums: Vec::new() }))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const MD5: &str = "0123456789abcdef0123456789ABCDEF";

    fn read(text: impl AsRef<[u8]>, at: &str) -> Result<Vec<String>, String> {
        let all = parse(text.as_ref(), &at.parse().unwrap(), Blanks::Kept)?;
        let show = |(path, named): (PathBuf, Named)| {
            format!("{} {} {}", path.display(), named.source, named.checksums.len())
        };
        Ok(all.into_iter().map(show).collect())
    }

    #[test]
    fn each_tools_lines_are_read() {
        let text = format!(
            "# note\n\n{MD5}  a b\n{MD5} *./d/c\n{MD5} e:f\nMD5 (g (1)) = {MD5}\n\\{MD5}  h\\\\n\n  plain \na b\n"
        );
        let expected = [
            "a b /v/a b 1",
            "d/c /v/d/c 1",
            "e:f /v/e:f 1",
            "g (1) /v/g (1) 1",
            "h\\n /v/h\\n 1",
            "plain /v/plain 0",
        ];
        let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let signed = format!(
            "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n{text}-----BEGIN PGP SIGNATURE-----\nx"
        );
        let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for form in [
            text.replace('\n', "\r").into_bytes(),
            text.into(),
            windows.into(),
            signed.into(),
            wide,
        ] {
            assert_eq!(read(form, "file:///v/SUMS").unwrap(), expected);
        }
    }

    #[test]
    fn openssls_lines_are_read() {
        let text = format!("MD5(a (1))= {MD5}\nSHA2-256(a (1))= {MD5}{MD5}\n");
        assert_eq!(read(text, "file:///v/SUMS").unwrap(), ["a (1) /v/a (1) 2"]);
    }

    #[test]
    fn what_lies_elsewhere_lands_under_its_own_name() {
        let found = read("https://h/x/a?v=1\nlab:d/b\n/v/d/c\n../e", "file:///v/list").unwrap();
        assert_eq!(
            found,
            ["a https://h/x/a?v=1 0", "b sftp://lab/~/d/b 0", "c /v/d/c 0", "e /v/../e 0"]
        );
        assert_eq!(read("http://h/v/d/a", "http://h/v/list").unwrap(), ["d/a http://h/v/d/a 0"]);
    }

    #[test]
    fn a_doubtful_list_is_refused() {
        let other = MD5.replace('0', "1");
        for (text, reason) in [
            ("/x/a\n/y/a".into(), "line 2: /y/a and /x/a would both land at a"),
            (format!("{MD5}  a\n{other}  a"), "second checksum"),
            (format!("{MD5}01234567  a"), "none of MD5"),
            ("d\nd-\nd/link/x".into(), "both d and d/link/x"),
            ("\n<!DOCTYPE html>\n<title>Log in</title>".into(), "it is a web page"),
        ] {
            assert!(read(text, "file:///v/list").unwrap_err().contains(reason), "{reason}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 3000, ..Default::default() })]

        #[test]
        fn a_servers_list_names_nothing_outside_its_folder(line in r"(http://h|http://o|file://|lab:|/|/v|\.\.|\.|%2[eEfF]|\\|x){1,7}") {
            let folder: Location = "http://h/v/".parse().unwrap();
            for (path, named) in parse(line.as_bytes(), &folder.join("list".as_ref()), Blanks::Kept).unwrap_or_default() {
                prop_assert!(path.components().all(|part| matches!(part, Component::Normal(_))) && path != Path::new(""));
                prop_assert!(url::Url::parse(&named.source.uri()).unwrap().as_str().starts_with("http://h/v/"));
            }
        }
    }
}
