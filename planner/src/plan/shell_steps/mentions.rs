//! Finds the variables that commands read.

use std::ops::Range;

use bstr::ByteSlice;

use crate::script::quoted_lines;

/// `$@`, `$*` and `$#` go under this name.
pub(crate) const ALL_ARGUMENTS: &str = "@";

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Mention {
    pub name: String,
    pub span: Range<usize>,
    /// The command does without a value: it has a default, or may be mere text in a here-document.
    pub is_optional: bool,
}

/// Finds the variables that bash expands, also inside substitutions, which the lexer leaves whole.
pub(crate) fn mentions(text: &[u8]) -> Vec<Mention> {
    let lines: Vec<_> = text.split_str("\n").collect();
    let (mut found, mut quote, mut start) = (Vec::new(), None, 0);
    for (line, is_document) in lines.iter().zip(quoted_lines(&lines)) {
        let (mut at, mut arithmetic_end) = (0, 0);
        while let Some(&byte) = line.get(at) {
            let mut length = 1;
            let mut mention = |name: &[u8], length: usize, is_optional: bool| {
                let name = name.to_str_lossy().into_owned();
                found.push(Mention {
                    name,
                    span: start + at..start + at + length,
                    is_optional: is_optional || is_document,
                });
                length
            };
            match (quote, &line[at..]) {
                (Some(end), _) if byte == end && !is_document => quote = None,
                (Some(b'\''), _) => {}
                (_, [b'\\', _, ..]) => length = 2,
                (None, [b'\'' | b'"', ..]) if !is_document => quote = Some(byte),
                (None, [b'#', ..])
                    if !is_document && (at == 0 || line[at - 1].is_ascii_whitespace()) =>
                {
                    break;
                }
                (_, [b'$', b'(', b'(', rest @ ..]) if at >= arithmetic_end => {
                    arithmetic_end = at + 3 + rest.find("))").unwrap_or(rest.len());
                }
                (_, [b'$', b'@' | b'*' | b'#', ..]) => {
                    length = mention(ALL_ARGUMENTS.as_bytes(), 2, true)
                }
                (_, [b'$', b'{', b'@' | b'*', ..]) => {
                    length = mention(ALL_ARGUMENTS.as_bytes(), 3, true)
                }
                (_, [b'$', digit @ b'1'..=b'9', ..]) => length = mention(&[*digit], 2, false),
                (_, [b'$', b'{', rest @ ..]) => {
                    let skipped = usize::from(matches!(rest, [b'#' | b'!', ..]));
                    let name = leading_name(&rest[skipped..]);
                    let after = &rest[skipped + name.len()..];
                    let has_default = match after.strip_prefix(b":").unwrap_or(after) {
                        [b'-' | b'=', b'}', ..] => false,
                        signed => matches!(signed, [b'-' | b'=' | b'+', ..]),
                    };
                    if !matches!(name, b"" | b"0") {
                        length = mention(
                            name,
                            2 + skipped + name.len() + usize::from(after.starts_with(b"}")),
                            has_default,
                        );
                    }
                }
                (_, [b'$', rest @ ..]) if starts_name(rest) => {
                    length = mention(leading_name(rest), 1 + leading_name(rest).len(), false);
                }
                (_, rest) if at < arithmetic_end && !leading_name(rest).is_empty() => {
                    let name = leading_name(rest);
                    length = if starts_name(rest) {
                        mention(name, name.len(), false)
                    } else {
                        name.len()
                    };
                }
                _ => {}
            }
            at += length;
        }
        start += line.len() + 1;
    }
    found
}

fn leading_name(text: &[u8]) -> &[u8] {
    &text[..text.iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count()]
}

fn starts_name(text: &[u8]) -> bool {
    leading_name(text).first().is_some_and(|first| !first.is_ascii_digit())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_bash_expands_is_a_mention() {
        let text = "a $A \"it's ${B}\" '$no' \\$no $(x ${C%.*}) $((D + 2)) ${E:-1} $1 # $no\ncat <<X\nit's $F\nX\n$G";
        let found: Vec<_> = mentions(text.as_bytes())
            .into_iter()
            .map(|m| m.name + ["", "?"][usize::from(m.is_optional)])
            .collect();
        assert_eq!(found, ["A", "B", "C", "D", "E?", "1", "F?", "G"]);
    }
}
