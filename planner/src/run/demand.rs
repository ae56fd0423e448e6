//! The room that a run's input takes on scratch, as its record holds it.

use std::path::PathBuf;

use restage_base::os_text;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Demand {
    pub parts: Vec<Part>,
    /// Its stage-in was left held.
    pub awaits_admission: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Part {
    /// The folder names the file system, whose device has another number on each host.
    #[serde(with = "os_text")]
    pub folder: PathBuf,
    pub bytes: u64,
    /// So many of the bytes were there already.
    pub present: u64,
    /// The same for all runs whose input is these very bytes on the disk.
    pub share: Option<u64>,
}
