//! A study as charts.

use restage_base::Error;
use restage_simulator::{Mode, Scenario, Staging, Study};

use super::{conclusion, tables};
use crate::page::{Chart, Page};

/// Where only one load was asked for, the charts by load go through these multiples of it.
const SWEEP: [f64; 4] = [0.8, 1.0, 1.2, 1.4];

type Measure<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

const WAITS: [Measure<Scenario>; 4] = [
    ("Mean wait of all jobs", "seconds", |s| Some(s.mean_wait)),
    ("Standard deviation, all jobs", "seconds", |s| Some(s.sd_wait)),
    ("Mean wait of affected jobs", "seconds", |s| s.affected_mean_wait),
    ("Standard deviation, affected jobs", "seconds", |s| s.affected_sd_wait),
];

const COSTS: [Measure<Staging>; 3] = [
    ("Charged", "node-hours", |s| Some(s.node_hours)),
    ("Mean wait", "seconds", |s| Some(s.mean_wait)),
    ("Scratch in use", "GiB-hours", |s| Some(s.scratch_byte_hours / f64::from(1 << 30))),
];

pub(super) fn build(
    study: &Study<'_>,
    scenarios: &[Scenario],
    stagings: &[Staging],
) -> Result<Page, Error> {
    let mut page = Page::new("What restage would change");
    page.lead(&conclusion::sentence(study, scenarios, stagings));
    for caveat in tables::caveats(study, scenarios) {
        page.paragraph(&format!("Note that {caveat}."));
    }
    page.paragraph(&tables::assumptions(study).join(" "));
    for skipped in &study.trace.skipped {
        page.paragraph(&format!("Skipped {skipped}."));
    }
    let load = conclusion::main_load(study);
    if let Some(widest) = scenarios.last().map(|scenario| scenario.stripes) {
        page.heading(&format!("Waits by stripe count, at load {load}"));
        let labels = study.stripes.iter().map(u32::to_string).collect();
        page.charts(waits(study, scenarios.iter().filter(|s| s.load == load), labels, "stripes"));
        let mut sweep = study.clone();
        let mut swept = scenarios.to_vec();
        if study.loads.len() == 1 {
            let loads =
                SWEEP.map(|factor| ((factor * load * 1e3).round() / 1e3).clamp(0.01, 100.0));
            (sweep.loads, sweep.stripes) = (loads.into(), vec![widest]);
            swept = sweep.scenarios()?;
        }
        page.heading(&format!("Waits by load, with {widest} stripes"));
        let labels = sweep.loads.iter().map(f64::to_string).collect();
        page.charts(waits(study, swept.iter().filter(|s| s.stripes == widest), labels, "load"));
        page.heading("All scenarios");
        page.table(&tables::scenarios(study, scenarios));
    }
    if !stagings.is_empty() {
        page.heading(&format!("Four ways to stage, at load {load}"));
        let shown = || stagings.iter().filter(|staging| staging.load == load);
        page.charts(COSTS.map(|(title, unit, measure)| {
            let labels = shown().map(|staging| staging.method.name().into()).collect();
            let series = vec![(title.into(), shown().filter_map(measure).collect())];
            Chart { title: title.into(), unit: unit.into(), labels, series }.stacked_bars()
        }));
        page.table(&tables::stagings(study, stagings));
    }
    Ok(page)
}

/// `scenarios` has one of each mode for each label, in the labels' order.
fn waits<'a>(
    study: &Study<'_>,
    scenarios: impl Iterator<Item = &'a Scenario> + Clone,
    labels: Vec<String>,
    across: &str,
) -> [String; 4] {
    WAITS.map(|(title, unit, measure)| {
        let line = |mode: &Mode| {
            let own = scenarios.clone().filter(|scenario| scenario.mode == *mode);
            (
                mode.name().into(),
                own.map(|scenario| measure(scenario).unwrap_or(f64::NAN)).collect(),
            )
        };
        let series = study.modes.iter().map(line).collect();
        Chart { title: title.into(), unit: unit.into(), labels: labels.clone(), series }
            .lines(across)
    })
}
