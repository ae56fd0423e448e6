//! Finds out whether a source still holds what its jobs have worked on.

use std::time::Duration;

use restage_transfer::{Class, Engine, Transfer};

use super::journal::SourceState;
use crate::hash::Hash;

/// A listing gets this long.
const PATIENCE: Duration = Duration::from_secs(600);
/// Where a server tells only sizes and rough times, a source is read again up to this many bytes.
const LARGEST_REREAD: u64 = 256 << 20;

pub(super) enum Finding {
    /// It is unchanged, and is to be remembered like this.
    Same(SourceState),
    /// Its sizes and times are the same, which proves nothing on its server, and it is too large to read.
    Alike,
    Changed,
    /// It could not be checked, for this reason.
    Unknown(String),
    /// Its server says so. People remove raw data once they have their results.
    Gone(String),
}

/// A version that differs may be no more than a `touch`, so the content has the last word.
pub(super) async fn check(engine: &Engine, transfer: &Transfer, known: SourceState) -> Finding {
    if transfer.is_pinned() {
        return Finding::Same(known);
    }
    // This asks only once, and so spares the user minutes of retries.
    if let Err(error) = engine.check_login(transfer.source()).await
        && !transfer.keys().iter().any(|key| key.starts_with("mirror="))
    {
        return Finding::Unknown(error.to_string());
    }
    let now = match tokio::time::timeout(PATIENCE, Box::pin(engine.inventory(transfer))).await {
        Ok(Ok(now)) => now,
        // The fetch will name the entry that cannot be copied.
        Ok(Err(error)) if error.class() == Class::Unusable => return Finding::Changed,
        Ok(Err(error)) if error.class() == Class::Missing => {
            return Finding::Gone(error.to_string());
        }
        Ok(Err(error)) => return Finding::Unknown(error.to_string()),
        Err(_) => return Finding::Unknown(format!("{} was not listed in time", transfer.source())),
    };
    let same = Finding::Same(SourceState { inventory: Some(now), ..known });
    match (known.inventory, known.content) {
        (Some(old), _) if old.outline != now.outline => Finding::Changed,
        (Some(old), _) if old.versions == now.versions && old.is_exact => same,
        (Some(old), Some(_))
            if old.versions == now.versions && now.bytes > Some(LARGEST_REREAD) =>
        {
            Finding::Alike
        }
        (_, Some(content)) => match Box::pin(engine.contents(transfer)).await {
            Ok(all)
                if Hash::of_tree(all.iter().map(|(path, one)| (&**path, one.clone())))
                    == content =>
            {
                same
            }
            Ok(_) => Finding::Changed,
            Err(error) => Finding::Unknown(error.to_string()),
        },
        (Some(old), None) if old.versions != now.versions => Finding::Changed,
        (_, None) => same,
    }
}
