//! The two stages of a run.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One of a run's two stages.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    /// It brings the input.
    #[serde(rename = "stage-in")]
    In,
    /// It takes the results away.
    #[serde(rename = "stage-out")]
    Out,
}

impl Phase {
    /// The phases stand in the order in which they run.
    pub const ALL: [Self; 2] = [Self::In, Self::Out];

    /// Gives `stage-in` or `stage-out`.
    pub fn name(self) -> &'static str {
        match self {
            Self::In => "stage-in",
            Self::Out => "stage-out",
        }
    }

    pub(crate) fn directive(self) -> &'static str {
        match self {
            Self::In => "#STAGEIN",
            Self::Out => "#STAGEOUT",
        }
    }
}

impl fmt::Display for Phase {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(self.name())
    }
}
