//! The two stages of a run.

use std::fmt;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Phase {
    #[serde(rename = "stage-in")]
    In,
    #[serde(rename = "stage-out")]
    Out,
}

impl Phase {
    pub const ALL: [Self; 2] = [Self::In, Self::Out];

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
