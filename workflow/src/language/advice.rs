//! What is allowed in a workflow, and hardly ever meant.

use std::collections::HashMap;
use std::path::Path;

use restage_base::printable;
use restage_transfer::Location;

use crate::graph::Workflow;

impl Workflow {
    /// Gives at most one warning of each kind.
    #[doc(hidden)]
    pub fn warnings(&self) -> Vec<String> {
        self.likely_collision().into_iter().chain(self.source_that_is_written()).collect()
    }

    /// Two extracts with one path and one destination collide, unless the path turns out to be a folder.
    /// Only their jobs can show that.
    fn likely_collision(&self) -> Option<String> {
        let mut seen = HashMap::new();
        for volume in &self.volumes {
            for extract in &volume.extracts {
                let (path, destination) = (&extract.path.0, &extract.destination.0);
                let is_glob = path.as_encoded_bytes().iter().any(|byte| b"*?[{".contains(byte));
                if !path.is_empty()
                    && !is_glob
                    && let Some(other) = seen.insert((path, destination), &volume.name)
                {
                    return Some(format!(
                        "{}:{}: volumes {other} and {} both send {} to {}; if it is a file, only the first can arrive",
                        self.text.name,
                        extract.line,
                        volume.name,
                        printable(path),
                        extract.shown()
                    ));
                }
            }
        }
        None
    }

    /// No job waits for an extract, so what it finds in such a source is a matter of chance.
    fn source_that_is_written(&self) -> Option<String> {
        let name = |at: &Location| at.uri().replace("/./", "/").trim_end_matches('/').to_owned();
        let mut sources = HashMap::new();
        for volume in &self.volumes {
            let is_filter =
                |key: &String| key.starts_with("include=") || key.starts_with("exclude=");
            let whole =
                volume.source.iter().filter(|transfer| !transfer.keys().iter().any(is_filter));
            sources.extend(whole.map(|transfer| (name(transfer.source()), &volume.name)));
        }
        self.volumes.iter().flat_map(|volume| &volume.extracts).find_map(|extract| {
            let transfer = extract.transfer("/dev/null".as_ref(), self.text.folder()).ok()?;
            let file = Path::new(&extract.path.0).file_name().unwrap_or_default();
            let landing = transfer.destination().join(file.as_ref());
            let source = std::iter::successors(Some(landing), Location::parent).find_map(|at| sources.get(&name(&at)))?;
            Some(format!(
                "{}:{}: this extract writes into source {source}, whose jobs do not wait for it and may read older data; \
                 to pass files on, mount the volume",
                self.text.name, extract.line
            ))
        })
    }
}
