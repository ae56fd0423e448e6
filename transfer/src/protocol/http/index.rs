//! Reads a server's index page as the listing of a folder.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use bstr::ByteSlice;
use html5gum::emitters::callback::{CallbackEmitter, CallbackEvent};
use html5gum::{Span, Tokenizer};
use percent_encoding::{AsciiSet, percent_decode_str, percent_encode};
use url::Url;

use crate::location::is_name;
use crate::protocol::{Entry, EntryKind};

/// How the pages that servers make of a folder begin. They give each subfolder a final slash.
const TITLES: [&str; 4] = ["index of", "directory listing", "to parent directory", "listing of"];
/// A link to the same folder with one of these parameters, or with a small number, leads to more of it.
const PAGING: [&str; 8] =
    ["page", "offset", "start", "marker", "cursor", "after", "skip", "continuation-token"];

/// Web servers take no longer one.
const LONGEST_ADDRESS: usize = 16 << 10;

/// Whether a web server has made `page` of a folder. Other pages follow no rules.
pub(super) fn is_automatic(page: &[u8]) -> bool {
    let start = page[..page.len().min(8 << 10)].to_ascii_lowercase();
    // Go's file server sends nothing but the links.
    TITLES.iter().any(|title| start.contains_str(title)) || start.contains_str("<pre>\n</pre>")
}

/// Gives the links of `page` that lead directly below `folder`. Parents, sort orders and other
/// sites are not among them. An error is the reason why the page cannot be taken for a complete
/// listing.
pub(super) fn entries(page: &[u8], folder: &Url) -> Result<Vec<(OsString, Entry)>, &'static str> {
    let parent: Vec<u8> = percent_decode_str(folder.path()).collect();
    let mut found = BTreeMap::new();
    let mut base = None;
    for reference in references(page) {
        let (Reference::Link(address) | Reference::Base(address)) = &reference;
        let address = percent_encode(address, &AsciiSet::EMPTY).to_string();
        let joined = base.as_ref().unwrap_or(folder).join(&address).ok();
        let Some(url) = joined.filter(|url| url.as_str().len() <= LONGEST_ADDRESS) else {
            continue;
        };
        if let Reference::Base(_) = reference {
            base.get_or_insert(url);
            continue;
        }
        let path: Vec<u8> = percent_decode_str(url.path()).collect();
        let below = path.strip_prefix(&parent[..]).filter(|_| url.host() == folder.host());
        // A proxy for FTP offers each file in further ways.
        let is_variant = url.scheme() == "ftp" && url.path().contains(";type=");
        let Some(below) = below.filter(|_| !is_variant) else { continue };
        let (name, kind) = match below.split_once_str("/") {
            _ if below.is_empty() && leads_to_more(&url) => {
                return Err("it is one of several pages");
            }
            Some((name, b"")) => (name, EntryKind::Folder),
            None if url.query().is_none() || url.query() == folder.query() => {
                (below, EntryKind::File)
            }
            split => (split.map_or(below, |(name, _)| name), EntryKind::Unclear),
        };
        let name = OsString::from_vec(name.to_vec());
        if is_name(&name) && (kind != EntryKind::Unclear || !found.contains_key(&name)) {
            found.insert(name, Entry::bare(kind));
        }
    }
    let has_entries = found.values().any(|entry| entry.kind != EntryKind::Unclear);
    match has_entries || (found.is_empty() && shows_empty_folder(page)) {
        true => Ok(found.into_iter().collect()),
        false => Err("it has no link to a file in this folder"),
    }
}

/// A page without entries may also ask for a login, or leave the listing to a script.
fn shows_empty_folder(page: &[u8]) -> bool {
    let has = |text: &str| page.to_ascii_lowercase().contains_str(text);
    let leads_up = |link| matches!(link, Reference::Link(to) if to == b".." || to == b"../");
    match references(page).any(leads_up) {
        true => is_automatic(page) || (has("<table") && !has("password")),
        false => is_automatic(page) && !has("<script"),
    }
}

fn leads_to_more(url: &Url) -> bool {
    url.query_pairs().any(|(name, value)| {
        (PAGING.contains(&&*name.to_lowercase()) || value.parse::<u16>().is_ok())
            && !matches!(&*value, "" | "0" | "1")
    })
}

/// Whether `page` was begun as a document, and not ended as one.
pub(super) fn is_unfinished(page: &[u8]) -> bool {
    let page = page.to_ascii_lowercase();
    page.contains_str("<html") && !page.contains_str("</html")
}

/// An address in a page.
enum Reference {
    Link(Vec<u8>),
    /// The links after it start here.
    Base(Vec<u8>),
}

/// Gives the `href` of each `<a>` and `<base>`, as a browser reads them: not in comments or scripts.
fn references(page: &[u8]) -> impl Iterator<Item = Reference> {
    let mut kind: Option<fn(Vec<u8>) -> Reference> = None;
    let mut is_address = false;
    let mut emitter = CallbackEmitter::new(move |event: CallbackEvent<'_>, _: Span<()>| {
        match event {
            CallbackEvent::OpenStartTag { name: b"a" } => kind = Some(Reference::Link),
            CallbackEvent::OpenStartTag { name: b"base" } => kind = Some(Reference::Base),
            CallbackEvent::OpenStartTag { .. } | CallbackEvent::CloseStartTag { .. } => kind = None,
            CallbackEvent::AttributeName { name } => is_address = name == b"href",
            CallbackEvent::AttributeValue { value } if is_address => {
                return kind.take().map(|kind| kind(value.to_vec()));
            }
            _ => {}
        }
        None
    });
    emitter.naively_switch_states(true);
    Tokenizer::new_with_emitter(page, emitter).flatten()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn read(page: &str) -> Result<Vec<(OsString, Entry)>, &'static str> {
        entries(page.as_bytes(), &Url::parse("http://h/d%20x/").unwrap())
    }

    fn names(page: &str) -> Vec<String> {
        let mut entries = read(page).unwrap_or_default();
        entries.retain(|(_, entry)| entry.kind != EntryKind::Unclear);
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

    #[test]
    fn a_page_is_read_as_a_browser_reads_it() {
        let page = r#"<!-- <a href="old"> --><script>"<a href='code'>"</script><a title="a>b" href="new">
            <base href="/elsewhere/"><a href="other"><a href="../d%20x/back">"#;
        assert_eq!(names(page), ["back", "new"]);
        assert!(names(&r#"<a x="" y=""#.repeat(100_000)).is_empty());
    }

    #[test]
    fn only_a_servers_own_index_may_be_empty() {
        assert_eq!(read("<h1>Index of /d x/</h1> <a href='../'>../</a>"), Ok(Vec::new()));
        for page in [
            "<form>Please log in</form>",
            "<h1>Index of /</h1> <a href='catalog.html?dataset=a'> <a href='sub/catalog.html'>",
            "<h1>Index of /</h1> <a href='a'> <a href='?page=2'>",
        ] {
            assert!(read(page).is_err(), "{page}");
        }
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
