//! The accounting log of PBS and Torque: `DATE;TYPE;ID;key=value...`. An `E` record has all that
//! is known of a job that ran.

use chrono::NaiveDateTime;

use super::{Reading, Row, identity};
use crate::Seconds;
use crate::text::{clock_time, seconds};

struct Record<'a> {
    date: Seconds,
    kind: &'a str,
    id: &'a str,
    attributes: &'a str,
}

fn record(line: &str) -> Option<Record<'_>> {
    let mut parts = line.trim().splitn(4, ';').map(|part| part.trim().trim_matches('"'));
    // grep puts the file's name in front.
    let date = parts.next()?;
    let date = date.get(date.len().checked_sub(19)?..)?;
    let date = NaiveDateTime::parse_from_str(date, "%m/%d/%Y %H:%M:%S").ok()?.and_utc().timestamp();
    let kind = parts.next().filter(|kind| kind.len() == 1)?;
    Some(Record { date, kind, id: parts.next()?, attributes: parts.next()? })
}

pub(super) fn is_record(line: &str) -> bool {
    record(line).is_some()
}

/// A value with blanks in it is in quotes.
fn attributes(mut rest: &str) -> impl Iterator<Item = (&str, &str)> {
    std::iter::from_fn(move || {
        let (key, after) = rest.split_once('=')?;
        let quoted = ['"', '\''].iter().find_map(|q| after.strip_prefix(*q)?.split_once(*q));
        let value;
        (value, rest) = quoted.or_else(|| after.split_once(' ')).unwrap_or((after, ""));
        Some((key.rsplit(' ').next()?, value))
    })
}

pub(super) fn read(line: &str) -> Reading {
    let record = record(line).ok_or("not an accounting record")?;
    if record.kind != "E" {
        return Ok(None);
    }
    if record.id.contains("[]") {
        return Err("an array, whose tasks have records of their own".into());
    }
    let all: Vec<_> = attributes(record.attributes).collect();
    let value = |key: &str| all.iter().find(|pair| pair.0 == key).map(|pair| pair.1);
    let moment = |key| value(key).and_then(seconds).filter(|time| *time > 0);
    let count = |key| value(key)?.parse().ok().filter(|count: &u32| *count > 0);
    let start = moment("start").ok_or("a job that never started")?;
    let end = moment("end").filter(|end| *end >= start).ok_or("no end after its start")?;
    let submit = moment("etime").or(moment("qtime")).or(moment("ctime")).ok_or("no submit time")?;
    // A record's date is local time, and it is written at about the job's end.
    let zone = ((record.date - end) as f64 / 900.0).round() as Seconds * 900;
    let zone = if zone.abs() <= 14 * 3600 { zone } else { 0 };
    let processors = count("total_execution_slots")
        .or(count("Resource_List.ncpus"))
        .or(value("exec_host").and_then(slots))
        .or(value("Resource_List.nodes").and_then(requested_slots))
        .or(count("resources_used.ncpus"))
        .or(count("Resource_List.nodect"));
    Ok(Some(Row {
        identity: Some(identity((record.id, start))),
        submit: submit + zone,
        start: Some(start),
        time: end - start,
        limit: value("Resource_List.walltime").and_then(|time| clock_time(time).or(seconds(time))),
        processors: processors.ok_or("no processor count")?,
        nodes: count("Resource_List.nodect").or(count("unique_node_count")),
    }))
}

/// `a/0*8+b/0*8` in PBS, and `a/0+a/1` or `a/0-3,6` in Torque.
fn slots(hosts: &str) -> Option<u32> {
    let in_range = |range: &str| match (range.split_once('*'), range.split_once('-')) {
        (Some((_, count)), _) => count.parse().ok(),
        (_, Some((first, last))) => {
            last.parse::<u32>().ok()?.checked_add(1)?.checked_sub(first.parse().ok()?)
        }
        _ => Some(1),
    };
    let lists = hosts.split('+').map(|host| host.split_once('/').map_or("0", |(_, list)| list));
    total(lists.flat_map(|list| list.split(',')).map(in_range))
}

/// `2:ppn=8+login:ppn=1`
fn requested_slots(nodes: &str) -> Option<u32> {
    total(nodes.split('+').map(|part| {
        let count: u32 = part.split(':').next()?.parse().unwrap_or(1);
        let each = part.split(':').find_map(|word| word.strip_prefix("ppn=")?.parse().ok());
        count.checked_mul(each.unwrap_or(1))
    }))
}

fn total(mut counts: impl Iterator<Item = Option<u32>>) -> Option<u32> {
    counts.try_fold(0u32, |sum, count| sum.checked_add(count?)).filter(|sum| *sum > 0)
}
