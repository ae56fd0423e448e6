//! From a file to a checked [`Workflow`]: `expand` gives statements, `build` gives them meaning,
//! and `order` finds what each job sees of each volume.

mod build;
mod expand;
mod order;
#[cfg(test)]
mod tests;

use std::fmt::Display;
use std::io::Read;
use std::path::{Path, PathBuf};

use restage_base::{Error, normalise_text, printable, redact};
use restage_lfs_ext::{open_regular, real_path};

use crate::Workflow;

const LARGEST: u64 = 256 << 20;

pub(crate) struct Text {
    /// As the user wrote it.
    pub name: String,
    /// Without links.
    pub path: PathBuf,
    bytes: Vec<u8>,
}

impl Text {
    /// Where relative paths start.
    pub(crate) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// An error that shows its line.
    pub(crate) fn refuse(&self, line: usize, message: impl Display, help: Option<String>) -> Error {
        let text = self.bytes.split(|byte| *byte == b'\n').nth(line.saturating_sub(1));
        let text =
            String::from_utf8_lossy(text.unwrap_or_default().trim_ascii()).replace('\t', " ");
        let shown: String = redact(&printable(text)).chars().take(200).collect();
        let help = help.map(|help| format!("\nhelp: {help}")).unwrap_or_default();
        Error::Usage(format!("{message}\n --> {}:{line}\n{line} | {shown}{help}", self.name))
    }
}

impl Workflow {
    /// Reads the file and its jobs' scripts, and contacts nothing.
    pub fn read(path: &Path) -> Result<Self, Error> {
        let (name, mut bytes) = (printable(path), Vec::new());
        let read =
            open_regular(path).and_then(|(file, _)| file.take(LARGEST + 1).read_to_end(&mut bytes));
        let path = read.and_then(|_| real_path(path));
        let path = path.map_err(|error| Error::Usage(format!("cannot read {name}: {error}")))?;
        if bytes.len() as u64 > LARGEST {
            return Err(Error::Usage(format!(
                "{name} is larger than 256 MiB; repeat lines with `for`"
            )));
        }
        Self::parse(Text { name, path, bytes: normalise_text(&bytes) })
    }

    fn parse(text: Text) -> Result<Self, Error> {
        let mut workflow = build::build(text)?;
        order::arrange(&mut workflow)?;
        Ok(workflow)
    }
}
