//! Output. A closed pipe is no error, and nothing that a file name or a server says can steer the
//! terminal.

use std::ffi::OsStr;
use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use restage_base::{Error, printable, redact};
use restage_transfer::Meter;
use unicode_width::UnicodeWidthStr;

pub(crate) fn print(text: impl Display) -> Result<(), Error> {
    print_bytes(format!("{text}\n").as_bytes())
}

pub(crate) fn print_bytes(bytes: &[u8]) -> Result<(), Error> {
    let mut out = io::stdout().lock();
    match out.write_all(bytes).and_then(|()| out.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::Failed(format!("cannot write the output: {error}")))
        }
        _ => Ok(()),
    }
}

pub(crate) fn print_json(value: &impl serde::Serialize) -> Result<(), Error> {
    print(serde_json::to_string_pretty(value).map_err(io::Error::from)?)
}

/// Prints a line to standard error.
pub(crate) fn note(text: impl Display) {
    let _ = io::stderr().write_all(format!("{text}\n").as_bytes());
}

pub(crate) fn warn(text: impl Display) {
    note(format_args!("warning: {text}"));
}

/// Keeps the lines of a message, but indents all after the first, so that none can pass for a message of
/// its own.
pub(crate) fn printable_lines(message: &str) -> String {
    message.lines().map(printable).collect::<Vec<_>>().join("\n  ")
}

/// Gives a line that some program printed, as a terminal would have left it.
pub(crate) fn tamed(line: &[u8]) -> String {
    let last = line.trim_ascii_end().rsplit(|byte| *byte == b'\r').next().unwrap_or_default();
    let fields: Vec<_> = last
        .split(|byte| *byte == b'\t')
        .map(|field| printable(OsStr::from_bytes(field)))
        .collect();
    redact(&fields.join("\t"))
}

/// Columns as wide as their widest cell. Empty cells at the end of a row leave no blanks.
pub(crate) fn table(rows: &[Vec<String>]) -> String {
    let width = |column: usize| {
        rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.width()).max()
    };
    let widths: Vec<_> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells: Vec<_> = row
            .iter()
            .zip(&widths)
            .filter(|(_, width)| **width > 0)
            .map(|(cell, width)| format!("{cell}{}", " ".repeat(width - cell.width())))
            .collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Gives the width of the terminal on standard output. What goes to a pipe or a file has no limit, unless
/// `COLUMNS` sets one.
pub(crate) fn width() -> usize {
    let asked = std::env::var("COLUMNS").ok().and_then(|columns| columns.parse().ok());
    let own =
        || rustix::termios::tcgetwinsize(io::stdout()).ok().map(|size| usize::from(size.ws_col));
    asked.or_else(own).filter(|width| *width >= 20).unwrap_or(usize::MAX)
}

/// Keeps the first line of `text`, and as many of its last ones as the terminal on standard output has room for.
pub(crate) fn clip(text: &str) -> String {
    let height = rustix::termios::tcgetwinsize(io::stdout()).map(|size| usize::from(size.ws_row));
    height
        .ok()
        .filter(|height| *height >= 5)
        .map_or_else(|| text.into(), |height| clip_to(text, height))
}

/// The cursor takes the last row.
fn clip_to(text: &str, height: usize) -> String {
    let lines: Vec<_> = text.lines().collect();
    if lines.len() < height {
        return text.into();
    }
    let left_out = lines.len() - (height - 2);
    format!("{}\n({left_out} lines are left out)\n{}", lines[0], lines[left_out + 1..].join("\n"))
}

/// Breaks each line that is wider than `width` at its blanks, and indents the rest. A word that is too long
/// for any line breaks after a slash.
pub(crate) fn wrap(text: &str, width: usize) -> String {
    let mut lines = Vec::new();
    for line in text.lines() {
        let indent = " ".repeat((line.len() - line.trim_start().len()).clamp(2, 4));
        let pieces = line.split_inclusive(' ').flat_map(|word| {
            let is_long = word.trim_end().width() + indent.len() > width;
            word.split_inclusive(move |character| is_long && character == '/')
        });
        let mut current = String::new();
        for piece in pieces {
            let is_blank = piece.trim().is_empty();
            if !is_blank
                && !current.trim().is_empty()
                && current.width() + piece.trim_end().width() > width
            {
                lines.push(std::mem::replace(&mut current, indent.clone()).trim_end().to_owned());
            }
            current += piece;
        }
        lines.push(current);
    }
    lines.join("\n")
}

/// A progress bar, drawn only if standard error is a terminal.
#[derive(Clone)]
pub(crate) struct Bar(ProgressBar);

impl Bar {
    pub(crate) fn new(is_wanted: bool) -> Self {
        const TEMPLATE: &str =
            "{wide_bar} {binary_bytes}/{binary_total_bytes} {binary_bytes_per_sec} {msg} {eta}";
        let style =
            ProgressStyle::with_template(TEMPLATE).unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(if is_wanted { ProgressBar::new(0).with_style(style) } else { ProgressBar::hidden() })
    }

    pub(crate) fn note(&self, text: impl Display) {
        self.0.suspend(|| note(text));
    }

    /// Shows `meter` for as long as `work` takes.
    pub(crate) async fn during<T>(&self, meter: &Meter, work: impl Future<Output = T>) -> T {
        let draw = async {
            loop {
                tokio::time::sleep(Duration::from_millis(100)).await;
                let progress = meter.progress();
                if progress.files_total > 0 {
                    self.0.set_length(progress.bytes_total.max(progress.bytes_done));
                    self.0.set_position(progress.bytes_done);
                    self.0.set_message(format!(
                        "{}/{} files",
                        progress.files_done, progress.files_total
                    ));
                }
            }
        };
        let result = tokio::select! {
            result = work => result,
            never = draw, if !self.0.is_hidden() => never,
        };
        self.0.finish_and_clear();
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tall_table_keeps_its_heading_and_its_last_rows() {
        assert_eq!(clip_to("h\n1\n2\n3", 5), "h\n1\n2\n3");
        assert_eq!(clip_to("h\n1\n2\n3\n4", 5), "h\n(2 lines are left out)\n3\n4");
    }
}
