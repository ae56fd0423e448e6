//! The paths under which earlier releases exported what has since moved or been renamed.

pub use crate::{AllRuns as Census, Daemon as Keeper, JobRecoveryState as Memory};

#[doc(hidden)]
impl crate::Daemon {
    #[deprecated = "use `all_runs`"]
    pub async fn census(&self) -> restage_base::Result<crate::AllRuns> {
        self.all_runs().await
    }
}
