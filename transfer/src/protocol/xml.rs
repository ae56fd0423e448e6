//! Reads a server's XML in one pass, without building a tree.

use quick_xml::NsReader;
use quick_xml::escape::resolve_xml_entity;
use quick_xml::events::Event;
use quick_xml::name::ResolveResult;

/// No answer of WebDAV or S3 is nested a fifth as deeply.
const DEEPEST: usize = 64;
const MOST_NAMESPACES_OF_AN_ELEMENT: usize = 64;

/// Calls `visit` at the end of each element, with the local names that lead to it and with its own last
/// text. If a `namespace` is given, the elements of all others have an empty name. An error is the reason
/// why the document cannot be taken for complete.
pub(super) fn walk(
    document: &str,
    namespace: Option<&str>,
    mut visit: impl FnMut(&[&str], &str) -> Result<(), String>,
) -> Result<(), String> {
    let mut reader = NsReader::from_str(document);
    reader.config_mut().expand_empty_elements = true;
    reader.resolver_mut().set_max_declarations_per_element(MOST_NAMESPACES_OF_AN_ELEMENT);
    let mut path: Vec<String> = Vec::new();
    let mut text = String::new();
    loop {
        match reader.read_resolved_event().map_err(reason)? {
            (_, Event::Start(_)) if path.len() == DEEPEST => {
                return Err(format!("it is nested more than {DEEPEST} levels deep"));
            }
            (bound, Event::Start(tag)) => {
                let is_known = namespace.is_none_or(|wanted| {
                    matches!(bound, ResolveResult::Bound(own) if own.0 == wanted.as_bytes())
                });
                let name = String::from_utf8_lossy(tag.local_name().into_inner());
                path.push(if is_known { name.into() } else { String::new() });
                text.clear();
            }
            (_, Event::End(_)) => {
                visit(&path.iter().map(String::as_str).collect::<Vec<_>>(), &text)?;
                text.clear();
                path.pop();
                if path.is_empty() {
                    return Ok(());
                }
            }
            (_, Event::Text(part)) => text += &part.xml10_content().map_err(reason)?,
            (_, Event::CData(part)) => text += &part.xml10_content().map_err(reason)?,
            (_, Event::GeneralRef(reference)) => {
                match reference.resolve_char_ref().map_err(reason)? {
                    Some(character) => text.push(character),
                    None => {
                        let name = reference.decode().map_err(reason)?;
                        text += resolve_xml_entity(&name).ok_or("it uses an unknown entity")?;
                    }
                }
            }
            (_, Event::Eof) => return Err("it ends early".into()),
            _ => {}
        }
    }
}

fn reason(error: impl ToString) -> String {
    error.to_string()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn elements(document: &str, namespace: Option<&str>) -> Result<Vec<String>, String> {
        let mut found = Vec::new();
        walk(document, namespace, |path, text| {
            found.push(format!("{}={text}", path.join("/")));
            Ok(())
        })?;
        Ok(found)
    }

    #[test]
    fn text_is_joined_and_other_namespaces_are_nameless() {
        let document = "<d:a xmlns:d='D'><d:b>x&amp;&#65;<![CDATA[<]]></d:b><b/></d:a>";
        assert_eq!(elements(document, Some("D")).unwrap(), ["a/b=x&A<", "a/=", "a="]);
    }

    #[test]
    fn a_deep_or_unfinished_document_is_refused() {
        assert!(elements(&"<a>".repeat(100_000), None).unwrap_err().contains("64 levels"));
        assert!(elements("<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>", None).is_err());
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn no_beginning_of_a_document_passes_for_it(inner in "(<b>x</b>|<c/>|&lt;|é| ){0,9}", cut in 1..9usize) {
            let document = format!("<top>{inner}</top>");
            prop_assert!(elements(&document, None).is_ok());
            let beginning = String::from_utf8_lossy(&document.as_bytes()[..document.len() - cut]);
            prop_assert!(elements(&beginning, None).is_err());
        }
    }
}
