//! What a transfer tells its caller while it runs, and the measures and limits of its speed.

pub(crate) mod event;
pub(crate) mod meter;
pub(crate) mod pace;
pub(crate) mod throttle;
