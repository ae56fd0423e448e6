//! The script that Snakemake writes for a job, and the one that is submitted in its place.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use restage_base::{Error, printable};
use restage_lfs_ext::{read_file, stored};

use super::properties::{Properties, in_shell};

const PROPERTIES: &str = "# properties = ";
const MARKER: &str = "# restage-success = ";
/// Snakemake ends the job's command with this if it has a status command.
const ENDING: &str = "&& exit 0 || exit 1";

pub(super) struct JobScript {
    pub properties: Properties,
    text: String,
    /// The line of properties ends at this byte.
    after_properties: usize,
    /// The job makes this file when it has succeeded. It goes with Snakemake's temporary folder.
    marker: PathBuf,
}

impl JobScript {
    pub(super) fn read(path: &Path) -> Result<Self, Error> {
        let bad =
            |reason: String| Error::Usage(format!("cannot read {}: {reason}", printable(path)));
        let bytes = read_file(path).map_err(|error| bad(error.to_string()))?;
        let text = String::from_utf8(bytes).map_err(|_| bad("it is not UTF-8".into()))?;
        let mut after_properties = 0;
        let json = text.split_inclusive('\n').find_map(|line| {
            after_properties += line.len();
            line.strip_prefix(PROPERTIES)
        });
        let json = json.ok_or_else(|| {
            bad(format!("a job script of Snakemake needs the line `{PROPERTIES}{{properties}}`"))
        })?;
        let properties = Properties::parse(json).map_err(bad)?;
        let marker = std::path::absolute(path)?.with_extension("succeeded");
        Ok(Self { properties, text, after_properties, marker })
    }

    pub(super) fn has_status_command(&self) -> bool {
        !self.text[self.after_properties..].contains(".jobfinished")
    }

    /// Gives the script with `directives` in it. They follow a comment, so they break no command.
    pub(super) fn with(&self, directives: &str) -> Result<String, Error> {
        let (head, body) = self.text.split_at(self.after_properties);
        let marker = self
            .marker
            .to_str()
            .ok_or_else(|| Error::Usage(format!("{} is not UTF-8", printable(&self.marker))))?;
        let body = match body.rsplit_once(ENDING) {
            Some((command, rest)) => {
                format!("{command}&& {{ touch {}; exit 0; }} || exit 1{rest}", in_shell(marker))
            }
            None => body.into(),
        };
        let marker = serde_json::Value::from(marker);
        Ok(format!("{}\n{MARKER}{marker}\n{directives}\n{body}", head.trim_end()))
    }

    /// Snakemake gives each try of a job the same script name.
    pub(super) fn forget_success(&self) -> Result<(), Error> {
        match std::fs::remove_file(&self.marker) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(stored::with_path(&self.marker, error).into())
            }
            _ => Ok(()),
        }
    }
}

/// Gives the file by which a submitted script shows its success.
pub(super) fn marker_named_in(script: &str) -> Option<PathBuf> {
    serde_json::from_str(script.lines().find_map(|line| line.strip_prefix(MARKER))?).ok()
}
