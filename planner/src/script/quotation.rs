//! Finds the lines that a script only quotes: here-documents, and Python's long strings.

use std::collections::HashMap;

use bstr::ByteSlice;

/// Tells for each line whether it is quoted.
pub(crate) fn quoted_lines(lines: &[&[u8]]) -> Vec<bool> {
    let is_python = lines.first().is_some_and(|l| l.starts_with(b"#!") && l.contains_str("python"));
    if is_python { long_strings(lines) } else { here_documents(lines) }
}

/// Gives the line that ends the here-document that `line` opens.
pub(crate) fn here_document_end(line: &[u8]) -> Option<Vec<u8>> {
    openings(line).pop().map(|document| document.end)
}

fn here_documents(lines: &[&[u8]]) -> Vec<bool> {
    let last_seen: HashMap<&[u8], usize> =
        lines.iter().map(|l| l.trim_ascii_start()).zip(0..).collect();
    let mut quoted = vec![false; lines.len()];
    let mut at = 0;
    while at < lines.len() {
        for document in openings(lines[at]) {
            // Without an end it is a shift operator in some other language.
            let may_end = |end: &[u8]| last_seen.get(end).is_some_and(|&line| line > at);
            if !may_end(&document.end) && !may_end(document.written) {
                continue;
            }
            while at + 1 < lines.len() {
                at += 1;
                quoted[at] = true;
                let line = if document.indented { lines[at].trim_ascii_start() } else { lines[at] };
                if line == document.end || line == document.written {
                    break;
                }
            }
        }
        at += 1;
    }
    quoted
}

struct Document<'a> {
    end: Vec<u8>,
    /// It keeps its quotes, which is how csh wants the last line.
    written: &'a [u8],
    indented: bool,
}

fn openings(line: &[u8]) -> Vec<Document<'_>> {
    let mut documents = Vec::new();
    // What is open: a quote, `(` for a substitution inside double quotes, `A` for arithmetic.
    let mut open = Vec::new();
    let (mut rest, mut previous) = (line, b' ');
    while let Some(&byte) = rest.first() {
        let mut length = 1;
        match (open.last(), rest) {
            (Some(b'\''), [b'\'', ..]) | (Some(b'"'), [b'"', ..]) | (Some(b'('), [b')', ..]) => {
                open.pop();
            }
            (Some(b'\''), _) => {}
            (_, [b'\\', _, ..]) => length = 2,
            (_, [b'$', b'(', b'(', ..]) | (None, [b'(', b'(', ..]) => open.push(b'A'),
            (Some(b'A'), [b')', b')', ..]) => drop(open.pop()),
            (Some(b'"'), [b'$', b'(', ..]) => open.push(b'('),
            (Some(b'"' | b'A'), _) => {}
            (_, [b'\'' | b'"', ..]) => open.push(byte),
            (_, [b'#', ..]) if previous.is_ascii_whitespace() => break,
            (_, [b'<', b'<', b'<', ..]) => length = 3,
            (_, [b'<', b'<', after @ ..]) => {
                let indented = matches!(after, [b'-' | b'~', ..]);
                let word = after[usize::from(indented)..].trim_ascii_start();
                let written = match word {
                    [quote @ (b'\'' | b'"'), inside @ ..] => {
                        inside.find_byte(*quote).map(|end| end + 2)
                    }
                    _ => word.find_byteset(" \t;&|<>()"),
                };
                let written = &word[..written.unwrap_or(word.len())];
                let end: Vec<_> =
                    written.iter().copied().filter(|b| !b"'\"\\".contains(b)).collect();
                length = rest.len() - word.len() + written.len();
                if !end.is_empty() {
                    documents.push(Document { end, written, indented });
                }
            }
            _ => {}
        }
        (rest, previous) = (&rest[length..], byte);
    }
    documents
}

fn long_strings(lines: &[&[u8]]) -> Vec<bool> {
    let mut open: Option<&[u8]> = None;
    let mut is_quoted = |line| {
        let starts_inside = open.is_some();
        let mut rest: &[u8] = line;
        while !rest.is_empty() {
            let quote =
                [&b"\"\"\""[..], b"'''", b"\"", b"'"].into_iter().find(|q| rest.starts_with(q));
            let length = match (open, quote) {
                _ if rest[0] == b'\\' => 2,
                (Some(end), _) if rest.starts_with(end) => open.take().map_or(1, <[u8]>::len),
                (None, Some(quote)) => open.insert(quote).len(),
                (None, None) if rest[0] == b'#' => break,
                _ => 1,
            };
            rest = rest.get(length..).unwrap_or_default();
        }
        open = open.filter(|quote| quote.len() == 3);
        starts_inside
    };
    lines.iter().map(|line| is_quoted(line)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn quoted(script: &str) -> Vec<&str> {
        let lines: Vec<_> = script.lines().map(str::as_bytes).collect();
        script
            .lines()
            .zip(quoted_lines(&lines))
            .filter(|(_, quoted)| *quoted)
            .map(|(l, _)| l)
            .collect()
    }

    #[test]
    fn here_documents_of_each_form_are_quoted() {
        assert_eq!(quoted("cat <<A <<-'B c' >f\n1\nA\n2\n\tB c\nout"), ["1", "A", "2", "\tB c"]);
        assert_eq!(quoted("x=\"$(cat <<\\E\n E\nE\n)\""), [" E", "E"]);
        assert_eq!(quoted("cat << 'E'\n1\n'E'\nout"), ["1", "'E'"]);
    }

    #[test]
    fn shifts_strings_and_comments_open_nothing() {
        for line in ["echo $((1 << E))", "cat <<<E", "echo '<<E' \"<<E\"", "x # <<E", "a = 1 <<F"] {
            assert_eq!(quoted(&format!("{line}\n1\nE")), [""; 0], "{line}");
        }
    }

    #[test]
    fn pythons_long_strings_are_quoted() {
        let script = "#!/usr/bin/env python3\nx = '\"\"\"' # '''\ny = \"\"\"\n1\n\"\"\"\nout";
        assert_eq!(quoted(script), ["1", "\"\"\""]);
    }
}
