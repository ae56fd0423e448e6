//! Failures, split by whose they are: the exit status tells the two apart.

use std::io;

/// The result of work that may fail with an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a command cannot do what it was asked to.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// Bad usage, script or configuration.
    #[error("{0}")]
    Usage(String),
    /// The work failed.
    #[error("{0}")]
    Failed(String),
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
