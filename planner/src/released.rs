//! The paths under which earlier releases exported what has since moved or been renamed.

pub use restage_base::{Error, normalise_text};
