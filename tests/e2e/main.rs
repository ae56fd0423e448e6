//! The built programs, used as a person would use them, against real servers and schedulers.

// Tests may stat what they like: on the stand-in for Lustre, a wrong call fails them.
#![allow(clippy::disallowed_methods)]

mod admission;
mod bcast;
mod cache;
mod chains;
mod check;
mod cleanup;
mod commands;
mod conformance;
mod copies;
mod daemon;
mod examples;
mod formats;
mod hints;
mod http_faults;
mod local_runs;
mod lustre;
mod model;
mod operator;
mod packaging;
mod protocols;
mod scripts;
mod simulator;
mod site;
mod slurm;
mod timing;
mod workflow;
