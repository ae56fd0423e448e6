//! The Standard Workload Format: comments after `;`, then 18 numbers for each job, -1 if unknown.

use std::borrow::Cow;

use super::{Reading, Row, identity};
use crate::Seconds;
use crate::text::{cells, seconds};

const FIELDS: usize = 18;

#[derive(Default)]
pub(super) struct Header {
    pub processors: Option<u32>,
    pub nodes: Option<u32>,
    start: Option<Seconds>,
    zone: Option<Seconds>,
}

impl Header {
    /// Whether the line is a comment.
    pub(super) fn absorbs(&mut self, line: &str) -> bool {
        let Some(comment) = line.trim_start().trim_start_matches('"').strip_prefix([';', '#'])
        else {
            return false;
        };
        let (key, value) = comment.split_once(':').unwrap_or_default();
        let number = value.split(|c: char| c.is_whitespace() || ",;\"(".contains(c));
        let number = number.into_iter().find(|word| !word.is_empty()).unwrap_or_default();
        let count = number.parse().ok().filter(|count| *count > 0);
        match &*key.trim().to_ascii_lowercase() {
            "maxprocs" => self.processors = self.processors.max(count),
            "maxnodes" => self.nodes = self.nodes.max(count),
            "unixstarttime" => self.start = seconds(number),
            "timezone" => self.zone = number.parse::<i32>().ok().map(Seconds::from),
            _ => {}
        }
        true
    }

    pub(super) fn origin(&self) -> Option<Seconds> {
        Some(self.start? + self.zone.unwrap_or(0))
    }

    pub(super) fn node_size(&self) -> Option<f64> {
        Some(f64::from(self.processors?) / f64::from(self.nodes?))
    }
}

/// A spreadsheet saves other separators, and with `;` its decimal mark is a comma.
fn fields(line: &str) -> Vec<Cow<'_, str>> {
    match [';', ','].into_iter().find(|mark| line.matches(*mark).nth(FIELDS - 2).is_some()) {
        Some(mark) => cells(line, mark),
        None => {
            let mut fields = Vec::with_capacity(FIELDS);
            fields
                .extend(line.split_ascii_whitespace().map(|field| field.trim_matches('"').into()));
            fields
        }
    }
}

pub(super) fn is_row(line: &str) -> bool {
    let fields = fields(line);
    fields.len() >= FIELDS && fields[..5].iter().all(|field| field.parse::<f64>().is_ok())
}

pub(super) fn read(line: &str) -> Reading {
    let fields = fields(line);
    if fields.len() < FIELDS {
        return Err(format!("fewer than {FIELDS} fields"));
    }
    // `None` if it is unknown.
    let field = |at: usize, name: &str| match seconds(&fields[at]) {
        None if !fields[at].parse().is_ok_and(|value: f64| value < 0.0) => {
            Err(format!("the {name} is not a number"))
        }
        value => Ok(value),
    };
    if matches!(field(10, "status"), Ok(Some(2..=4))) {
        return Err("a part of a job that has a row of its own".into());
    }
    let submit = field(1, "submit time")?.ok_or("no submit time")?;
    let time = field(3, "run time")?.ok_or("no run time: cancelled before its start")?;
    let count = |at| field(at, "processor count").map(|count| count.filter(|count| *count > 0));
    let processors = match count(4)? {
        None => count(7)?.ok_or("no processor count")?,
        Some(count) => count,
    };
    Ok(Some(Row {
        identity: Some(identity((&fields[0], submit, time, processors))),
        submit,
        start: field(2, "wait time").ok().flatten().map(|wait| submit + wait),
        time,
        limit: field(8, "requested time")?,
        processors: u32::try_from(processors).map_err(|_| "too many processors")?,
        nodes: None,
    }))
}
