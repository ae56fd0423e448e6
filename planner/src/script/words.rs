//! Splits a directive into words as a shell would, but leaves variables for later.

use std::ops::Range;

use nom::branch::alt;
use nom::bytes::complete::{is_not, tag, take, take_till, take_while, take_while_m_n, take_while1};
use nom::combinator::{opt, recognize, value, verify};
use nom::multi::many0;
use nom::sequence::preceded;
use nom::{IResult, Parser};

use super::Diagnostic;

const DEEPEST_DEFAULT: usize = 8;
const OPERATORS: &[u8] = b";&|<>()";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Grammar {
    /// Only blanks separate words, so that `->` and a URL's `&` need no quotes.
    Transfer,
    Shell,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Text {
        bytes: Vec<u8>,
        quoted: bool,
    },
    /// The name of one of the script's arguments is its number.
    Variable {
        name: String,
        default: Option<Fallback>,
        quoted: bool,
        span: Range<usize>,
    },
    /// `~` or `~user`.
    Home {
        user: String,
        span: Range<usize>,
    },
    /// What only a shell can expand, such as `$(date)` or `${name%.*}`.
    Opaque {
        span: Range<usize>,
    },
}

/// What follows the name in `${name:-word}` and its kin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Fallback {
    pub parts: Vec<Part>,
    /// It has the colon, so it also stands in for an empty value.
    pub replaces_empty: bool,
    /// It is written with `=`, so the variable keeps the result.
    pub assigns: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Word {
    /// An operator has none.
    pub parts: Vec<Part>,
    pub span: Range<usize>,
}

impl Word {
    pub(crate) fn is_operator(&self) -> bool {
        self.parts.is_empty()
    }

    /// Gives its text, if it has neither quotes nor expansions.
    pub(crate) fn plain(&self) -> Option<&[u8]> {
        match &self.parts[..] {
            [Part::Text { bytes, quoted: false }] => Some(bytes),
            _ => None,
        }
    }

    /// Gives the unquoted pieces.
    pub(crate) fn bare_text(&self) -> impl Iterator<Item = &[u8]> {
        self.parts.iter().filter_map(|part| match part {
            Part::Text { bytes, quoted: false } => Some(&bytes[..]),
            _ => None,
        })
    }
}

/// A `#` at the start of a word begins a comment.
pub(crate) fn split(text: &[u8], grammar: Grammar) -> Result<Vec<Word>, Diagnostic> {
    let lexer = Lexer { length: text.len(), grammar, depth: 0 };
    let mut words = Vec::new();
    let mut rest = text.trim_ascii_start();
    while !matches!(rest, [] | [b'#', ..]) {
        let (after, parts) = lexer.word(rest).map_err(|error| {
            let at = match error {
                nom::Err::Failure(error) | nom::Err::Error(error) => lexer.offset(error.input),
                nom::Err::Incomplete(_) => lexer.offset(rest),
            };
            let (what, help) = match text.get(at..).unwrap_or_default() {
                [b'$', b'{', ..] => ("this brace", "add }"),
                [b'$', b'(', ..] => ("this parenthesis", "add )"),
                _ => ("this quote", "close it, or put a backslash before it"),
            };
            Diagnostic::new(format!("{what} is never closed"), at..at + 1).help(help)
        })?;
        words.push(Word { parts, span: lexer.offset(rest)..lexer.offset(after) });
        rest = after.trim_ascii_start();
    }
    Ok(words)
}

/// Gives the words and operators of a whole shell script, with each line end as an operator. Also
/// gives the position of the first quotation that is never closed. From there on, lines stand
/// alone.
pub(crate) fn tokens(text: &[u8]) -> (Vec<Word>, Option<usize>) {
    let (mut words, mut at, mut lost) = (Vec::new(), 0, None);
    let mut line_end = 0;
    while at < text.len() {
        if line_end <= at {
            line_end =
                at + text[at..].iter().position(|byte| *byte == b'\n').unwrap_or(text.len() - at);
        }
        let length = if lost.is_some() { line_end } else { text.len() };
        at = match &text[at..] {
            [b'\n', ..] => {
                words.push(Word { parts: Vec::new(), span: at..at + 1 });
                at + 1
            }
            [b'\\', b'\n', ..] => at + 2,
            [b'#', ..] => line_end,
            [blank, ..] if blank.is_ascii_whitespace() => at + 1,
            _ => {
                match (Lexer { length, grammar: Grammar::Shell, depth: 0 }).word(&text[at..length])
                {
                    Ok((rest, parts)) if length - rest.len() > at => {
                        words.push(Word { parts, span: at..length - rest.len() });
                        length - rest.len()
                    }
                    _ => {
                        lost.get_or_insert(at);
                        words.push(Word {
                            parts: vec![Part::Opaque { span: at..line_end }],
                            span: at..line_end,
                        });
                        line_end
                    }
                }
            }
        };
    }
    (words, lost)
}

type Parsed<'a, T> = IResult<&'a [u8], T>;

#[derive(Clone, Copy)]
struct Lexer {
    length: usize,
    grammar: Grammar,
    depth: usize,
}

impl Lexer {
    fn offset(self, rest: &[u8]) -> usize {
        self.length - rest.len()
    }

    fn ends_word(self, byte: u8) -> bool {
        byte.is_ascii_whitespace() || (self.grammar == Grammar::Shell && OPERATORS.contains(&byte))
    }

    fn word(self, input: &[u8]) -> Parsed<'_, Vec<Part>> {
        if self.grammar == Grammar::Shell
            && let Ok((rest, _)) = operator(input)
        {
            return Ok((rest, Vec::new()));
        }
        let key = recognize((take_while1(is_in_name), tag("=")));
        let home = opt((opt(key), |input| self.home(input)));
        let rest = many0(|input| self.part(input, |byte| self.ends_word(byte)));
        let (rest, (home, parts)) = (home, rest).parse(input)?;
        let start = home
            .into_iter()
            .flat_map(|(key, home)| key.map(|key| text(key, false)).into_iter().chain([home]));
        Ok((rest, start.chain(parts.into_iter().flatten()).collect()))
    }

    fn home(self, input: &[u8]) -> Parsed<'_, Part> {
        let name = take_while(|byte| is_in_name(byte) || b".-".contains(&byte));
        let (rest, user) = preceded(tag("~"), name).parse(input)?;
        if rest.first().is_some_and(|&byte| byte != b'/' && !self.ends_word(byte)) {
            return nom::combinator::fail().parse(input);
        }
        let span = self.offset(input)..self.offset(rest);
        Ok((rest, Part::Home { user: String::from_utf8_lossy(user).into(), span }))
    }

    fn part(self, input: &[u8], ends: impl Fn(u8) -> bool) -> Parsed<'_, Vec<Part>> {
        let plain = take_while1(|byte| !ends(byte) && !b"'\"\\$`".contains(&byte));
        let single = |input| enclosed(input, "'", take_till(|byte| byte == b'\''), "'");
        let one = alt((
            plain.map(|bytes| text(bytes, false)),
            single.map(|bytes| text(bytes, true)),
            tag("\\\n").map(|_| text(b"", true)),
            preceded(tag("\\"), take(1usize)).map(|bytes| text(bytes, true)),
            escapes,
            |input| self.expansion(input, false),
            tag("\\").map(|bytes| text(bytes, true)),
        ));
        alt((|input| self.double_quoted(input), one.map(|part| vec![part]))).parse(input)
    }

    fn double_quoted(self, input: &[u8]) -> Parsed<'_, Vec<Part>> {
        let escaped = preceded(tag("\\"), alt((tag("\""), tag("\\"), tag("$"), tag("`"))));
        let joined = value(&b""[..], tag("\\\n"));
        let literal =
            alt((is_not("\"\\$`"), escaped, joined, tag("\\"))).map(|bytes| text(bytes, true));
        let inside = many0(alt((literal, |input| self.expansion(input, true))));
        let (rest, mut parts) = enclosed(input, "\"", inside, "\"")?;
        if parts.is_empty() {
            parts.push(text(b"", true));
        }
        Ok((rest, parts))
    }

    fn expansion(self, input: &[u8], quoted: bool) -> Parsed<'_, Part> {
        let span = |rest| self.offset(input)..self.offset(rest);
        let variable = |name, default, rest| {
            let name = String::from_utf8_lossy(name).into();
            Ok((rest, Part::Variable { name, default, quoted, span: span(rest) }))
        };
        let digit = take_while_m_n(1, 1, |byte| matches!(byte, b'1'..=b'9'));
        if let Ok((rest, name)) = preceded(tag("$"), alt((name, digit))).parse(input) {
            return variable(name, None, rest);
        }
        let number = verify(take_while1(|byte: u8| byte.is_ascii_digit()), |digits: &[u8]| {
            digits[0] != b'0'
        });
        if let Ok((rest, name)) = preceded(tag("${"), alt((name, number))).parse(input) {
            if let Some(rest) = rest.strip_prefix(b"}") {
                return variable(name, None, rest);
            }
            let replaces_empty = rest.starts_with(b":");
            if let [sign @ (b'-' | b'=' | b'?'), rest @ ..] = &rest[usize::from(replaces_empty)..]
                && self.depth < DEEPEST_DEFAULT
            {
                let inner = Self { depth: self.depth + 1, ..self };
                let parts = many0(|input| inner.part(input, |byte| byte == b'}'));
                let (rest, (home, parts)) = (opt(|input| inner.home(input)), parts).parse(rest)?;
                let rest = rest.strip_prefix(b"}").ok_or_else(|| unclosed(input))?;
                let parts = home.into_iter().chain(parts.concat()).collect();
                // After `?` stands an error message, and no value.
                let default = (*sign != b'?').then_some(Fallback {
                    parts,
                    replaces_empty,
                    assigns: *sign == b'=',
                });
                return variable(name, default, rest);
            }
        }
        let rest = match input {
            [b'$', open @ b'(', rest @ ..] => after_pair(rest, *open, b')'),
            [b'$', open @ b'{', rest @ ..] => after_pair(rest, *open, b'}'),
            [b'`', rest @ ..] => after_pair(rest, 0, b'`'),
            [b'$', b'0' | b'?' | b'$' | b'!' | b'#' | b'*' | b'@', rest @ ..] => Some(rest),
            _ => return tag("$").map(|bytes| text(bytes, true)).parse(input),
        };
        let rest = rest.ok_or_else(|| unclosed(input))?;
        Ok((rest, Part::Opaque { span: span(rest) }))
    }
}

fn text(bytes: &[u8], quoted: bool) -> Part {
    Part::Text { bytes: bytes.to_vec(), quoted }
}

fn is_in_name(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'_'
}

fn name(input: &[u8]) -> Parsed<'_, &[u8]> {
    verify(take_while1(is_in_name), |name: &[u8]| !name[0].is_ascii_digit()).parse(input)
}

/// `&&`, `;`, `2>&` and the like.
fn operator(input: &[u8]) -> Parsed<'_, &[u8]> {
    let descriptor = take_while_m_n(0, 1, |byte: u8| byte.is_ascii_digit() || byte == b'&');
    let redirection =
        (descriptor, take_while1(|byte| b"<>".contains(&byte)), opt(alt((tag("&"), tag("|")))));
    let pair = alt((tag("&&"), tag("||"), tag(";;"), tag("|&")));
    let single = take_while_m_n(1, 1, |byte| OPERATORS.contains(&byte));
    alt((recognize(redirection), pair, single)).parse(input)
}

/// `$'...'`, the way to write a newline or a byte that is not text.
fn escapes(input: &[u8]) -> Parsed<'_, Part> {
    let hex = preceded(tag("x"), take_while_m_n(1, 2, |byte: u8| byte.is_ascii_hexdigit()))
        .map_opt(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 16).ok());
    let named = alt((value(b'\n', tag("n")), value(b'\t', tag("t")), value(b'\r', tag("r"))));
    let itself = alt((value(b'\'', tag("'")), value(b'\\', tag("\\")), value(b'"', tag("\""))));
    let other = verify(nom::number::complete::u8, |byte| *byte != b'\'');
    let inside = many0(alt((preceded(tag("\\"), alt((hex, named, itself))), other)));
    enclosed(input, "$'", inside, "'")
        .map(|(rest, bytes)| (rest, Part::Text { bytes, quoted: true }))
}

fn enclosed<'a, T>(
    input: &'a [u8],
    open: &'static str,
    inside: impl Parser<&'a [u8], Output = T, Error = nom::error::Error<&'a [u8]>>,
    close: &'static str,
) -> Parsed<'a, T> {
    let (rest, inside) = preceded(tag(open), inside).parse(input)?;
    Ok((rest.strip_prefix(close.as_bytes()).ok_or_else(|| unclosed(input))?, inside))
}

fn after_pair(input: &[u8], open: u8, close: u8) -> Option<&[u8]> {
    let (mut depth, mut quote, mut bytes) = (1, None, input.iter());
    while depth > 0 {
        match (*bytes.next()?, quote) {
            (byte, Some(end)) if byte == end => quote = None,
            (b'\\', None | Some(b'"')) => drop(bytes.next()),
            (_, Some(_)) => {}
            (byte @ (b'\'' | b'"'), None) => quote = Some(byte),
            (byte, None) => depth += i32::from(byte == open) - i32::from(byte == close),
        }
    }
    Some(bytes.as_slice())
}

fn unclosed(at: &[u8]) -> nom::Err<nom::error::Error<&[u8]>> {
    nom::Err::Failure(nom::error::Error::new(at, nom::error::ErrorKind::Tag))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Variables as `<name>`, homes as `<~>`, what needs a shell as `<?>`, and operators as written.
    fn shown(line: &[u8], grammar: Grammar) -> Vec<Vec<u8>> {
        fn show(part: &Part) -> Vec<u8> {
            match part {
                Part::Text { bytes, .. } => bytes.clone(),
                Part::Variable { name, default, .. } => {
                    let default: Vec<u8> =
                        default.iter().flat_map(|d| &d.parts).flat_map(show).collect();
                    [b"<", name.as_bytes(), &default, b">"].concat()
                }
                Part::Home { user, .. } => format!("<~{user}>").into(),
                Part::Opaque { .. } => b"<?>".into(),
            }
        }
        let word = |word: Word| match word.is_operator() {
            true => line[word.span].to_vec(),
            false => word.parts.iter().flat_map(show).collect(),
        };
        split(line, grammar).unwrap().into_iter().map(word).collect()
    }

    fn joined(line: &str, grammar: Grammar) -> String {
        String::from_utf8(shown(line.as_bytes(), grammar).join(&b'|')).unwrap()
    }

    #[test]
    fn quotes_and_expansions_are_those_of_a_shell() {
        for (line, words) in [
            (r#"a\ b 'c $d' "e $f\$ \n" '' x#y # z"#, r"a b|c $d|e <f>$ \n||x#y"),
            ("${A}b ${B:-/x $C} $ a$", "<A>b|<B/x <C>>|$|a$"),
            ("~ ~me/x a~ '~' mirror=~/m", "<~>|<~me>/x|a~|~|mirror=<~>/m"),
            ("$(a ')' $(b)) `c` ${d%.*} $0", "<?>|<?>|<?>|<?>"),
            ("$12 ${12} ${1:?no name} ${a:=b} ${a-b}", "<1>2|<12>|<1>|<ab>|<ab>"),
            (r"$'a\n\x41\'' http://h/?a&b;c", "a\nA'|http://h/?a&b;c"),
        ] {
            assert_eq!(joined(line, Grammar::Transfer), words);
        }
    }

    #[test]
    fn a_shell_line_has_operators() {
        assert_eq!(joined("a&&b 2>&1>f;(c)", Grammar::Shell), "a|&&|b|2>&|1>|f|;|(|c|)");
    }

    #[test]
    fn an_open_quote_is_pointed_at() {
        for (line, at) in [("a 'b", 2), ("a\"b'", 1), ("${a:-b", 0), ("x $(a", 2)] {
            assert_eq!(split(line.as_bytes(), Grammar::Transfer).unwrap_err().span.start, at);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn quoting_survives_a_round_trip(
            words in prop::collection::vec(prop::collection::vec(1..=255u8, 0..12), 0..5),
        ) {
            let by_crate = shlex::bytes::try_join(words.iter().map(|word| &word[..])).unwrap();
            // Before a line end, a backslash joins two lines.
            let escape = |byte: &u8| if *byte == b'\n' { b"'\n'".to_vec() } else { vec![b'\\', *byte] };
            let escaped = |word: &Vec<u8>| [b"''".to_vec(), word.iter().flat_map(escape).collect()].concat();
            let by_backslash = words.iter().map(escaped).collect::<Vec<_>>().join(&b' ');
            for grammar in [Grammar::Transfer, Grammar::Shell] {
                prop_assert_eq!(&shown(&by_crate, grammar), &words);
                prop_assert_eq!(&shown(&by_backslash, grammar), &words);
            }
        }
    }
}
