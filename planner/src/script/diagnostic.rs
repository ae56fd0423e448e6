//! A complaint that points at its place in the script.

use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};
use restage_base::redact;

use super::Script;

/// More would bury the first.
pub(super) const MOST: usize = 10;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Diagnostic {
    pub message: String,
    pub span: Range<usize>,
    pub help: Option<String>,
}

impl Diagnostic {
    pub(crate) fn new(message: impl Into<String>, span: Range<usize>) -> Self {
        Self { message: message.into(), span, help: None }
    }

    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Shows the message, then the line with the span marked. The caller puts `error:` or
    /// `warning:` first.
    pub(crate) fn render(&self, script: &Script) -> String {
        let start = self.span.start.min(script.text.len());
        let number = script.line_starts.partition_point(|&line| line <= start);
        let line = script.line_starts[number - 1]..script.line_span(number).end;
        let end = self.span.end.clamp(start, line.end);
        let [before, marked, after] = [line.start..start, start..end, end..line.end]
            .map(|part| String::from_utf8_lossy(&script.text[part]).replace(is_c1, "\u{fffd}"));
        let source = redact(&format!("{before}{marked}{after}"));
        let mark = AnnotationKind::Primary.span(before.len()..before.len() + marked.len());
        let snippet = Snippet::source(&source).line_start(number).path(&script.name);
        let snippet = snippet.annotation(mark.label(self.help.as_deref()));
        let report = Level::ERROR.primary_title(&self.message).element(snippet);
        let text = Renderer::plain().term_width(160).render(&[report]);
        text.strip_prefix("error: ").unwrap_or(&text).to_owned()
    }
}

/// The renderer takes care of the other control characters.
fn is_c1(character: char) -> bool {
    ('\u{80}'..='\u{9f}').contains(&character)
}
