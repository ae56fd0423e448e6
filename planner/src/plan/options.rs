//! Directives that start with a dash.

use std::cell::Cell;
use std::ffi::OsString;
use std::ops::Range;

use chrono::{DateTime, Days, Local, NaiveDate, NaiveDateTime, NaiveTime, Utc};
use restage_base::{OsText, Size, closest, printable};
use restage_scheduler::{Dialect, When};

use super::Stage;
use crate::script::Diagnostic;
use crate::script::phase::Phase;

const OURS: [&str; 5] = ["retry", "when", "size", "begin", "cleanup"];
const MOST_RETRIES: u32 = 1000;

pub(super) struct Context<'a> {
    pub phase: Phase,
    pub dialect: Dialect,
    pub now: DateTime<Utc>,
    /// What an earlier `-when` has said.
    pub when: &'a Cell<Option<When>>,
}

pub(super) fn apply(
    words: Vec<(OsString, Range<usize>)>,
    stage: &mut Stage,
    context: &Context<'_>,
) -> Result<(), Diagnostic> {
    let mut theirs = Vec::new();
    let mut words = words.into_iter().peekable();
    while let Some((word, span)) = words.next() {
        let text = word.to_string_lossy();
        let (name, attached) = text.split_once('=').map_or((&*text, None), |(n, v)| (n, Some(v)));
        // Slurm has a `--begin` of its own.
        let ours =
            name.strip_prefix("--").filter(|name| *name != "begin").or(name.strip_prefix('-'));
        match ours {
            Some("cleanup") if context.phase == Phase::In => {
                let error = Diagnostic::new("-cleanup is for #STAGEOUT only", span);
                return Err(
                    error.help("`#STAGEOUT -cleanup` removes the input too, and needs no transfer")
                );
            }
            Some("cleanup") if attached.is_some() => {
                return Err(Diagnostic::new("-cleanup takes no value", span));
            }
            Some("cleanup") => stage.cleans_up = true,
            Some(name) if OURS.contains(&name) => {
                let next =
                    attached.map(|value| (value.into(), span.clone())).or_else(|| words.next());
                let missing = || Diagnostic::new(format!("-{name} needs a value"), span.clone());
                let (value, span) = next.ok_or_else(missing)?;
                let mut value = value.to_string_lossy().into_owned();
                // A size may have a blank before its unit, and a date before its time.
                let joined = |word: &OsString| format!("{value} {}", word.to_string_lossy());
                let goes_on = |(word, _): &(OsString, _)| match name {
                    "size" => joined(word).parse::<Size>().is_ok(),
                    "begin" => time(&joined(word), context.now).is_some(),
                    _ => false,
                };
                if let Some((rest, _)) = words.next_if(goes_on) {
                    value = joined(&rest);
                }
                set(name, &value, stage, context).map_err(|e| Diagnostic::new(e, span))?;
            }
            other => {
                let meant = other.filter(|name| name.len() > 2 && !name.starts_with('-'));
                if let Some(meant) = meant.and_then(|name| {
                    if name == "retries" { Some("retry") } else { closest(name, OURS) }
                }) && !context.dialect.syntax().has_long_option(name)
                {
                    let error =
                        Diagnostic::new(format!("unknown option {}", printable(name)), span);
                    return Err(error.help(format!("did you mean -{meant}?")));
                }
                theirs.push((word, span));
            }
        }
    }
    let (options, spans): (Vec<_>, Vec<_>) = theirs.into_iter().unzip();
    context
        .dialect
        .check_data_options(&options)
        .map_err(|(at, message)| Diagnostic::new(message, spans[at].clone()))?;
    stage.scheduler_options.extend(options.into_iter().map(OsText));
    Ok(())
}

fn set(name: &str, value: &str, stage: &mut Stage, context: &Context<'_>) -> Result<(), String> {
    match (name, value) {
        ("retry", _) => {
            let retries = value.parse().ok().filter(|retries| *retries <= MOST_RETRIES);
            stage.retries =
                retries.ok_or(format!("-retry takes a number from 0 to {MOST_RETRIES}"))?;
        }
        ("when", _) if context.phase == Phase::In => {
            return Err("-when is for #STAGEOUT only".into());
        }
        ("when", _) => {
            stage.when = When::named(value).ok_or("-when takes ok, always or failed")?;
            if context.when.replace(Some(stage.when)).is_some_and(|earlier| earlier != stage.when) {
                return Err(
                    "-when is for the whole stage-out, and an earlier one says otherwise; \
                give each transfer its own when=ok, when=failed or when=always"
                        .into(),
                );
            }
        }
        ("size", _) => stage.size = Some(value.parse()?),
        (_, "auto") if context.phase == Phase::Out => {
            return Err("-begin auto is for #STAGEIN only".into());
        }
        (_, "auto") => (stage.begin, stage.is_just_in_time) = (None, true),
        _ => {
            let invalid = "-begin takes auto, or a time such as 22:00, 2030-01-31T22:00 or now+2h";
            stage.begin = Some(time(value, context.now).ok_or(invalid)?);
            stage.is_just_in_time = false;
        }
    }
    Ok(())
}

/// A time of day is the next such, in the submitter's time zone.
fn time(text: &str, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
    if let Some(delay) = text.strip_prefix("now+").or(text.strip_prefix('+')) {
        let delay = restage_base::time::parse_duration(delay).ok()?;
        return now.checked_add_signed(chrono::TimeDelta::from_std(delay).ok()?);
    }
    if let Ok(time) = DateTime::parse_from_rfc3339(text) {
        return Some(time.to_utc());
    }
    let today = now.with_timezone(&Local).naive_local();
    let of_day = ["%H:%M:%S", "%H:%M"].iter().find_map(|f| NaiveTime::parse_from_str(text, f).ok());
    let of_day =
        of_day.or_else(|| NaiveTime::parse_from_str(text, "%H%M").ok().filter(|_| text.len() == 4));
    let local = match (text, of_day) {
        ("now", _) => return Some(now),
        ("tomorrow" | "midnight", _) => (today.date() + Days::new(1)).into(),
        (_, Some(time)) => (today.date() + Days::new((time <= today.time()).into())).and_time(time),
        _ => ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%dT%H:%M", "%Y%m%d%H%M.%S", "%Y%m%d%H%M"]
            .iter()
            .find_map(|format| NaiveDateTime::parse_from_str(&text.replace(' ', "T"), format).ok())
            .or_else(|| text.parse::<NaiveDate>().ok().map(Into::into))?,
    };
    Some(local.and_local_timezone(Local).earliest()?.to_utc())
}

#[cfg(test)]
mod tests {
    use chrono::TimeDelta;

    use super::*;

    #[test]
    fn a_begin_time_may_be_relative_absolute_or_of_the_day() {
        let now = "2030-01-31T12:00:30Z".parse().unwrap();
        assert_eq!(time("now+90minutes", now), Some(now + TimeDelta::minutes(90)));
        assert_eq!(time("+30", now), Some(now + TimeDelta::seconds(30)));
        assert_eq!(time("2030-02-01T01:00:30+01:00", now), Some(now + TimeDelta::hours(12)));
        assert_eq!(time("2030-02-01 22:00", now), time("203002012200", now));
        for text in ["00:00", "1200", "23:59:59"] {
            let wait = time(text, now).unwrap() - now;
            assert!(wait > TimeDelta::zero() && wait <= TimeDelta::days(1), "{text}");
        }
        assert_eq!((time("25:00", now), time("soon", now)), (None, None));
    }
}
