//! Brings data to the compute nodes' own disks, and from one node to another.
//!
//! - A [`Broadcast`] puts files on every node of a job. It reads the origin once, starts an
//!   [`agent`] on each node through the scheduler, and tells the agents whom to ask for what.
//! - A [`Store`] is one process's share of its node's cache, served to its peers. The cache holds
//!   immutable replicas by their digest, and makes room by an [`Eviction`] policy.
//! - A `Crew` is a worker on each node of a data job, which shares its transfers out among them.
//! - A [`JoinToken`] holds a coordinator's address and secret. With it, a process connects a
//!   [`ControlClient`] to that coordinator's [`ControlServer`], and is answered by its peers.
//!
//! Orders and reports go over those connections, and data over HTTP. The secret itself is never sent.
//!
//! ```
//! use restage_nodes::{Eviction, Usage};
//!
//! // The replica with the lowest rank makes room first.
//! let old = Usage { added: 0, last_used: 1, uses: 9 };
//! let new = Usage { added: 0, last_used: 2, uses: 1 };
//! assert!(Eviction::Lru.rank(old, 0) < Eviction::Lru.rank(new, 0));
//! assert!(Eviction::Lfu.rank(old, 0) > Eviction::Lfu.rank(new, 0));
//! ```

mod bcast;
mod cache;
mod crew;
mod eviction;
mod launch;
mod net;
mod released;
mod settings;
mod store;

pub use bcast::{Broadcast, NodeReport, Report, agent};
pub use cache::remove_tree;
#[doc(hidden)]
pub use crew::{Crew, work};
pub use eviction::{Eviction, Usage};
pub use net::address::host_name;
pub use net::control::{ControlClient, ControlEvent, ControlServer};
pub use net::token::JoinToken;
#[doc(hidden)]
pub use released::*;
pub use settings::Settings;
pub use store::Store;
