//! Starts a download again, on other OSTs, when one is lost under it.

use std::time::Duration;

use restage_base::{blocking, lock};

use super::file_copy::FileCopy;
use super::partial_file::DownloadTarget;
use crate::error::{Error, Result};
use crate::progress::event::Event;

const WATCH_EVERY: Duration = Duration::from_secs(1);
pub(super) const MOST_STARTS: usize = 8;

impl FileCopy<'_> {
    /// Makes `attempt` until it ends for another reason than a lost OST under `download`.
    pub(crate) async fn despite_outages<T, F>(
        &self,
        download: &DownloadTarget,
        attempt: impl Fn() -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let mut starts = 1;
        loop {
            let result = tokio::select! {
                result = attempt() => result,
                error = outage_under(download) => Err(error),
            };
            match result {
                Err(error) if error.is_outage() && starts < MOST_STARTS => {
                    (self.observer)(Event::Retrying(&error))
                }
                result => return result,
            }
            starts += 1;
        }
    }
}

/// A call that was under way when its OST died never returns, so its thread is left behind.
async fn outage_under(download: &DownloadTarget) -> Error {
    loop {
        tokio::time::sleep(WATCH_EVERY).await;
        let partial = lock(&download.writing).upgrade().filter(|partial| partial.is_on_lustre());
        if let Some(partial) = partial
            && let Err(error) = blocking(move || partial.check_osts()).await
            && error.is_outage()
        {
            return error;
        }
    }
}
