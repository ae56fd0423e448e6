//! From a file to a checked [`Workflow`]: `expand` gives statements, `build` gives them meaning,
//! and `order` finds what each job sees of each volume.

mod advice;
mod build;
mod expand;
mod order;
#[cfg(test)]
mod tests;

use std::io::Read;
use std::path::Path;

use restage_base::{Error, normalise_text, printable};
use restage_lfs_ext::{open_regular, real_path};
use restage_transfer::Schemes;

use crate::Workflow;
use crate::text::Text;

const LARGEST: u64 = 256 << 20;

impl Workflow {
    /// Reads the file and its jobs' scripts, and contacts nothing.
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::read_with(path, Schemes::default())
    }

    /// Does the same, and lets its transfers name `schemes`.
    pub fn read_with(path: &Path, schemes: Schemes) -> Result<Self, Error> {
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
        Self::parse(Text { name, path, bytes: normalise_text(&bytes) }, schemes)
    }

    fn parse(text: Text, schemes: Schemes) -> Result<Self, Error> {
        let mut workflow = build::build(text, schemes)?;
        order::arrange(&mut workflow)?;
        Ok(workflow)
    }
}
