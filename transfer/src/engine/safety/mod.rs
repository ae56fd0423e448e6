//! Decides whether a file may be skipped, replaced or removed.

pub(crate) mod evidence;
pub(crate) mod link;
pub(crate) mod overlap;
pub(crate) mod removal;
pub(crate) mod round_trip;
pub(crate) mod safeguard;
