//! Moves files between locations, safely and the same way for every protocol.
//!
//! - A [`Location`] is a local path or a URI. A [`Transfer`] is `SOURCE -> DEST key=value...`, parsed
//!   from [`Operand`]s.
//! - The [`Engine`] runs transfers. It walks the source, and for each file either downloads it to
//!   this host (temporary name, digest, journal for resuming, hints, sync, rename) or uploads it.
//!   It tells its caller through [`Event`]s and a [`Meter`], and ends with a [`Summary`].
//! - With `unpack=yes` or `pack=yes` it reads or writes an archive instead. `archive/` has the formats.
//! - The [`Cache`] keeps one copy of each version of a source for many jobs. [`evict`] is its policy.
//! - A [`Source`] is one version of one file, to be read in ranges or as a stream. A [`Listing`] has
//!   one for each file of a transfer, and [`Peers`] are the nodes that pass such files on.
//! - An [`Error`] has a [`Class`], which says what to do next.
//! - A file is skipped, replaced or removed only on the grounds that `engine/safety/` establishes.
//!
//! A protocol is one module under `protocol/` that implements `Endpoint`, and one line in the
//! table there. It knows nothing of retries, mirrors, digests or hints.
//!
//! ```
//! use restage_lfs_ext::HintStore;
//! use restage_transfer::{Engine, Purpose, Settings, Transfer};
//!
//! # let folder = tempfile::tempdir().unwrap();
//! # let folder = folder.path();
//! # std::fs::write(folder.join("input"), "data").unwrap();
//! # tokio::runtime::Runtime::new().unwrap().block_on(async {
//! let engine = Engine::new(Settings::default(), HintStore::new(&folder.join("state")));
//! let transfer = Transfer::local(&folder.join("input"), &folder.join("copy"));
//! let summary = engine.copy(&transfer, Purpose::Input, &|_event| {}).await;
//! assert_eq!((summary.copied, summary.failed), (1, 0));
//! # });
//! ```

mod archive;
mod cache;
mod checksum;
mod engine;
mod error;
mod location;
mod progress;
mod protocol;
mod released;
mod syntax;

pub use cache::{Cache, CacheSettings, Cached, EvictionCandidate, Pruning, evict};
pub use engine::Engine;
pub use engine::file_copy::Purpose;
pub use engine::listing::{Listed, Listing};
pub use engine::peers::Peers;
pub use engine::source::{Bytestream, Source};
pub use engine::survey::SizeEstimate;
pub use error::{Class, Error};
pub use location::Location;
pub use progress::event::{Arrived, Departed, Event, Summary};
pub use progress::meter::{Meter, Progress};
pub use progress::pace::ThroughputEstimate;
pub use progress::throttle::Throttle;
pub use protocol::schemes::Schemes;
pub use protocol::settings::Settings;
#[doc(hidden)]
pub use released::*;
pub use syntax::{Operand, SyntaxError, Transfer};

/// What restage's other crates need of this one. It is no interface, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::engine::archives::members::Recovered;
    pub use crate::engine::inventory::Inventory;
    pub use crate::engine::preview::{Seen, Step};
    pub use crate::engine::safety::evidence::local_view;
    pub use crate::engine::safety::removal::{Duplicate, Remover, undo_removal};
    pub use crate::engine::safety::round_trip::conflict_name;
    pub use crate::engine::safety::safeguard::{
        ByHints, Content, Newcomer, Protection, Safeguard, Staged, Unguarded,
    };
    pub use crate::engine::workers::Workers;
    pub use crate::engine::workers::message::{Answer, Order};
    pub use crate::progress::event::Storage;
    pub use crate::protocol::login::Login;
    pub use crate::protocol::programs::forbid_user_programs;
    pub use crate::syntax::footprint::Footprint;
}
