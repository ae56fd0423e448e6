//! When I/O nodes go down and come back.

mod coverage;

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use fastrand::Rng;
use restage_base::{Error, printable};

use crate::chance::Stream;
use crate::text::{Lines, cells, clock_time, date, is_blank, seconds, whole_seconds};
use crate::{Seconds, Trace};

/// When storage nodes fail.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Failures {
    /// Each node is up and down in turn, for exponentially distributed times with these means.
    Drawn {
        /// A node runs for this long on average between two failures.
        between: Duration,
        /// It is then down for this long.
        repair: Duration,
    },
    /// They fail as this log says.
    Logged(FailureLog),
}

impl Failures {
    /// System 20 of Los Alamos had 2,049 failures on 512 nodes in 1,349 days.
    pub const DEFAULT_BETWEEN: Duration = Duration::from_secs(512 * 1349 * 86400 / 2049);
    /// A node is down for this long where nothing else is said.
    pub const DEFAULT_REPAIR: Duration = Duration::from_secs(6 * 3600);

    /// Gives one node's outages from `start` on, in order and without overlaps.
    pub(crate) fn of_node(&self, node: usize, start: Seconds, seed: u64) -> Outages<'_> {
        match self {
            Self::Logged(log) => Box::new(log.nodes.get(node).into_iter().flatten().copied()),
            Self::Drawn { between, repair } => {
                let (mut chance, mut now) = (Stream::Node.of(node, seed), start);
                Box::new(std::iter::repeat_with(move || {
                    let down = now + exponential(&mut chance, between.as_secs_f64());
                    now = down + exponential(&mut chance, whole_seconds(*repair) as f64);
                    Outage { down, up: now }
                }))
            }
        }
    }
}

fn exponential(chance: &mut Rng, mean: f64) -> Seconds {
    (-mean * (1.0 - chance.f64()).ln()).ceil().clamp(1.0, 1e15) as Seconds
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Outage {
    pub down: Seconds,
    pub up: Seconds,
}

pub(crate) type Outages<'a> = Box<dyn Iterator<Item = Outage> + 'a>;

/// The outages of a real machine's nodes.
#[derive(Clone, Debug)]
pub struct FailureLog {
    pub(crate) nodes: Vec<Vec<Outage>>,
    /// A duration was written without a unit, as `5` or `5:00`.
    pub(crate) has_bare_lengths: bool,
}

/// Where a row has its node, its start, and its end or its length.
#[derive(Clone, Copy)]
struct Columns {
    places: [usize; 3],
    has_lengths: Option<bool>,
}

impl FailureLog {
    /// Its times are dates, or seconds from the start of `trace`.
    pub fn read(path: &Path, trace: &Trace) -> Result<Self, Error> {
        let lines = Lines::open(path).map_err(|error| error.to_string());
        let log = lines.and_then(|lines| Self::parse(lines, trace.origin));
        log.map_err(|reason| Error::Usage(format!("cannot read {}: {reason}", printable(path))))
    }

    /// Gives the number of nodes that the log names.
    pub fn node_count(&self) -> u32 {
        self.nodes.len() as u32
    }

    /// Unlike a job, a failure is never skipped: there are few, and each counts.
    fn parse(mut lines: Lines, origin: Option<Seconds>) -> Result<Self, String> {
        let mut columns = Columns { places: [0, 1, 2], has_lengths: None };
        let mut named: BTreeMap<String, Vec<Outage>> = BTreeMap::new();
        let mut has_bare_lengths = false;
        // What cannot be read above the head is a title, but there may be no head.
        let mut title = None;
        while let Some((number, line)) = lines.next().map_err(|error| error.to_string())? {
            if is_blank(&line) || is_comment(&line) {
                continue;
            }
            let row = match ['|', '\t', ';', ','].into_iter().find(|mark| line.contains(*mark)) {
                Some(mark) => cells(&line, mark),
                None => line.split_whitespace().map(Into::into).collect(),
            };
            let row: Vec<_> = row.iter().map(|cell| &**cell).collect();
            if let Some(head) = Columns::of(&row) {
                (columns, title) = (head, None);
                continue;
            }
            let read = columns.read(&row, origin);
            let (node, outage) = match read.map_err(|reason| format!("line {number}: {reason}")) {
                Ok(failure) => failure,
                Err(error) if columns.has_lengths.is_none() && named.is_empty() => {
                    title.get_or_insert(error);
                    continue;
                }
                Err(error) => return Err(title.unwrap_or(error)),
            };
            if let Some(error) = title {
                return Err(error);
            }
            let last = row[columns.places[2]];
            has_bare_lengths |= columns.has_lengths != Some(false)
                && last.matches(':').count() < 2
                && seconds(last).or(clock_time(last)).is_some();
            named.entry(node.into()).or_default().push(outage);
        }
        if named.is_empty() {
            return Err(title.unwrap_or("it has no failure".into()));
        }
        let numbers: Option<Vec<u16>> = named.keys().map(|name| name.parse().ok()).collect();
        let mut nodes: Vec<Vec<Outage>> = Vec::new();
        for (at, outages) in named.into_values().enumerate() {
            let node = numbers.as_ref().map_or(at, |numbers| numbers[at].into());
            nodes.resize(nodes.len().max(node + 1), Vec::new());
            nodes[node].extend(outages.into_iter().filter(|outage| outage.up > outage.down));
        }
        for outages in &mut nodes {
            outages.sort_unstable();
            outages.dedup_by(|next, last| {
                let overlap = next.down <= last.up;
                last.up = if overlap { last.up.max(next.up) } else { last.up };
                overlap
            });
        }
        Ok(Self { nodes, has_bare_lengths })
    }
}

/// A spreadsheet writes `#N/A` or `#REF!` for a value that it lacks, and that starts no comment.
fn is_comment(line: &str) -> bool {
    let first = line.trim_start().split([' ', '|', '\t', ';', ',']).next().unwrap_or_default();
    first.starts_with('#') && !is_spreadsheet_error(first)
}

fn is_spreadsheet_error(cell: &str) -> bool {
    ["#N/A", "#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!"].contains(&cell)
}

impl Columns {
    fn of(row: &[&str]) -> Option<Self> {
        let find = |name: &str| row.iter().position(|cell| cell.eq_ignore_ascii_case(name));
        let (end, length) = (find("end"), find("duration"));
        let places = [find("node")?, find("start")?, end.or(length)?];
        Some(Self { places, has_lengths: Some(end.is_none()) })
    }

    fn read<'a>(
        self,
        row: &[&'a str],
        origin: Option<Seconds>,
    ) -> Result<(&'a str, Outage), String> {
        let [Some(node), Some(start), Some(last)] = self.places.map(|at| row.get(at).copied())
        else {
            return Err("expected a node, a start, and an end or a duration".into());
        };
        for (cell, name) in [(node, "node"), (start, "start"), (last, "end or duration")] {
            if cell.is_empty() || is_spreadsheet_error(cell) {
                return Err(format!("the {name} is missing"));
            }
        }
        // `9.900` may be nine thousand.
        let seconds = |text: &str| {
            seconds(text).filter(|_| !text.strip_suffix(".0").unwrap_or(text).contains('.'))
        };
        let moment = |text: &str| match (seconds(text), date(text), origin) {
            (Some(seconds), ..) => Ok(seconds),
            (_, Some(date), Some(origin)) => Ok(date - origin),
            (_, Some(_), None) => Err("the job log has no UnixStartTime, so give seconds".into()),
            _ => Err(format!(
                "`{}` is neither whole seconds nor like 2025-01-31T12:00:00",
                printable(text)
            )),
        };
        let down = moment(start)?;
        let up = match self.has_lengths {
            None if seconds(last).is_some() => {
                return Err("is the last number an end or a duration? Start the file with \
                            `node,start,end` or `node,start,duration`"
                    .into());
            }
            Some(false) => moment(last)?,
            None if date(last).is_some() => moment(last)?,
            _ => {
                let length = seconds(last).or(clock_time(last));
                let length = length.or(humantime::parse_duration(last).ok().map(whole_seconds));
                down + length
                    .ok_or(format!("`{}` is not a duration, such as 6h", printable(last)))?
            }
        };
        if up < down {
            return Err("it ends before it starts".into());
        }
        Ok((node, Outage { down, up }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &'static str) -> Result<Vec<Vec<(Seconds, Seconds)>>, String> {
        let log = FailureLog::parse(Lines::new(text.as_bytes()).unwrap(), Some(86400))?;
        Ok(log.nodes.iter().map(|all| all.iter().map(|o| (o.down, o.up)).collect()).collect())
    }

    #[test]
    fn numbers_are_kept_names_are_sorted_and_overlaps_join() {
        let numbered = parse("Duration;Node;Start\n10;1;5\n1m;1;12\n").unwrap();
        assert_eq!(numbered, [vec![], vec![(5, 72)]]);
        let named = parse("# x\noss2 0 1h\noss1,1970-01-02 00:01,1970-01-02T00:02:00").unwrap();
        assert_eq!(named, [[(60, 120)], [(0, 3600)]]);
    }

    #[test]
    fn a_spreadsheets_title_is_passed_over_but_no_failure_is() {
        let titled = parse("sep=,\nOutages,,\nnode,start,duration\n0,5.0,10.0").unwrap();
        assert_eq!(titled, [[(5, 15)]]);
        assert!(parse("0,soon,1h\n0,5,1h").unwrap_err().starts_with("line 1: `soon`"));
        assert_eq!(parse("0,5,1h\n#N/A,9,1h").unwrap_err(), "line 2: the node is missing");
    }

    #[test]
    fn what_is_unclear_is_refused_with_its_line() {
        assert!(parse("\n0 10 20").unwrap_err().starts_with("line 2: is the last number"));
        assert!(parse("0;9.900;1h").is_err() && parse("node,start,end").is_err());
        assert!(parse("node start end\n0 10 5").unwrap_err().contains("ends before"));
        assert!(parse("0,01/02/2024 10:00,1h").unwrap_err().contains("`01/02/2024 10:00`"));
    }

    #[test]
    fn the_default_rate_gives_the_failures_that_it_is_taken_from() {
        let failures = crate::Model::default().failures;
        let of_node = |node| failures.of_node(node, 0, 1).take_while(|o| o.down < 1349 * 86400);
        let all: Vec<_> = (0..512).flat_map(of_node).collect();
        let repair = all.iter().map(|o| o.up - o.down).sum::<Seconds>() / all.len() as Seconds;
        assert!(all.len().abs_diff(2049) < 140 && (repair - 21600).abs() < 1500);
    }
}
