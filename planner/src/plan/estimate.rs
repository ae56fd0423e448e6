//! How much a stage-in will bring, as far as the submission could measure it.

use std::path::PathBuf;

use restage_transfer::SizeEstimate;

/// The stage-in's work, as far as it could be seen.
#[derive(Clone, Debug, Default)]
pub(crate) struct Estimate {
    pub bytes: u64,
    pub files: u64,
    pub is_complete: bool,
    pub transfers: Vec<Measured>,
}

#[derive(Clone, Debug)]
pub(crate) struct Measured {
    pub step: usize,
    pub survey: SizeEstimate,
    /// The nearest to its destination that exists, if that is on this host.
    pub folder: Option<PathBuf>,
}
