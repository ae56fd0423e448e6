//! Job logs in, waiting times out.
//!
//! - A [`Trace`] is a center's job log, with an account of the rows that could not be used.
//! - A [`Model`] holds what a log does not say: storage, file sizes, bandwidths and [`Failures`].
//! - A [`Study`] replays a trace under a model, first come first served with EASY backfilling. It
//!   gives a [`Scenario`] for each [`Mode`] of meeting failures, and a [`Staging`] for each
//!   [`Method`] of bringing input.
//!
//! What restage would do is asked of restage's own functions: `decide`, `just_in_time`, and a
//! `Layout`'s placement and lost ranges. Nothing here reads a clock, and all chance is seeded.
//!
//! ```no_run
//! use restage_simulator::{Model, Study, Trace};
//!
//! let trace = Trace::read(&["jobs.swf".into()], None)?;
//! for scenario in Study::new(&trace, &Model::default()).scenarios()? {
//!     println!("{}: a mean wait of {:.0} s", scenario.mode.name(), scenario.mean_wait);
//! }
//! # Ok::<(), restage_base::Error>(())
//! ```

mod chance;
mod cluster;
mod event_queue;
mod failures;
mod model;
mod outage;
mod staging;
mod study;
mod text;
mod trace;
mod workload;

pub use failures::{FailureLog, Failures};
pub use model::Model;
pub use outage::Mode;
pub use staging::Method;
pub use study::{Scenario, Staging, Study};
pub use trace::{Format, Skipped, Trace};

/// A length of time, or a moment counted from the start of the log.
type Seconds = i64;
