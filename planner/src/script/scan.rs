//! Finds the directives among a script's lines, and the lines that nearly are one.

use bstr::ByteSlice;
use restage_base::closest;

use super::phase::Phase;
use super::quotation::quoted_lines;
use super::{Diagnostic, Directive};

const NO_DIRECTIVE: &str = "this line is a comment, not a directive";

#[derive(Clone, Debug, Default)]
pub(super) struct Scan {
    pub directives: Vec<Directive>,
    pub errors: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    /// The starts of continuation lines that are not comments.
    pub bare_lines: Vec<usize>,
}

struct Line<'a> {
    number: usize,
    start: usize,
    indent: usize,
    /// It lacks the indentation.
    text: &'a [u8],
}

impl Line<'_> {
    fn span(&self, length: usize) -> std::ops::Range<usize> {
        self.start + self.indent..self.start + self.indent + length
    }

    fn phase(&self) -> Option<Phase> {
        Phase::ALL.into_iter().find(|phase| {
            let rest = self.text.strip_prefix(phase.directive().as_bytes());
            rest.is_some_and(|rest| matches!(rest, [] | [b' ' | b'\t', ..] | [b'\\']))
        })
    }
}

pub(super) fn scan(text: &[u8]) -> Scan {
    let raw: Vec<&[u8]> = text.split_str("\n").collect();
    let mut start = 0;
    let lines = raw.iter().zip(1..).map(|(raw, number)| {
        let text = raw.trim_ascii_start();
        let line = Line { number, start, indent: raw.len() - text.len(), text };
        start += raw.len() + 1;
        line
    });
    let mut lines =
        lines.zip(quoted_lines(&raw)).filter(|(_, quoted)| !quoted).map(|(line, _)| line);
    let mut scan = Scan::default();
    while let Some(line) = lines.next() {
        match line.phase() {
            Some(phase) => scan.directive(phase, line, &mut lines),
            None => scan.near_miss(&line),
        }
    }
    scan
}

impl Scan {
    fn directive<'a>(
        &mut self,
        phase: Phase,
        first: Line<'a>,
        lines: &mut impl Iterator<Item = Line<'a>>,
    ) {
        let keyword = phase.directive();
        let mut directive =
            Directive { phase, line: first.number, text: Vec::new(), pieces: Vec::new() };
        let (mut start, mut piece) = (first.span(keyword.len()).end, &first.text[keyword.len()..]);
        loop {
            directive.pieces.push((directive.text.len(), start));
            let trimmed = piece.trim_ascii_end();
            if trimmed.iter().rev().take_while(|byte| **byte == b'\\').count() % 2 == 0 {
                directive.text.extend(piece);
                break;
            }
            let backslash = start + trimmed.len() - 1;
            directive.text.extend(&trimmed[..trimmed.len() - 1]);
            let unfinished =
                Diagnostic::new("this directive is not continued", backslash..backslash + 1)
                    .help(format!("begin the next line with {keyword}, or remove the backslash"));
            let Some(next) = lines.next() else { return self.errors.push(unfinished) };
            let is_foreign = ["#PBS", "#SBATCH", "#STAGE", "##"]
                .iter()
                .any(|p| next.text.starts_with(p.as_bytes()));
            let prefix = match next.text {
                _ if next.phase() == Some(phase) => keyword.len(),
                [b'#', ..] if !is_foreign => 1,
                [_, ..] if !is_foreign && next.indent > first.indent => {
                    self.bare_lines.push(next.start);
                    let message =
                        "a continuation line without # is a command to anything but restage";
                    let warning = Diagnostic::new(message, next.span(next.text.len()));
                    self.warnings.push(warning.help(format!("begin it with {keyword}")));
                    directive.text.push(b' ');
                    0
                }
                _ => return self.errors.push(unfinished),
            };
            (start, piece) = (next.span(prefix).end, &next.text[prefix..]);
        }
        if directive.text.trim_ascii().is_empty() {
            self.warnings
                .push(Diagnostic::new("this directive is empty", first.span(keyword.len())));
        } else {
            self.directives.push(directive);
        }
    }

    /// Warns if the line's first word is a keyword with a slip in it, such as `#STAGOUT`, and tells whether it is.
    fn misspelt(&mut self, line: &Line<'_>) -> bool {
        let length =
            line.text[1..].iter().take_while(|byte| byte.is_ascii_alphabetic()).count() + 1;
        let word = line.text[..length].to_str_lossy();
        let rest = &line.text[length..];
        // "#STAGING" is a heading, and "#STAGEID=3" an assignment that is switched off.
        let is_like_keyword =
            word.starts_with("#STAG") && (word.ends_with("IN") || word.ends_with("OUT"));
        let is_meant = rest.first().is_some_and(u8::is_ascii_whitespace)
            && (is_like_keyword || rest.contains_str(" -> "));
        let keyword = closest(&word, Phase::ALL.map(Phase::directive));
        let slip = keyword.filter(|keyword| {
            is_meant && word.len() >= keyword.len() - 1 && !word.eq_ignore_ascii_case(keyword)
        });
        let Some(keyword) = slip else { return false };
        let warning = Diagnostic::new(NO_DIRECTIVE, line.span(length));
        self.warnings.push(warning.help(format!("did you mean {keyword}?")));
        true
    }

    fn near_miss(&mut self, line: &Line<'_>) {
        let Some(comment) = line.text.strip_prefix(b"#") else { return };
        let word = comment.trim_start();
        if self.misspelt(line) {
            return;
        }
        let Some(rest) = strip_any_case(word, "stage") else { return };
        let joined = rest.trim_start_with(|c| "-_ ".contains(c));
        let Some((phase, after)) = [(Phase::In, "in"), (Phase::Out, "out")]
            .into_iter()
            .find_map(|(phase, suffix)| Some((phase, strip_any_case(joined, suffix)?)))
        else {
            return;
        };
        // "# Stage in the data" is prose.
        let is_prose =
            word.len() < comment.len() && joined.len() < rest.len() && !word.starts_with(b"STAGE");
        if after.first().is_some_and(u8::is_ascii_alphanumeric)
            || (is_prose && !after.contains_str("->"))
        {
            return;
        }
        let (keyword, span) = (phase.directive(), line.span(line.text.len() - after.len()));
        if line.text.starts_with(keyword.as_bytes())
            && after.chars().next().is_some_and(char::is_whitespace)
        {
            let error =
                Diagnostic::new("this blank is not an ordinary space", span.end..span.end + 2);
            return self.errors.push(error.help("type it again"));
        }
        let warning = Diagnostic::new(NO_DIRECTIVE, span);
        self.warnings.push(
            warning.help(format!("write {keyword} and a blank, or #{keyword} to keep it off")),
        );
    }
}

fn strip_any_case<'a>(text: &'a [u8], prefix: &str) -> Option<&'a [u8]> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix.as_bytes()).then_some(rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn texts(script: &str) -> Vec<String> {
        scan(script.as_bytes()).directives.iter().map(|d| d.text.to_str_lossy().into()).collect()
    }

    #[test]
    fn directives_may_be_indented_and_stand_anywhere_but_in_a_here_document() {
        let script = "run\n  #STAGEIN a\ncat <<E\n#STAGEIN b\nE\n##STAGEIN c\n#STAGEOUT\td\n";
        assert_eq!(texts(script), [" a", "\td"]);
    }

    #[test]
    fn a_directive_continues_in_the_next_comment() {
        assert_eq!(
            texts("#STAGEIN a \\\n#STAGEIN b\\ \n#c \\\\\n#STAGEIN d"),
            [" a  bc \\\\", " d"]
        );
        for script in ["#STAGEIN a \\", "#STAGEIN a \\\nrun", "#STAGEIN a \\\n#STAGEOUT b"] {
            assert_eq!(scan(script.as_bytes()).errors.len(), 1, "{script}");
        }
    }

    #[test]
    fn near_misses_get_a_warning_and_prose_does_not() {
        let warns = |line: &str| !scan(line.as_bytes()).warnings.is_empty();
        for line in
            ["# STAGEIN a", "#stagein a", "#STAGE_IN a", "#STAGEOUT: a", "# stage in a -> b"]
        {
            assert!(warns(line), "{line}");
        }
        for line in
            ["##STAGEIN a", "# Stage in the data", "# stage input", "# stage 1", "stagein a"]
        {
            assert!(!warns(line), "{line}");
        }
    }
}
