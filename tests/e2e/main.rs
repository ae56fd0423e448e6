//! The built programs, used as a person would use them, against real servers and schedulers.

mod chains;
mod check;
mod commands;
mod copies;
mod examples;
mod formats;
mod hints;
mod http_faults;
mod local_runs;
mod scripts;
mod slurm;
