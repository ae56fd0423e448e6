//! What the tests and benchmarks stand on. Everything here panics when it cannot do its job, so a
//! test whose server is missing fails.
//!
//! - A [`Sandbox`] is a user's world in a temporary folder, in which the built programs run.
//! - A [`Cluster`] is a private Slurm or a PBS, attached to a sandbox.
//! - [`Nginx`] is a real web server. [`Scripted`] is one that misbehaves on request.
//!
//! Servers listen on loopback only, and end when they are dropped.

mod cluster;
mod daemon;
mod files;
mod nginx;
mod sandbox;
mod scripted;
mod slurm;

pub use cluster::{Cluster, Kind};
pub use daemon::{Daemon, free_port, wait_until};
pub use files::{age, certificate, corrupt, noise, tree};
pub use nginx::Nginx;
pub use sandbox::{Ran, Sandbox};
pub use scripted::{Reply, Request, Scripted};
