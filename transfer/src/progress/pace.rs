//! How fast each host has been, so that a stage-in can be started just in time.

use std::path::{Path, PathBuf};
use std::time::Duration;

use restage_base::{IgnoreError, Size};
use restage_lfs_ext::stored::{self, Durability, Format};
use serde::{Deserialize, Serialize};

use crate::Location;

/// The share of the latest transfer in what is expected of the next.
const WEIGHT: f64 = 0.3;
/// A shorter transfer shows little but the time to connect.
const TELLING: Duration = Duration::from_millis(500);
/// With smaller files, their number decides the time.
const LARGE_FILE: u64 = 256 << 10;

/// Either part is unknown until a transfer has shown it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ThroughputEstimate {
    seconds_per_byte: Option<f64>,
    seconds_per_file: Option<f64>,
}

impl Format for ThroughputEstimate {
    const VERSION: u32 = 1;
}

impl ThroughputEstimate {
    /// What a file is taken to cost where nothing is known.
    pub const ASSUMED_SECONDS_PER_FILE: f64 = 0.1;

    /// Gives the estimate for the host of `source`.
    pub fn of(state_folder: &Path, source: &Location) -> Self {
        stored::read(&path(state_folder, source)).ok().flatten().unwrap_or_default()
    }

    /// Estimates how long a transfer takes. `assumed_rate` counts until a rate has been measured.
    pub fn time_for(self, bytes: u64, files: u64, assumed_rate: Size) -> Duration {
        let seconds = bytes as f64
            * self.seconds_per_byte.unwrap_or(1.0 / assumed_rate.0.max(1) as f64)
            + files as f64 * self.seconds_per_file.unwrap_or(Self::ASSUMED_SECONDS_PER_FILE);
        Duration::try_from_secs_f64(seconds.min(1e9)).unwrap_or_default()
    }

    fn after(mut self, bytes: u64, files: u64, time: Duration) -> Self {
        let (part, count) = match bytes / files >= LARGE_FILE {
            true => (&mut self.seconds_per_byte, bytes),
            false => (&mut self.seconds_per_file, files),
        };
        let seen = time.as_secs_f64() / count as f64;
        *part = Some(part.map_or(seen, |earlier| earlier + WEIGHT * (seen - earlier)));
        self
    }

    /// Adds a finished transfer to the estimate. If two processes do so at once, one is not heard,
    /// which does no harm.
    pub(crate) fn learn(state: &Path, source: &Location, bytes: u64, files: u64, time: Duration) {
        if time >= TELLING && bytes > 0 && files > 0 {
            let pace = Self::of(state, source).after(bytes, files, time);
            stored::create_private_folder(&state.join("paces"))
                .and_then(|()| stored::write(&path(state, source), &pace, Durability::Cached))
                .ignore_error();
        }
    }
}

fn path(state: &Path, source: &Location) -> PathBuf {
    let (scheme, authority) = source.host();
    let key = blake3::hash(format!("{scheme}://{authority}").as_bytes());
    state.join("paces").join(format!("{}.json", &key.to_hex()[..32]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_files_teach_the_rate_and_small_ones_the_cost_of_a_file() {
        let seconds = |pace: ThroughputEstimate, bytes, files| {
            pace.time_for(bytes, files, Size(1 << 20)).as_secs_f64().round()
        };
        assert_eq!(seconds(ThroughputEstimate::default(), 100 << 20, 100), 110.0);
        let pace = ThroughputEstimate::default()
            .after(100 << 20, 1, Duration::from_secs(10))
            .after(5000, 1000, Duration::from_secs(2));
        assert_eq!((seconds(pace, 1000 << 20, 1), seconds(pace, 0, 5000)), (100.0, 10.0));
        assert_eq!(
            seconds(pace.after(100 << 20, 1, Duration::from_secs(20)), 1000 << 20, 1),
            130.0
        );
    }

    #[test]
    fn a_pace_of_version_1_opens() {
        let pace: ThroughputEstimate =
            stored::decode(include_bytes!("../../../tests/frozen/1/pace.json")).unwrap();
        assert_eq!(
            pace,
            ThroughputEstimate { seconds_per_byte: Some(5e-8), seconds_per_file: None }
        );
    }
}
