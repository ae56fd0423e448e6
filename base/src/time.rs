//! Lengths of time as people and schedulers write them, and the pauses between tries.

use std::time::Duration;

use serde::{Deserialize, Deserializer, de};

/// Reads `90s`, `2m` or `1h 30m`. A bare number counts seconds.
pub fn parse_duration(text: &str) -> Result<Duration, humantime::DurationError> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.map_or_else(|| humantime::parse_duration(text), Ok)
}

/// A length of time in a configuration, which is read as [`parse_duration`] reads one.
#[derive(Clone, Copy, Debug)]
pub struct Configured(pub Duration);

impl<'de> Deserialize<'de> for Configured {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_any(DurationVisitor).map(Self)
    }
}

/// Reads a field as a [`Configured`] one, for `#[serde(deserialize_with)]`.
pub fn deserialize_duration<'de, D: Deserializer<'de>>(from: D) -> Result<Duration, D::Error> {
    from.deserialize_any(DurationVisitor)
}

/// Writes a field so that [`deserialize_duration`] reads it, for `#[serde(serialize_with)]`.
pub fn serialize_duration<S: serde::Serializer>(time: &Duration, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(&humantime::format_duration(*time))
}

struct DurationVisitor;

impl de::Visitor<'_> for DurationVisitor {
    type Value = Duration;

    fn expecting(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("a duration, such as 30s or 2m")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Duration, E> {
        parse_duration(text).map_err(|_| E::invalid_value(de::Unexpected::Str(text), &self))
    }

    fn visit_u64<E: de::Error>(self, seconds: u64) -> Result<Duration, E> {
        Ok(Duration::from_secs(seconds))
    }

    fn visit_f64<E: de::Error>(self, seconds: f64) -> Result<Duration, E> {
        Duration::try_from_secs_f64(seconds)
            .map_err(|_| E::invalid_value(de::Unexpected::Float(seconds), &self))
    }
}

/// Reads `[DAYS-][[HOURS:]MINUTES:]SECONDS`, as schedulers print a length of time.
pub fn parse_clock(text: &str) -> Option<Duration> {
    let (days, clock) = text.trim().split_once('-').unwrap_or(("0", text.trim()));
    let add = |sum: u64, part: &str| sum.checked_mul(60)?.checked_add(part.parse().ok()?);
    let seconds = clock.split(':').try_fold(0, add)?;
    days.parse::<u64>().ok()?.checked_mul(86_400)?.checked_add(seconds).map(Duration::from_secs)
}

/// Writes `HH:MM:SS`, which every scheduler reads.
pub fn format_clock(time: Duration) -> String {
    let seconds = time.as_secs();
    format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60)
}

/// Gives the pause after `failures` in a row. It starts at `first`, and doubles up to `longest`.
pub fn backoff(failures: u32, first: Duration, longest: Duration) -> Duration {
    first.saturating_mul(2u32.saturating_pow(failures.saturating_sub(1))).min(longest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_clock_may_have_days_and_may_lack_hours() {
        let seconds = |text| parse_clock(text).map(|time| time.as_secs());
        assert_eq!(
            ["2-01:00:05", "1:30", "infinite"].map(seconds),
            [Some(176_405), Some(90), None]
        );
    }

    #[test]
    fn pauses_double_up_to_the_longest() {
        let pause =
            |failures| backoff(failures, Duration::from_secs(1), Duration::from_secs(5)).as_secs();
        assert_eq!([1, 2, 3, 4, u32::MAX].map(pause), [1, 2, 4, 5, 5]);
    }
}
