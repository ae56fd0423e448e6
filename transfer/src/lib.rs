//! Moves files between locations, safely and the same way for every protocol.
//!
//! - A [`Location`] is a local path or a URI. A [`Transfer`] is `SOURCE -> DEST key=value...`, parsed
//!   from [`Operand`]s.
//! - The [`Engine`] runs transfers. It walks the source, and for each file either *lands* it on
//!   this host (temporary name, digest, journal for resuming, hints, sync, rename) or uploads it.
//!   It tells its caller through [`Event`]s and a [`Meter`], and ends with a [`Summary`].
//! - The [`Cache`] keeps one copy of each version of a source for many jobs. [`evict`] is its policy.
//! - A [`Source`] is one version of one file, to be read in ranges or as a stream. A [`Listing`] has
//!   one for each file of a transfer, and [`Peers`] are the nodes that pass such files on.
//! - An [`Error`] has a [`Class`], which says what to do next.
//! - A file is skipped, replaced or removed only on the grounds that `evidence.rs` establishes.
//!
//! A protocol is one module under `protocol/` that implements `Endpoint`. It knows nothing of
//! retries, mirrors, digests or hints.

mod braces;
mod cache;
mod checksum;
mod copy;
mod download;
mod engine;
mod error;
mod event;
mod evidence;
mod fetch;
mod filter;
mod host;
mod journal;
mod landing;
mod link;
mod listing;
mod location;
mod matches;
mod meter;
mod overlap;
mod pace;
mod peers;
mod protocol;
mod reader;
mod receipt;
mod released;
mod removal;
mod retry;
mod round_trip;
mod safeguard;
mod source;
mod survey;
mod syntax;
mod throttle;
mod tls;
mod upload;
mod walk;

pub use cache::{Cache, CacheSettings, Cached, Pruning, Resident, evict};
pub use copy::Purpose;
pub use engine::{Engine, Settings};
pub use error::{Class, Error};
pub use event::{Arrived, Departed, Event, Summary};
pub use listing::{Listed, Listing};
pub use location::Location;
pub use meter::{Meter, Progress};
pub use pace::Pace;
pub use peers::Peers;
#[doc(hidden)]
pub use released::*;
pub use source::{Bytestream, Source};
pub use survey::Survey;
pub use syntax::{Operand, SyntaxError, Transfer};
pub use throttle::Throttle;

/// What restage's other crates need of this one. It is no interface, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::evidence::local_view;
    pub use crate::removal::{Duplicate, Remover, undo_removal};
    pub use crate::safeguard::{
        ByHints, Content, Newcomer, Protection, Safeguard, Staged, Unguarded,
    };
}
