//! What a study has found, in one sentence.

use restage_simulator::{Method, Mode, Scenario, Staging, Study};

use super::tables::figure;

/// Gives the load that is nearest to the log's own.
pub(super) fn main_load(study: &Study<'_>) -> f64 {
    let distance = |load: &f64| (load - 1.0).abs();
    study.loads.iter().copied().min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(1.0)
}

/// The sentence is about the widest files, which failures hit most often, at the main load.
pub(super) fn sentence(study: &Study<'_>, scenarios: &[Scenario], stagings: &[Staging]) -> String {
    let load = main_load(study);
    let widest = |mode| scenarios.iter().rfind(|s| s.load == load && s.mode == mode);
    let all = [Mode::Ideal, Mode::Requeue, Mode::Recover].map(widest);
    let mut failing = all[1..].iter().flatten().peekable();
    let Some(stripes) = failing.peek().map(|scenario| scenario.stripes) else {
        return match (of_staging(stagings, load), all[0]) {
            (Some(clause), _) => format!("At load {load}, {clause}."),
            (None, ideal) => {
                format!("At load {load}, {}.", of_waits([ideal.map(|s| s.mean_wait), None, None]))
            }
        };
    };
    let clause = match failing.all(|scenario| scenario.affected_jobs == 0.0) {
        true => "no failure hits a job, so this study says nothing about recovery".into(),
        false => of_waits(all.map(|scenario| scenario.map(|scenario| scenario.mean_wait))),
    };
    let against = match (all[1], study.model.waits_for_node) {
        (None, _) => "",
        (Some(_), true) => ", against jobs that wait for the failed node",
        (Some(_), false) => ", against owners who stage their input again",
    };
    format!(
        "At load {load} with {}{against}, {clause}.",
        restage_base::counted(stripes.into(), "stripe")
    )
}

/// The mean waits are those of the ideal, without restage and with it.
fn of_waits(waits: [Option<f64>; 3]) -> String {
    let names = ["if nothing fails", "without restage", "with restage"];
    let named = waits.iter().zip(names);
    let named = named.filter_map(|(wait, name)| Some(format!("{} s {name}", figure((*wait)?))));
    let figures = format!("the mean wait is {}", named.collect::<Vec<_>>().join(", "));
    let [Some(ideal), Some(without), Some(with)] = waits else { return figures };
    let share = 100.0 * (without - with) / (without - ideal);
    let verdict = if without <= ideal {
        "failures add no wait for recovery to remove".into()
    } else if with <= ideal {
        "recovery removes all of the wait that failures add".into()
    } else if share >= 1.0 {
        format!("recovery removes {:.0}% of the wait that failures add", share.min(99.0))
    } else {
        "recovery does not shorten the wait".into()
    };
    format!("{verdict}: {figures}")
}

fn of_staging(stagings: &[Staging], load: f64) -> Option<String> {
    let find = |method| stagings.iter().find(|s| s.load == load && s.method == method);
    let (inside, queued) = (find(Method::InJob)?, find(Method::DataQueue)?);
    Some(format!(
        "jobs are charged {} node-hours with the data queue, and {} if they copy their own data",
        figure(queued.node_hours),
        figure(inside.node_hours)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_verdict_follows_the_excess_over_the_ideal() {
        for (waits, words) in [
            ([100.0, 200.0, 110.0], "recovery removes 90% of"),
            ([100.0, 200.0, 100.1], "recovery removes 99% of"),
            ([100.0, 200.0, 99.0], "recovery removes all of"),
            ([100.0, 200.0, 250.0], "recovery does not shorten"),
            ([100.0, 100.0, 100.0], "failures add no wait"),
            ([100.0, 90.0, 120.0], "failures add no wait"),
        ] {
            assert!(of_waits(waits.map(Some)).starts_with(words), "{waits:?}");
        }
        assert_eq!(of_waits([None, None, Some(5.0)]), "the mean wait is 5 s with restage");
    }
}
