//! Reads WebDAV's answer to `PROPFIND`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use restage_base::printable;
use restage_lfs_ext::Mtime;

use url::Url;

use crate::location::is_name;
use crate::protocol::{Entry, EntryKind, Version, xml};

/// Gives what lies directly below `folder`, and the folder itself as `.`. An error is the reason
/// why the answer cannot be taken for complete. With `is_unescaped`, a `%` in an address stands for
/// itself.
pub(super) fn entries(
    answer: &[u8],
    folder: &Url,
    is_unescaped: bool,
) -> Result<Vec<(OsString, Entry)>, String> {
    let mut text = String::new();
    for chunk in answer.utf8_chunks() {
        text += &chunk.valid().replace('%', if is_unescaped { "%25" } else { "%" });
        text.extend(percent_encode(chunk.invalid(), NON_ALPHANUMERIC));
    }
    let (mut responses, mut current) = (Vec::new(), Description::default());
    xml::walk(&text, Some("DAV:"), |path, text| {
        match path {
            ["multistatus", "response"] => {
                responses.push(std::mem::take(&mut current).read(folder)?)
            }
            ["multistatus", "response", inner @ ..] => current.add(inner, text.trim()),
            ["multistatus", ..] => {}
            _ => return Err("it is no multistatus".into()),
        }
        Ok(())
    })?;
    let asked = segments(folder);
    // Behind a proxy, the server names the folder by another path. Its own entry is then the shortest.
    let shortest = responses.iter().min_by_key(|(path, _)| path.len());
    let parent = match shortest.ok_or("it is empty")? {
        _ if responses.iter().all(|(path, _)| path.starts_with(&asked)) => &asked,
        (path, entry) if entry.kind == EntryKind::Folder || responses.len() == 1 => path,
        _ => return Err("it describes another folder".into()),
    };
    let mut entries = Vec::new();
    for (path, entry) in &responses {
        match path.strip_prefix(&parent[..]) {
            Some([]) => entries.push((".".into(), entry.clone())),
            Some([name]) if is_name(name) => entries.push((name.clone(), entry.clone())),
            // Some servers ignore the depth that was asked for.
            Some([_, _, ..]) => {}
            _ => return Err(format!("it names {}", printable(path.join("/".as_ref())))),
        }
    }
    Ok(entries)
}

fn segments(url: &Url) -> Vec<OsString> {
    let parts = url.path().split('/').filter(|part| !part.is_empty());
    parts.map(|part| OsString::from_vec(percent_decode_str(part).collect())).collect()
}

/// What one `response` element says.
#[derive(Default)]
struct Description {
    address: Option<String>,
    /// A status outside `propstat` is about the entry as a whole. 507 marks a listing that was cut.
    status: Option<String>,
    /// Its entity tag need not be spelled as that of a GET, so it is not taken.
    version: Version,
    is_folder: bool,
}

impl Description {
    /// Takes the element at `path` below the `response`.
    fn add(&mut self, path: &[&str], text: &str) {
        match path {
            [.., "collection"] => self.is_folder = true,
            _ if text.is_empty() => {}
            ["href"] => drop(self.address.get_or_insert(text.into())),
            ["status"] => self.status = Some(text.into()),
            [.., "getcontentlength"] => self.version.size = text.parse().ok(),
            [.., "getlastmodified"] => {
                self.version.mtime =
                    super::response::date(text).map(|time| Mtime(time.timestamp(), 0));
            }
            _ => {}
        }
    }

    /// Gives the path that it describes, and what is there.
    fn read(self, folder: &Url) -> Result<(Vec<OsString>, Entry), String> {
        let address = self.address.ok_or("one of its entries has no address")?;
        if let Some(status) = self.status.filter(|status| !status.contains(" 2")) {
            return Err(format!("it has {status} for {}", printable(address)));
        }
        // Some servers leave these characters of a name as they are.
        let escaped = ['#', '?', '\\', '\t', '\n']
            .iter()
            .fold(address, |text, &c| text.replace(c, &format!("%{:02X}", c as u8)));
        let path = segments(&folder.join(&escaped).map_err(|error| error.to_string())?);
        let kind = if self.is_folder { EntryKind::Folder } else { EntryKind::File };
        Ok((path, Entry { kind, version: self.version, mode: None }))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn names(responses: &[(&str, &str)]) -> Result<Vec<OsString>, String> {
        let response =
            |(href, rest): &(&str, &str)| format!("<response><href>{href}</href>{rest}</response>");
        let body: String = responses.iter().map(response).collect();
        let answer = format!(r#"<multistatus xmlns="DAV:">{body}</multistatus>"#);
        let entries =
            entries(answer.as_bytes(), &Url::parse("http://h/store/run/").unwrap(), false)?;
        Ok(entries.into_iter().map(|(name, _)| name).collect())
    }

    const FOLDER: &str = "<collection/>";

    #[test]
    fn a_folder_is_found_under_any_prefix() {
        for top in ["/store/run", "/run", "", "http://inner:81/a/b/store/run"] {
            let found = names(&[(&format!("{top}/a"), ""), (&format!("{top}/"), FOLDER)]);
            assert_eq!(found.unwrap(), ["a", "."], "{top}");
        }
    }

    #[test]
    fn an_answer_that_leaves_something_out_is_refused() {
        let cut = "<status>HTTP/1.1 507 Insufficient Storage</status>";
        for responses in [
            &[][..],
            &[("/store/run/", cut), ("/store/run/a", "")],
            &[("/store/run/", FOLDER), ("/other/run/a", "")],
            &[("/store/run/", FOLDER), ("/store/run/a%2Fb", "")],
            &[("/run/a", ""), ("/run/b", "")],
        ] {
            assert!(names(responses).is_err(), "{responses:?}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_answer_yields_a_name_that_leaves_the_folder(
            href in r"(/store/run|/|\.\.|%2[eEfF]|%00|x|http://o){0,8}",
        ) {
            if let Ok(names) = names(&[(&href, ""), ("/store/run/ok", "")]) {
                prop_assert!(names.iter().all(|name| name == "." || is_name(name)));
                prop_assert_eq!(names.last().unwrap(), "ok");
            }
        }
    }
}
