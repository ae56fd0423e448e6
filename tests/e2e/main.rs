//! The built programs, used as a person would use them, against real servers and schedulers.

// Tests may stat what they like: on the stand-in for Lustre, a wrong call fails them.
#![allow(clippy::disallowed_methods)]

/// Makes a test for Slurm and one for PBS of each function, which takes the cluster.
macro_rules! on_each_scheduler {
    ($($test:ident)*) => {
        on_each_scheduler!(@ slurm Slurm $($test)*);
        on_each_scheduler!(@ pbs Pbs $($test)*);
    };
    (@ $module:ident $kind:ident $($test:ident)*) => {
        mod $module {
            $(#[test]
            fn $test() {
                super::$test(super::Cluster::start(super::Kind::$kind));
            })*
        }
    };
}

/// Does as `on_each_scheduler` does, and makes a third test for a PBS that keeps no job history.
macro_rules! with_and_without_history {
    ($($test:ident)*) => {
        on_each_scheduler!($($test)*);
        mod pbs_without_history {
            $(#[test]
            fn $test() {
                super::$test(super::Cluster::without_history());
            })*
        }
    };
}

mod additions;
mod admission;
mod archives;
mod arrays;
mod batches;
mod bcast;
mod by_hand;
mod cache;
mod chains;
mod check;
mod cleanup;
mod commands;
mod conformance;
mod copies;
mod daemon;
mod drop_in;
mod evidence;
mod examples;
mod formats;
mod ftp_habits;
mod hints;
mod http_faults;
mod http_habits;
mod identity;
mod in_place;
mod isolation;
mod listings;
mod lists;
mod local_runs;
mod logging;
mod lustre;
mod manual;
mod model;
mod occasions;
mod operator;
mod outages;
mod overwriting;
mod packaging;
mod plugin;
mod previews;
mod protocols;
mod s3_habits;
mod scripts;
mod several_nodes;
mod sftp_habits;
mod simulator;
mod site;
mod slurm;
mod snakemake;
mod successions;
mod timing;
mod uploads;
mod variables;
mod watching;
mod workflow;
