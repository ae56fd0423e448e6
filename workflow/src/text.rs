//! A workflow's file as it was read.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use restage_base::{Error, printable, redact};

pub(crate) struct Text {
    /// The name is as the user wrote it.
    pub name: String,
    /// The path has no links.
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

impl Text {
    /// Gives the folder where relative paths start.
    pub(crate) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// Gives an error that shows its line.
    pub(crate) fn refuse(&self, line: usize, message: impl Display, help: Option<String>) -> Error {
        let text = self.bytes.split(|byte| *byte == b'\n').nth(line.saturating_sub(1));
        let text =
            String::from_utf8_lossy(text.unwrap_or_default().trim_ascii()).replace('\t', " ");
        let shown: String = redact(&printable(text)).chars().take(200).collect();
        let help = help.map(|help| format!("\nhelp: {help}")).unwrap_or_default();
        Error::Usage(format!("{message}\n --> {}:{line}\n{line} | {shown}{help}", self.name))
    }
}
