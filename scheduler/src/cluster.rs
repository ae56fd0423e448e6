//! The identity of a cluster.

use serde::{Deserialize, Serialize};

/// Tells one cluster from the others that share a home folder, and use the same job numbers.
#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Cluster {
    /// This is Slurm's `ClusterName`, or the name of the PBS server.
    pub name: String,
    /// Its controllers listen at these addresses. They tell apart two clusters of one name.
    pub controllers: Vec<String>,
}

impl Cluster {
    /// Whether `other` is surely the same cluster. One with only the same name may be.
    pub fn is_same(&self, other: &Self) -> bool {
        self == other
            || (self.name == other.name
                && self.controllers.iter().any(|host| other.controllers.contains(host)))
    }
}
