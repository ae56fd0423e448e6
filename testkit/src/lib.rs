//! What the tests and benchmarks stand on. Everything here panics when it cannot do its job, so a
//! test whose server is missing fails.
//!
//! - A [`Sandbox`] is a user's world in a temporary folder, in which the built programs run.
//! - A [`Cluster`] is a private Slurm or a PBS, attached to a sandbox.
//! - [`Nginx`] is a real web server. [`Scripted`] is one that misbehaves on request.
//! - A [`Server`] is a real one for any protocol, behind a [`Relay`] that may be far or faulty.
//! - [`Lustre`] loses OSTs.
//!
//! Servers listen on loopback only, and end when they are dropped.

// Tests may stat what they like: on the stand-in for Lustre, a wrong call fails them.
#![allow(clippy::disallowed_methods)]
// It is no interface, and most of its names say all.
#![allow(missing_docs)]

mod cluster;
mod daemon;
mod files;
mod lustre;
mod nginx;
mod relay;
mod sandbox;
mod scripted;
mod servers;
mod slurm;

pub use cluster::{Cluster, Kind};
pub use daemon::{Daemon, free_port, wait_until};
pub use files::{age, certificate, corrupt, noise, tree};
pub use lustre::{Lustre, Requests};
pub use nginx::Nginx;
pub use relay::{Fault, Link, Relay};
pub use sandbox::{Ran, Sandbox};
pub use scripted::{Reply, Request, Scripted};
pub use servers::{Protocol, Server};
