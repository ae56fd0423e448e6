//! Whether a table of failures fits a job log. One that does not would give a study in which
//! little or nothing fails, and that looks like good news.

use chrono::DateTime;
use restage_base::counted;

use super::{FailureLog, Outage};
use crate::trace::Job;
use crate::{Seconds, Trace};

const DAY: Seconds = 86400;
/// A part of the log without failures is pointed out only if it is at least this share of the log.
const LARGE_GAP: f64 = 0.25;
/// Evenly scattered failures must also leave such a part less often than this.
const UNLIKELY: f64 = 0.05;
/// Durations without a unit that are all below this were probably meant as minutes or hours.
const BRIEF: Seconds = 1800;
/// An outage that outlasts both this and the log was probably given in a smaller unit.
const LONG: Seconds = 30 * DAY;

/// The time from a log's first submission to its last job's end.
#[derive(Clone, Copy)]
struct Period {
    start: Seconds,
    end: Seconds,
    origin: Option<Seconds>,
}

impl Period {
    fn meets(self, outage: &Outage) -> bool {
        outage.up > self.start && outage.down <= self.end
    }

    fn moment(self, time: Seconds) -> String {
        match self.origin.and_then(|origin| DateTime::from_timestamp(origin + time, 0)) {
            Some(date) => date.format("%F %R").to_string(),
            None => format!("second {time}"),
        }
    }

    fn describe(self) -> String {
        format!("{} to {}", self.moment(self.start), self.moment(self.end))
    }
}

impl FailureLog {
    /// Gives each sign that the table was not made for `trace`, as a clause for a warning.
    #[doc(hidden)]
    pub fn doubts(&self, trace: &Trace, loads: &[f64]) -> Vec<String> {
        let mut outages: Vec<_> = self.nodes.iter().flatten().copied().collect();
        outages.sort_unstable();
        let Some(longest) = outages.iter().map(|outage| outage.up - outage.down).max() else {
            return vec!["every failure in the table ends as it starts, so nothing fails".into()];
        };
        let start = trace.jobs[0].submit;
        let log = Period { start, end: start + trace.seconds(), origin: trace.origin };
        let mut doubts = of_dates(&outages, log);
        if self.has_bare_lengths && longest < BRIEF {
            doubts.push(format!(
                "the longest failure lasts {longest} s, as `5` is read as seconds and `5:00` as \
                 minutes; give a unit, as in 5h"
            ));
        }
        if longest > LONG.max(trace.seconds()) {
            doubts.push(format!(
                "a failure lasts {} days, which is longer than the job log; a number without a \
                 unit is read as seconds",
                longest / DAY
            ));
        }
        let met = |period: Period| outages.iter().filter(|outage| period.meets(outage)).count();
        let highest = loads.iter().copied().fold(1.0, f64::max);
        let submitted = |job: &Job| ((job.submit - start) as f64 / highest) as Seconds;
        let ends = trace.jobs.iter().map(|job| start + submitted(job) + Seconds::from(job.time));
        let missed = met(log) - met(Period { end: ends.max().unwrap_or(start), ..log });
        if missed > 0 {
            doubts.push(format!(
                "at load {highest} the jobs come sooner and the table's failures do not, so {} \
                 may come after the last job",
                counted(missed as u64, "failure")
            ));
        }
        doubts
    }
}

/// `outages` is in order, and not empty.
fn of_dates(outages: &[Outage], log: Period) -> Vec<String> {
    let (first, last) = (outages[0].down, outages[outages.len() - 1].down);
    let table = Period { start: first, end: last, ..log };
    let spans =
        format!("the table covers {}, and the job log {}", table.describe(), log.describe());
    let outside = outages.iter().filter(|outage| !log.meets(outage)).count();
    if outside == outages.len() {
        return vec![format!(
            "no failure falls within the job log: {spans}; give dates, or seconds from the log's start"
        )];
    }
    let mut doubts = Vec::new();
    if outside > 0 {
        let verb = if outside == 1 { "lies" } else { "lie" };
        doubts.push(format!(
            "{outside} of the table's {} failures {verb} outside the job log: {spans}",
            outages.len()
        ));
    }
    let latest_end = outages.iter().map(|outage| outage.up).max().unwrap_or(last);
    let gaps = [
        ("first", first - log.start, last.max(log.end) - first),
        ("last", log.end - latest_end, latest_end - first.min(log.start)),
    ];
    for (side, gap, rest) in gaps {
        let share = gap as f64 / (log.end - log.start).max(1) as f64;
        let chance = (rest as f64 / (rest + gap) as f64).powf(outages.len() as f64);
        if share >= LARGE_GAP && chance < UNLIKELY {
            doubts.push(format!(
                "nothing fails in the {side} {:.0}% of the job log, so the table may be for \
                 another period or in another unit than seconds: {spans}",
                (share * 100.0).floor()
            ));
        }
    }
    doubts
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::text::Lines;

    /// The log has the first hundred days of 1971.
    fn doubts(rows: &str, load: f64) -> Vec<String> {
        let mut trace = Trace::of(1, &[(0, 1, 1), (100 * DAY, 1, 0)]);
        trace.origin = Some(365 * DAY);
        let lines = Lines::new(std::io::Cursor::new(format!("node,start,duration\n{rows}")));
        FailureLog::parse(lines.unwrap(), trace.origin).unwrap().doubts(&trace, &[load])
    }

    #[test]
    fn a_table_that_fits_raises_no_doubt() {
        for rows in [
            "a,1971-02-01 00:00,5h",
            "a,1971-01-09 00:00,90s\nb,1971-02-20 00:00,1m\na,1971-03-20 00:00,0:05:00",
            "a,1970-12-31 23:00,5h\nb,8000000,7200",
        ] {
            assert_eq!(doubts(rows, 1.0), [""; 0], "{rows}");
        }
    }

    #[test]
    fn other_years_other_units_and_partial_tables_are_each_named() {
        for (rows, words) in [
            (
                "a,1972-02-01 00:00,5h",
                "covers 1972-02-01 00:00 to 1972-02-01 00:00, and the job log 1971-01-01 00:00 to 1971-04-11",
            ),
            ("a,1970-02-01 00:00,5h", "no failure falls within"),
            ("a,34000000,5h", "no failure falls within"),
            (
                "a,1971-02-01 00:00,5h\nb,1972-02-01 00:00,5h",
                "1 of the table's 2 failures lies outside",
            ),
            ("a,300,5h\nb,2000,5h", "nothing fails in the last 99%"),
            (
                "a,1971-01-05 00:00,1h\nb,1971-01-15 00:00,1h\nc,1971-01-30 00:00,1h",
                "in the last 70%",
            ),
            ("a,1971-03-22 00:00,1h\nb,1971-04-05 00:00,1h", "in the first 80%"),
            ("a,1971-02-01 00:00,5", "lasts 5 s"),
            ("a,1971-02-01 00:00,5:30", "lasts 330 s"),
            ("a,1971-02-01 00:00,18000000", "lasts 208 days"),
            ("a,1971-02-01 00:00,0", "ends as it starts"),
        ] {
            let doubts = doubts(rows, 1.0);
            assert!(doubts.len() == 1 && doubts[0].contains(words), "{rows}: {doubts:?}");
        }
    }

    #[test]
    fn a_load_that_ends_the_log_before_a_failure_is_named() {
        let rows = "a,1971-01-20 00:00,5h\nb,1971-03-20 00:00,5h";
        assert!(doubts(rows, 1.1).is_empty() && doubts(rows, 2.0)[0].contains("so 1 failure may"));
    }
}
