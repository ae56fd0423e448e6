//! One HTML file that needs nothing else. All text that goes in is escaped.

mod chart;

use std::path::Path;

use html_escape::encode_safe as escaped;
use restage_base::{Error, printable};

pub(crate) use self::chart::Chart;
use crate::terminal;

pub(crate) struct Page(String);

impl Page {
    pub(crate) fn new(title: &str) -> Self {
        let (title, style) = (escaped(title), include_str!("style.css"));
        Self(format!(
            "<!DOCTYPE html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width\">\n\
             <meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>{title}</title>\n<style>\n{style}</style>\n<h1>{title}</h1>\n"
        ))
    }

    pub(crate) fn heading(&mut self, text: &str) {
        self.0 += &tagged("h2", text);
    }

    /// Adds the sentence that a reader is to take away.
    pub(crate) fn lead(&mut self, text: &str) {
        self.0 += &format!("<p class=\"lead\">{}</p>\n", escaped(text));
    }

    pub(crate) fn paragraph(&mut self, text: &str) {
        self.0 += &tagged("p", text);
    }

    /// Shows each value with what it is.
    pub(crate) fn figures(&mut self, figures: &[(String, &str)]) {
        let figure = |(value, name): &(String, &str)| {
            format!("<div>{}{}</div>\n", tagged("b", value), escaped(name))
        };
        self.0 += &format!(
            "<div class=\"figures\">\n{}</div>\n",
            figures.iter().map(figure).collect::<String>()
        );
    }

    pub(crate) fn charts(&mut self, svgs: impl IntoIterator<Item = String>) {
        let figures: Vec<_> =
            svgs.into_iter().map(|svg| format!("<figure>{svg}</figure>\n")).collect();
        self.0 += &format!("<div class=\"charts\">\n{}</div>\n", figures.concat());
    }

    /// The first row is the head.
    pub(crate) fn table(&mut self, rows: &[Vec<String>]) {
        self.0 += "<div class=\"table\"><table>\n";
        for (at, row) in rows.iter().enumerate() {
            let cells: String =
                row.iter().map(|cell| tagged(if at == 0 { "th" } else { "td" }, cell)).collect();
            self.0 += &format!("<tr>{cells}</tr>\n");
        }
        self.0 += "</table></div>\n";
    }

    /// `-` is standard output.
    pub(crate) fn write(self, path: &Path) -> Result<(), Error> {
        let html = self.0 + "</html>\n";
        if path == Path::new("-") {
            return terminal::print_bytes(html.as_bytes());
        }
        restage_lfs_ext::internal::write_file(path, html.as_bytes())
            .map_err(|error| Error::Failed(format!("cannot write {}: {error}", printable(path))))?;
        terminal::note(format_args!("restage: wrote {}", printable(path)));
        Ok(())
    }
}

fn tagged(tag: &str, text: &str) -> String {
    format!("<{tag}>{}</{tag}>", escaped(text))
}
