//! The paths under which earlier releases exported what has since moved or been renamed.

pub use restage_base::{Size, blocking, closest, lock};

use crate::{Engine, Error, Location, Throttle};
pub use crate::{
    EvictionCandidate as Resident, SizeEstimate as Survey, ThroughputEstimate as Pace,
};

#[doc(hidden)]
impl Engine {
    #[deprecated = "use `check_login`"]
    pub async fn knock(&self, at: &Location) -> Result<(), Error> {
        self.check_login(at).await
    }
}

#[doc(hidden)]
impl Throttle {
    #[deprecated = "use `acquire`"]
    pub async fn pay(&self, bytes: usize) {
        self.acquire(bytes).await
    }
}
