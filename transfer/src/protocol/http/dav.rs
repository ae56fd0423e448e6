//! Reads WebDAV's answer to `PROPFIND`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use percent_encoding::percent_decode_str;
use restage_lfs_ext::Mtime;
use roxmltree::{Document, Node};
use url::Url;

use crate::location::is_name;
use crate::protocol::{Entry, EntryKind, Version};

/// What lies directly below `folder`, and the folder itself as `.`. `None` if it is no such answer.
pub(super) fn entries(answer: &[u8], folder: &Url) -> Option<Vec<(OsString, Entry)>> {
    let text = String::from_utf8_lossy(answer);
    let document = Document::parse(&text)
        .ok()
        .filter(|document| document.root_element().has_tag_name(("DAV:", "multistatus")))?;
    let decoded =
        |url: &Url| percent_decode_str(url.path().trim_end_matches('/')).collect::<Vec<u8>>();
    let parent = decoded(folder);
    let entry = |response: Node<'_, '_>| {
        let find = |name| response.descendants().find(|node| node.has_tag_name(("DAV:", name)));
        let value = |name| find(name)?.text().map(str::trim).filter(|text| !text.is_empty());
        let name = match decoded(&folder.join(value("href")?).ok()?).strip_prefix(&parent[..])? {
            [] => ".".into(),
            [b'/', name @ ..] => {
                Some(OsString::from_vec(name.to_vec())).filter(|name| is_name(name))?
            }
            _ => return None,
        };
        let mtime = value("getlastmodified")
            .and_then(super::response::date)
            .map(|time| Mtime(time.timestamp(), 0));
        // Its entity tag need not be spelled as that of a GET, so it is not taken.
        let version = Version {
            size: value("getcontentlength").and_then(|size| size.parse().ok()),
            mtime,
            validator: None,
        };
        Some((
            name,
            Entry {
                kind: if find("collection").is_some() {
                    EntryKind::Folder
                } else {
                    EntryKind::File
                },
                version,
                mode: None,
            },
        ))
    };
    Some(document.root_element().children().filter_map(entry).collect())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_answer_yields_a_name_that_leaves_the_folder(href in r"(/d|/|\.\.|%2[eEfF]|%00|x|http://o){0,8}") {
            let answer = format!(r#"<multistatus xmlns="DAV:"><response><href>{href}</href></response><response><href>/d/ok</href></response></multistatus>"#);
            let names = entries(answer.as_bytes(), &Url::parse("http://h/d/").unwrap()).unwrap();
            prop_assert!(names.iter().all(|(name, _)| name == "." || is_name(name)) && names.last().unwrap().0 == "ok");
        }
    }
}
