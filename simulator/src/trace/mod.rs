//! A job log, in any of three formats and any number of files.

mod pbs;
mod sacct;
mod swf;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::{fmt, io};

use restage_base::{Error, counted, printable};
use serde::Serialize;

use crate::Seconds;
use crate::text::{Lines, is_blank};

/// Titles, prompts and the like, before a file shows its format.
const LONGEST_PREAMBLE: u32 = 50;
const LONGEST_JOB: Seconds = 5 * 365 * 86400;
const EXPECTED: &str = "the Standard Workload Format, `sacct -P` output or a PBS accounting log";

/// The kind of file that a job log is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Format {
    /// It is in the Standard Workload Format.
    Swf,
    /// It is the output of Slurm's `sacct`.
    Sacct,
    /// It is a PBS accounting log.
    Pbs,
}

impl fmt::Display for Format {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Swf => "the Standard Workload Format",
            Self::Sacct => "sacct output",
            Self::Pbs => "a PBS accounting log",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Job {
    pub submit: Seconds,
    pub width: u32,
    pub time: u32,
    /// It is at least `time`.
    pub limit: u32,
}

/// Rows that gave no job, for one reason.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Skipped {
    /// The rows were of no use for this reason.
    pub reason: String,
    /// There were this many.
    pub rows: u64,
    /// `FILE:LINE`
    pub first: String,
}

/// A center's job log.
#[derive(Debug)]
pub struct Trace {
    /// It was read in this format.
    pub format: Format,
    /// The machine has this many processors.
    pub processors: u32,
    /// This says in words where that number is from.
    pub processors_from: &'static str,
    /// Its nodes have this many on average.
    pub processors_per_node: f64,
    /// These rows could not be used.
    pub skipped: Vec<Skipped>,
    /// They are in the order of submission.
    pub(crate) jobs: Vec<Job>,
    /// The date of the log's time 0, if it has one.
    pub(crate) origin: Option<Seconds>,
}

/// What a row says of a job that ran.
struct Row {
    /// The same for a row that is repeated. Without ids, rows that are alike may be two jobs.
    identity: Option<u64>,
    submit: Seconds,
    start: Option<Seconds>,
    time: Seconds,
    limit: Option<Seconds>,
    processors: u32,
    nodes: Option<u32>,
}

/// A line that is not meant to be a job gives `None`, and an error says why a row is of no use.
type Reading = Result<Option<Row>, String>;

fn identity(of: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    of.hash(&mut hasher);
    hasher.finish()
}

enum Parser {
    Swf,
    Sacct(sacct::Columns),
    Pbs,
}

impl Parser {
    /// `Err` for a line that shows a file to be nearly right.
    fn recognise(line: &str) -> Result<Option<Self>, String> {
        if pbs::is_record(line) {
            return Ok(Some(Self::Pbs));
        }
        if swf::is_row(line) {
            return Ok(Some(Self::Swf));
        }
        Ok(sacct::Columns::of(line)?.map(Self::Sacct))
    }

    fn format(&self) -> Format {
        match self {
            Self::Swf => Format::Swf,
            Self::Sacct(_) => Format::Sacct,
            Self::Pbs => Format::Pbs,
        }
    }
}

#[derive(Default)]
struct Reader {
    format: Option<Format>,
    header: swf::Header,
    /// Given by the user.
    processors: Option<u32>,
    jobs: Vec<Job>,
    seen: HashSet<u64>,
    /// Starts and ends, each with its change in the processors in use.
    changes: Vec<(Seconds, i64)>,
    widest_node: f64,
    skipped: Vec<Skipped>,
}

impl Trace {
    /// A folder stands for its files, and `-` for standard input. `processors` overrides the log.
    pub fn read(paths: &[PathBuf], processors: Option<u32>) -> Result<Self, Error> {
        let mut reader = Reader { processors, ..Reader::default() };
        for path in paths.iter().flat_map(|path| files(path)) {
            let name = printable(&path);
            let read = Lines::open(&path).and_then(|lines| reader.read(&name, lines));
            read.map_err(|error| Error::Usage(format!("cannot read {name}: {error}")))?;
        }
        let names: Vec<_> = paths.iter().map(printable).collect();
        reader.finish().map_err(|reason| Error::Usage(format!("{}: {reason}", names.join(", "))))
    }

    /// Gives the number of jobs that can be replayed.
    pub fn job_count(&self) -> usize {
        self.jobs.len()
    }

    /// Gives the time from the first submission to the last job's end, had no job waited.
    pub fn seconds(&self) -> Seconds {
        let ends = self.jobs.iter().map(|job| job.submit + Seconds::from(job.time));
        ends.max().unwrap_or(0) - self.jobs[0].submit
    }

    /// Gives the share of the machine that the jobs ask for over that time.
    pub fn utilisation(&self) -> f64 {
        let work = self.jobs.iter().map(|job| f64::from(job.width) * f64::from(job.time));
        work.sum::<f64>() / (f64::from(self.processors) * self.seconds().max(1) as f64)
    }
}

fn files(path: &Path) -> Vec<PathBuf> {
    let Ok(entries) = std::fs::read_dir(path) else { return vec![path.into()] };
    let is_wanted = |entry: &std::fs::DirEntry| {
        !entry.file_name().as_encoded_bytes().starts_with(b".")
            && entry.file_type().is_ok_and(|kind| !kind.is_dir())
    };
    let mut files: Vec<_> = entries.flatten().filter(is_wanted).map(|entry| entry.path()).collect();
    files.sort();
    files
}

impl Reader {
    fn read(&mut self, name: &str, mut lines: Lines) -> io::Result<()> {
        let (mut parser, mut preamble, mut near_miss) = (None, 0, None);
        while let Some((number, line)) = lines.next()? {
            if is_blank(&line) || self.header.absorbs(&line) {
                continue;
            }
            if parser.is_none() {
                parser = Parser::recognise(&line).unwrap_or_else(|reason| {
                    near_miss.get_or_insert(format!("line {number}: {reason}"));
                    None
                });
            }
            let reading = match &mut parser {
                Some(Parser::Swf) => swf::read(&line),
                Some(Parser::Sacct(columns)) => columns.read(&line),
                Some(Parser::Pbs) => pbs::read(&line),
                None if preamble == LONGEST_PREAMBLE => break,
                None => {
                    preamble += 1;
                    Err("not a job's row".into())
                }
            };
            if let Err(reason) = reading.and_then(|row| row.map_or(Ok(()), |row| self.add(row))) {
                match self.skipped.iter_mut().find(|skipped| skipped.reason == reason) {
                    Some(skipped) => skipped.rows += 1,
                    None => {
                        self.skipped.push(Skipped {
                            reason,
                            rows: 1,
                            first: format!("{name}:{number}"),
                        });
                    }
                }
            }
        }
        match (parser.map(|parser| parser.format()), self.format) {
            (None, _) if preamble == 0 => {}
            (None, _) => {
                return Err(io::Error::other(near_miss.unwrap_or(format!("it is not {EXPECTED}"))));
            }
            (Some(this), Some(earlier)) if this != earlier => {
                return Err(io::Error::other(format!("it is {this}, after {earlier}")));
            }
            (this, _) => self.format = this,
        }
        Ok(())
    }

    fn add(&mut self, row: Row) -> Result<(), String> {
        if row.time > LONGEST_JOB {
            return Err("a run time of more than five years".into());
        }
        if row.processors > self.stated_processors().unwrap_or(u32::MAX) {
            return Err("more processors than the machine has".into());
        }
        if row.identity.is_some_and(|identity| !self.seen.insert(identity)) {
            return Err("a repeat of an earlier row".into());
        }
        if let Some(start) = row.start.filter(|_| self.stated_processors().is_none()) {
            let width = i64::from(row.processors);
            self.changes.extend([(start, width), (start + row.time, -width)]);
        }
        if let Some(nodes) = row.nodes.filter(|nodes| *nodes > 0) {
            self.widest_node = self.widest_node.max(f64::from(row.processors) / f64::from(nodes));
        }
        let limit = row.limit.unwrap_or(0).clamp(row.time, LONGEST_JOB) as u32;
        self.jobs.push(Job {
            submit: row.submit,
            width: row.processors,
            time: row.time as u32,
            limit,
        });
        Ok(())
    }

    fn stated_processors(&self) -> Option<u32> {
        self.processors.or(self.header.processors).or(self.header.nodes)
    }

    fn finish(mut self) -> Result<Trace, String> {
        let widest = self.jobs.iter().map(|job| job.width).max();
        let (Some(format), Some(widest)) = (self.format, widest) else {
            let reasons = self.skipped.iter().map(|skipped| format!("\n  {skipped}"));
            return Err(format!("no job to replay{}", reasons.collect::<String>()));
        };
        self.changes.sort_unstable();
        let in_use = self.changes.iter().scan(0, |sum, (_, change)| {
            *sum += change;
            Some(*sum)
        });
        let peak = u32::try_from(in_use.max().unwrap_or(0)).unwrap_or(u32::MAX);
        let (processors, processors_from) = match self.stated_processors() {
            Some(stated) if widest > stated => {
                return Err(format!("a header gives {stated} processors, and a job has {widest}"));
            }
            Some(stated) if self.processors.is_some() => (stated, "as given"),
            Some(stated) => (stated, "from the header"),
            None if peak >= widest => (peak, "the most that were in use at once"),
            None => (widest, "those of the widest job"),
        };
        self.jobs.sort_by_key(|job| job.submit);
        let origin = if format == Format::Swf {
            self.header.origin()
        } else {
            let origin = self.jobs[0].submit;
            self.jobs.iter_mut().for_each(|job| job.submit -= origin);
            Some(origin)
        };
        Ok(Trace {
            format,
            processors,
            processors_from,
            processors_per_node: self.header.node_size().unwrap_or(self.widest_node).max(1.0),
            skipped: self.skipped,
            jobs: self.jobs,
            origin,
        })
    }
}

impl fmt::Display for Skipped {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let first = if self.rows == 1 { "at" } else { "first at" };
        write!(out, "{}: {} ({first} {})", counted(self.rows, "row"), self.reason, self.first)
    }
}
