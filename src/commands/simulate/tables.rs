//! A study in words and rows, for the terminal and the page alike.

use std::time::Duration;

use restage_base::{Size, counted};
use restage_simulator::{Failures, Mode, Model, Scenario, Staging, Study};

/// Below this, one unlucky job can decide a mean.
const FEW_AFFECTED: f64 = 30.0;

fn span(time: Duration) -> String {
    match time.as_secs_f64() / 86400.0 {
        days @ 10.0.. => format!("{days:.0} days"),
        1.0..2.0 if time.as_secs().is_multiple_of(3600) => format!("{}h", time.as_secs() / 3600),
        _ => humantime::format_duration(Duration::from_secs(time.as_secs())).to_string(),
    }
}

/// Shows a decimal only where it says something.
pub(super) fn figure(value: f64) -> String {
    let decimals = usize::from(value < 1000.0 && value.fract() != 0.0);
    format!("{value:.decimals$}")
}

fn baseline(model: &Model) -> String {
    let until = match model.waits_for_node {
        true => "the I/O node is back",
        false => "its owner has staged the input again",
    };
    format!(
        "Without restage (requeue), a job that is hit is requeued at once, and waits until {until}."
    )
}

fn running(model: &Model) -> String {
    let fate = match (model.recovery.repair_running, model.recovery.requeue) {
        (false, _) => format!(
            "goes on after a repair in place, which an operator begins within {}",
            span(model.operator_delay.max(model.recovery.grace))
        ),
        (true, true) => "starts again after the repair".into(),
        (true, false) => "blocks until its OST is back or its time limit ends it".into(),
    };
    format!("With restage (recover), a running job that is hit {fate}.")
}

pub(super) fn assumptions(study: &Study<'_>) -> Vec<String> {
    let (trace, model) = (study.trace, study.model);
    let failures = match &model.failures {
        Failures::Drawn { between, repair } => {
            format!("each failing every {} for {} on average", span(*between), span(*repair))
        }
        _ => "failing as logged".into(),
    };
    let rate = |bytes: u64| format!("{} MB/s", figure(bytes as f64 / 1e6));
    let lines = [
        Some(format!(
            "{} in {} use {:.0}% of {} ({}).",
            counted(trace.job_count() as u64, "job"),
            span(Duration::from_secs(trace.seconds().unsigned_abs())),
            trace.utilisation() * 100.0,
            counted(trace.processors.into(), "processor"),
            trace.processors_from,
        )),
        Some(format!(
            "Scratch has {} on {}, {failures}. Grace time: {}.",
            counted(model.osts.into(), "OST"),
            counted(model.io_nodes.into(), "I/O node"),
            span(model.recovery.grace),
        )),
        Some(format!(
            "The median input is {} and output {}, spread {}. Transfers run at {}, local copies at {}.",
            Size(model.input_size),
            Size(model.output_size),
            model.spread,
            rate(model.bandwidth),
            rate(model.local_bandwidth),
        )),
        study.modes.contains(&Mode::Requeue).then(|| baseline(model)),
        model.spares_running.then(|| "Failures spare running jobs.".into()),
        (study.modes.contains(&Mode::Recover) && !model.spares_running).then(|| running(model)),
        (!model.owner_delay.is_zero())
            .then(|| format!("Owners take {} to act.", span(model.owner_delay))),
        study.omits_zero_wait.then(|| "Jobs that wait in no scenario are left out.".into()),
        Some(format!(
            "{} from seed {}. Waits are in seconds.",
            counted(study.rounds.into(), "round"),
            study.seed
        )),
    ];
    lines.into_iter().flatten().collect()
}

pub(super) fn caveats(study: &Study<'_>, scenarios: &[Scenario]) -> Vec<String> {
    let failing = || scenarios.iter().filter(|scenario| scenario.mode != Mode::Ideal);
    let overload = study.loads.iter().find(|load| *load * study.trace.utilisation() > 1.0);
    let is_few =
        |scenario: &Scenario| scenario.affected_jobs * f64::from(study.rounds) < FEW_AFFECTED;
    let caveats = [
        overload.map(|load| {
            format!("at load {load} the jobs ask for more than the machine has, so waits grow with the log's length")
        }),
        (failing().any(is_few) && matches!(study.model.failures, Failures::Drawn { .. }))
            .then(|| "few jobs were affected, so chance has a large say; --rounds pools more seeds".into()),
        failing()
            .any(|scenario| scenario.given_up > 0.0)
            .then(|| "some jobs were given up after 100 restarts, and count with their waits until then".into()),
    ];
    let of_table = match &study.model.failures {
        Failures::Logged(log) => log.doubts(study.trace, &study.loads),
        _ => Vec::new(),
    };
    of_table.into_iter().chain(caveats.into_iter().flatten()).collect()
}

/// The column of loads is left out where it would only say 1.
fn with_loads(study: &Study<'_>, mut rows: Vec<Vec<String>>) -> Vec<Vec<String>> {
    if study.loads == [1.0] {
        rows.iter_mut().for_each(|row| drop(row.remove(0)));
    }
    rows
}

pub(super) fn scenarios(study: &Study<'_>, scenarios: &[Scenario]) -> Vec<Vec<String>> {
    let head = [
        "LOAD",
        "MODE",
        "STRIPES",
        "MEAN WAIT",
        "SD",
        "AFFECTED",
        "THEIR MEAN",
        "SD",
        "IF IDEAL",
        "LOST NODE-H",
        "FETCHED",
    ];
    let row = |scenario: &Scenario| {
        let is_ideal = scenario.mode == Mode::Ideal;
        let stripes = if is_ideal { "any".into() } else { scenario.stripes.to_string() };
        let mut row = vec![scenario.load.to_string(), scenario.mode.name().into(), stripes];
        row.extend([scenario.mean_wait, scenario.sd_wait].map(figure));
        let affected = [
            Some(scenario.affected_jobs),
            scenario.affected_mean_wait,
            scenario.affected_sd_wait,
            scenario.affected_ideal_wait,
            Some(scenario.lost_node_hours),
        ];
        row.extend(affected.map(|value| value.filter(|_| !is_ideal).map_or("-".into(), figure)));
        row.push(if is_ideal {
            "-".into()
        } else {
            Size(scenario.bytes_fetched as u64).to_string()
        });
        row
    };
    let is_news = |s: &&Scenario| s.mode != Mode::Ideal || s.stripes == study.stripes[0];
    let rows = scenarios.iter().filter(is_news).map(row);
    with_loads(study, std::iter::once(head.map(String::from).into()).chain(rows).collect())
}

pub(super) fn stagings(study: &Study<'_>, stagings: &[Staging]) -> Vec<Vec<String>> {
    let head = ["LOAD", "STAGING", "NODE-HOURS CHARGED", "MEAN WAIT", "SD", "SCRATCH GiB-HOURS"];
    let row = |staging: &Staging| {
        let scratch = staging.scratch_byte_hours / f64::from(1 << 30);
        let figures = [staging.node_hours, staging.mean_wait, staging.sd_wait, scratch].map(figure);
        [staging.load.to_string(), staging.method.name().into()]
            .into_iter()
            .chain(figures)
            .collect()
    };
    let rows = std::iter::once(head.map(String::from).into()).chain(stagings.iter().map(row));
    with_loads(study, rows.collect())
}
