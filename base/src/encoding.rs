//! Undoes what editors on other systems do to a script.

use bstr::ByteSlice;

/// Gives the text without a byte-order mark, with LF line ends, and UTF-8 if it was UTF-16. Other
/// bytes stay.
pub fn normalise_text(bytes: &[u8]) -> Vec<u8> {
    let text = match bytes {
        [0xef, 0xbb, 0xbf, rest @ ..] => rest.to_vec(),
        [0xff, 0xfe, rest @ ..] => from_utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => from_utf16(rest, u16::from_be_bytes),
        [1..=127, 0, 1..=127, 0, ..] => from_utf16(bytes, u16::from_le_bytes),
        [0, 1..=127, 0, 1..=127, ..] => from_utf16(bytes, u16::from_be_bytes),
        _ => bytes.to_vec(),
    };
    // A lone CR is a line end only in a file that has no other kind.
    if text.trim_ascii_end().contains(&b'\n') || text.contains_str("\r\n") {
        let lines = text.split_str("\n").map(|line| line.trim_end_with(|c| c == '\r'));
        bstr::join("\n", lines)
    } else {
        text.replace("\r", "\n")
    }
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<u8> {
    let units: Vec<_> = bytes.as_chunks().0.iter().map(|pair| unit(*pair)).collect();
    String::from_utf16_lossy(&units).into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_editors_form_gives_the_same_text() {
        let clean = "#!/bin/sh\n# é\necho\n";
        let windows = clean.replace('\n', "\r\n");
        let marked = format!("\u{feff}{windows}");
        for form in [
            windows.clone().into_bytes(),
            marked.clone().into_bytes(),
            clean.replace('\n', "\r").into_bytes(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        ] {
            assert_eq!(normalise_text(&form), clean.as_bytes());
        }
    }

    #[test]
    fn latin_1_and_a_quoted_cr_stay() {
        let text = b"# \xe9\nprintf 'a\rb'\n";
        assert_eq!(normalise_text(text), text);
    }
}
