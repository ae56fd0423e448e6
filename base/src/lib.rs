//! What all of restage's crates share. Nothing here knows of Lustre, transfers or schedulers.
//!
//! - An [`Error`] is either the user's or the work's, and the exit status tells which.
//! - A [`Size`], a [`ByteRange`] and the functions in [`time`] read and write quantities.
//! - [`printable`] makes any name safe for a terminal, and [`redact`] hides the secrets in it.
//! - [`blocking()`] runs file-system calls beside the runtime's one thread.
//! - [`logging`] says why things happen, and [`IgnoreError`] logs what is ignored on purpose.
//!
//! The other crates export what they have released of this. The crate itself is no interface, and
//! may change in any release.
//!
//! ```
//! use restage_base::{Size, redact};
//!
//! assert_eq!("1.5K".parse(), Ok(Size(1536)));
//! assert_eq!(redact("https://host/f?token=abc"), "https://host/f?token=***");
//! ```

mod blocking;
mod encoding;
mod error;
pub mod logging;
mod range;
mod secret;
mod size;
mod text;
pub mod time;

pub use blocking::{blocking, lock};
pub use encoding::normalise_text;
pub use error::{Error, Result};
pub use logging::IgnoreError;
pub use range::ByteRange;
pub use secret::{holds_secret, is_secret, redact};
pub use size::Size;
pub use text::{OsText, closest, counted, os_text, printable};
