//! Names are bytes. These turn them into text for a terminal, and into JSON and back.

use std::ffi::OsStr;
use std::fmt::Write;
use std::os::unix::ffi::OsStrExt;

/// `text` on one line, with nothing in it that a terminal would obey.
pub fn printable(text: impl AsRef<OsStr>) -> String {
    let mut shown = String::new();
    for chunk in text.as_ref().as_bytes().utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || reorders {
                shown.extend(character.escape_default());
            } else {
                shown.push(character);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(shown, "\\x{byte:02x}");
        }
    }
    shown
}

/// Gives "1 file" or "2 files".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Gives the candidate of which `word` is most likely a misspelling.
pub fn closest<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let word = word.to_lowercase();
    // One letter is no misspelling of another.
    let limit = word.len().div_ceil(4).min(2).min(word.len().saturating_sub(1));
    candidates
        .into_iter()
        .filter(|candidate| candidate.len().abs_diff(word.len()) <= limit)
        .map(|candidate| (strsim::osa_distance(&word, &candidate.to_lowercase()), candidate))
        .filter(|&(distance, _)| distance <= limit)
        // People rarely miss the first letter.
        .min_by_key(|&(distance, candidate)| {
            (distance, candidate.chars().next() != word.chars().next())
        })
        .map(|(_, candidate)| candidate)
}

/// An `OsString` that is stored as [`os_text`] says.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct OsText(#[serde(with = "os_text")] pub std::ffi::OsString);

/// Stores a path or an `OsString` through `#[serde(with)]`: as a string if it is UTF-8, and else as
/// a list of bytes.
pub mod os_text {
    use std::ffi::{OsStr, OsString};
    use std::os::unix::ffi::{OsStrExt, OsStringExt};

    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    /// Writes `text` in the form that fits it.
    pub fn serialize<S: Serializer>(text: &impl AsRef<OsStr>, to: S) -> Result<S::Ok, S::Error> {
        match text.as_ref().to_str() {
            Some(text) => text.serialize(to),
            None => text.as_ref().as_bytes().serialize(to),
        }
    }

    /// Reads either form.
    pub fn deserialize<'de, D, T>(from: D) -> Result<T, D::Error>
    where
        D: Deserializer<'de>,
        T: From<OsString>,
    {
        #[derive(Deserialize)]
        #[serde(untagged)]
        enum Form {
            Text(String),
            Bytes(Vec<u8>),
        }
        Ok(T::from(match Form::deserialize(from)? {
            Form::Text(text) => text.into(),
            Form::Bytes(bytes) => OsString::from_vec(bytes),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_stray_bytes_are_spelled_out() {
        let name = OsStr::from_bytes(b"a\x1b[2J\n\xe9 \xc3\xa9");
        assert_eq!(printable(name), "a\\u{1b}[2J\\n\\xe9 é");
    }
}
