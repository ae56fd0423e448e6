//! The paths under which earlier releases exported what has since moved or been renamed.

pub use restage_base::{ByteRange, OsText, counted, os_text, printable, redact};
