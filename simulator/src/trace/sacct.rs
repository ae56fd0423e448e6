//! What `sacct -P` prints: a head that names the columns, and a row for each job and step.

use std::borrow::Cow;

use super::{Reading, Row, identity};
use crate::Seconds;
use crate::text::{cells, clock_time, date, seconds};

const COMMAND: &str = "sacct -aXP -S 2025-01-01 -o JobID,Submit,Eligible,Start,End,Elapsed,Timelimit,NCPUS,NNodes,State";
const SUBMITTED: &[&str] = &["eligible", "submit"];
const PROCESSORS: &[&str] = &["alloccpus", "ncpus", "reqcpus"];
const RESOURCES: &[&str] = &["alloctres", "reqtres"];
const NODES: &[&str] = &["allocnodes", "nnodes", "reqnodes"];
const FREE_TEXT: &[&str] = &["jobname", "constraints", "submitline", "comment", "workdir"];

pub(super) struct Columns {
    delimiter: char,
    /// They are in lower case.
    names: Vec<String>,
}

impl Columns {
    /// Gives `None` if the line is no head, and an error if it is that of a table that cannot be
    /// used.
    pub(super) fn of(line: &str) -> Result<Option<Self>, String> {
        let split = |delimiter| Self {
            delimiter,
            names: cells(line, delimiter).iter().map(|name| name.to_ascii_lowercase()).collect(),
        };
        let is_head = |columns: &Self| {
            let known =
                [&["jobid", "jobidraw", "start", "elapsed", "state"], SUBMITTED, PROCESSORS];
            known.concat().iter().filter(|name| columns.has(&[name])).count() >= 2
        };
        let Some(columns) = ['|', '\t', ';', ','].into_iter().map(split).find(is_head) else {
            let has_dates = line.split('|').filter_map(date).count() >= 2;
            return match (is_head(&split(' ')), has_dates) {
                (true, _) => {
                    Err(format!("sacct without -P cuts its columns short; use: {COMMAND}"))
                }
                (_, true) => Err(format!("no line names the columns; use: {COMMAND}")),
                _ => Ok(None),
            };
        };
        let has_time = columns.has(&["elapsed", "elapsedraw"])
            || (columns.has(&["start"]) && columns.has(&["end"]));
        let needs = [
            (columns.has(SUBMITTED), "Submit"),
            (has_time, "Elapsed"),
            (columns.has(&[PROCESSORS, RESOURCES, NODES].concat()), "NCPUS"),
        ];
        let missing: Vec<_> = needs.iter().filter(|need| !need.0).map(|need| need.1).collect();
        if !missing.is_empty() {
            return Err(format!("sacct output without {}; use: {COMMAND}", missing.join(" and ")));
        }
        Ok(Some(columns))
    }

    fn has(&self, any: &[&str]) -> bool {
        self.names.iter().any(|name| any.contains(&&**name))
    }

    /// sacct does not quote a `|` in a job's name. With one column of free text, it must be there.
    fn align<'a>(&self, line: &'a str) -> Result<Vec<Cow<'a, str>>, String> {
        let mut row = cells(line, self.delimiter);
        let is_free = |at: &usize| FREE_TEXT.contains(&&*self.names[*at]);
        let free: Vec<_> = (0..self.names.len()).filter(is_free).collect();
        match (row.len().checked_sub(self.names.len()), &free[..]) {
            (Some(0), _) => {}
            (Some(extra), [at]) => drop(row.drain(*at..at + extra)),
            (Some(_), _) => return Err("more columns than the head names".into()),
            (None, _) => return Err("fewer columns than the head names".into()),
        }
        Ok(row)
    }

    pub(super) fn read(&mut self, line: &str) -> Reading {
        // Outputs that were joined have a head each, and only rows have many digits.
        if line.bytes().filter(u8::is_ascii_digit).count() < 2
            && let Some(columns) = Self::of(line)?
        {
            *self = columns;
            return Ok(None);
        }
        let row = self.align(line)?;
        let cell = |name: &str| {
            let cell = &*row[self.names.iter().position(|column| column == name)?];
            (!["", "Unknown", "None", "N/A"].contains(&cell)).then_some(cell)
        };
        let id = cell("jobid").or(cell("jobidraw"));
        if id.is_some_and(|id| id.contains('.')) {
            return Err("a step of a job".into());
        }
        let moment = |name: &str| {
            let unreadable = || format!("the {name} time is not like 2025-01-31T12:00:00");
            cell(name)
                .map(|cell| date(cell).or_else(|| epoch(cell)).ok_or_else(unreadable))
                .transpose()
        };
        let (start, end, state) = (moment("start")?, moment("end")?, cell("state").unwrap_or(""));
        let time = match (cell("elapsedraw"), cell("elapsed")) {
            (Some(raw), _) => seconds(raw),
            (None, Some(elapsed)) => clock_time(elapsed),
            (None, None) => start.zip(end).map(|(start, end)| end - start),
        };
        if (self.has(&["start"]) && start.is_none())
            || state == "PENDING"
            || (state.starts_with("CANCELLED") && time == Some(0))
        {
            return Err("a job that never started".into());
        }
        if (self.has(&["end"]) && end.is_none()) || ["RUNNING", "SUSPENDED"].contains(&state) {
            return Err("a job that has not ended".into());
        }
        let submit = moment("eligible")?.max(moment("submit")?).ok_or("no submit time")?;
        let counted = |names: &[&str]| names.iter().find_map(|name| count(cell(name)?));
        let resource = |kind: &str| {
            let mut all = RESOURCES.iter().filter_map(|name| cell(name)).flat_map(|l| l.split(','));
            all.find_map(|resource| count(resource.strip_prefix(kind)?))
        };
        let nodes = counted(NODES).or(resource("node="));
        let processors = match self.has(&[PROCESSORS, RESOURCES].concat()) {
            true => counted(PROCESSORS).or(resource("cpu=")),
            false => nodes,
        };
        let minutes = cell("timelimitraw").and_then(seconds).map(|minutes| minutes * 60);
        Ok(Some(Row {
            identity: id.map(|id| identity((id, submit, start))),
            submit,
            start,
            time: time.filter(|time: &Seconds| *time >= 0).ok_or("no readable run time")?,
            limit: minutes.or(cell("timelimit").and_then(clock_time)),
            processors: processors.ok_or("no readable processor count")?,
            nodes,
        }))
    }
}

/// Reads a time as `SLURM_TIME_FORMAT=%s` prints it. A small number is a spreadsheet's count of
/// days.
fn epoch(text: &str) -> Option<Seconds> {
    seconds(text).filter(|time| *time > 1_000_000)
}

/// sacct shortens 1536 to `1.50K`.
fn count(text: &str) -> Option<u32> {
    let (number, unit) = text.strip_suffix('K').map_or((text, 1.0), |number| (number, 1024.0));
    let count = (number.parse::<f64>().ok()? * unit).round();
    (1.0..=f64::from(u32::MAX)).contains(&count).then_some(count as u32)
}
