//! Tells a server's limit on open files from its other failures, for which SFTP has the same word.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use futures::FutureExt;

use super::packet::FAILURE;
use crate::error::Class;
use crate::protocol::session::{Answer, Handle, Refusal};

/// Counts the handles of one session.
#[derive(Default)]
pub(super) struct Handles {
    opened: AtomicU64,
    closed: AtomicU64,
}

impl Handles {
    /// Follows a request for a handle that has just been sent. If it fails while others are open, the
    /// server counts as busy. The engine then has fewer files under way, until this one works or is alone.
    pub(super) fn follow(self: &Arc<Self>, request: Answer<Handle>) -> Answer<Handle> {
        let (handles, closed_before) = (self.clone(), self.closed.load(Relaxed));
        let judge = move |answer| match answer {
            Ok(handle) => {
                handles.opened.fetch_add(1, Relaxed);
                Ok(handle)
            }
            Err(Refusal(Class::Unusable, reason))
                if handles.opened.load(Relaxed) > closed_before && may_be_limit(&reason) =>
            {
                Err(Refusal(
                    Class::Busy(Some(Default::default())),
                    "the server keeps no more files open".into(),
                ))
            }
            refused => refused,
        };
        request.map(judge).boxed()
    }

    pub(super) fn count_close(&self) {
        self.closed.fetch_add(1, Relaxed);
    }
}

fn may_be_limit(reason: &str) -> bool {
    reason == FAILURE
        || ["too many", "handle"].iter().any(|words| reason.to_lowercase().contains(words))
}
