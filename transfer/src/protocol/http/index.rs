//! Reads a server's index page as the listing of a folder.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use percent_encoding::{AsciiSet, percent_decode_str, percent_encode};
use url::Url;

use crate::location::is_name;
use crate::protocol::{Entry, EntryKind};

/// The links of `page` that lead directly below `folder`. Parents, sort orders and other sites
/// are not among them.
pub(super) fn entries(page: &[u8], folder: &Url) -> Vec<(OsString, Entry)> {
    let decode = |path| percent_decode_str(path).collect::<Vec<u8>>();
    let parent = decode(folder.path());
    let child = |link: &[u8]| {
        let link = percent_encode(link, &AsciiSet::EMPTY).to_string();
        let url = folder.join(&html_escape::decode_html_entities(&link)).ok()?;
        if url.origin() != folder.origin() || url.query().is_some() {
            return None;
        }
        let path: Vec<u8> = percent_decode_str(url.path()).collect();
        let (name, kind) = match path.strip_prefix(&parent[..])? {
            [name @ .., b'/'] => (name, EntryKind::Folder),
            name => (name, EntryKind::File),
        };
        Some((OsString::from_vec(name.to_vec()), Entry::bare(kind)))
            .filter(|(name, _)| is_name(name))
    };
    links(page).filter_map(child).collect::<BTreeMap<_, _>>().into_iter().collect()
}

/// The `href` of each `<a>`.
fn links(page: &[u8]) -> impl Iterator<Item = &[u8]> {
    page.find_iter("<").filter_map(|start| {
        let [b'a' | b'A', blank, rest @ ..] = &page[start + 1..] else { return None };
        let mut rest = blank.is_ascii_whitespace().then_some(rest)?;
        loop {
            rest = rest.trim_ascii_start();
            let (name, after) = rest.split_at(rest.find_byteset("=<> \t\r\n").filter(|&n| n > 0)?);
            rest = after.trim_ascii_start();
            let Some(after) = rest.strip_prefix(b"=") else { continue };
            let value;
            (value, rest) = match after.trim_ascii_start() {
                [quote @ (b'"' | b'\''), quoted @ ..] => quoted.split_once_str(&[*quote])?,
                bare => bare.split_at(bare.find_byteset("<> \t\r\n")?),
            };
            if name.eq_ignore_ascii_case(b"href") {
                return Some(value);
            }
        }
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn names(page: &str) -> Vec<String> {
        let entries = entries(page.as_bytes(), &Url::parse("http://h/d%20x/").unwrap());
        let mark = |entry: &Entry| if entry.kind == EntryKind::Folder { "/" } else { "" };
        entries.iter().map(|(name, entry)| format!("{}{}", name.display(), mark(entry))).collect()
    }

    #[test]
    fn only_links_directly_below_the_folder_count() {
        let page = r#"<a href="../">up</a> <a href="?C=N">sort</a> <A class=x HREF='a&amp;b'>
            <a href="sub/"><a href="sub/"> <a href=/d%20x/abs> <a href="http://other/d%20x/y">
            <a href="/etc/passwd"> <a href="..%2Fz"> <a href="sub/deep"> <a download href="%23c">"#;
        assert_eq!(names(page), ["#c", "a&b", "abs", "sub/"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_page_yields_a_name_that_leaves_the_folder(
            page in r#"(<a href="|<a |href|["'=<> /\\é]|\.\.|%2[eEfF]|%00|&#47;|x){0,30}"#,
        ) {
            for name in names(&page) {
                prop_assert!(is_name(name.strip_suffix('/').unwrap_or(&name).as_ref()));
            }
        }
    }
}
