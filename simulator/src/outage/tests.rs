use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::failures::Outage;
use crate::{FailureLog, Failures, Model, Trace};

/// Files of 400 MiB on all of 4 OSTs. Staging takes 400 s. A repair fetches for 100 s and reads
/// for 4 s, and begins 90 s after a failure at a multiple of 10: 25 s to see it, 5 s to the next
/// pass, 60 s of grace.
fn model(outages: &[(usize, Seconds, Seconds)]) -> Model {
    let mut nodes = vec![Vec::new(); 4];
    outages.iter().for_each(|&(node, down, up)| nodes[node].push(Outage { down, up }));
    let mut model = Model {
        osts: 4,
        io_nodes: 4,
        failures: Failures::Logged(FailureLog { nodes, has_bare_lengths: false }),
        input_size: 400 << 20,
        spread: 1.0,
        bandwidth: 1 << 20,
        local_bandwidth: 100 << 20,
        ..Model::default()
    };
    model.recovery.requeue = true;
    model
}

/// This is the same with restage's default, which leaves a running job alone.
fn without_requeue(outages: &[(usize, Seconds, Seconds)]) -> Model {
    Model { recovery: Default::default(), ..model(outages) }
}

fn play(jobs: &[(Seconds, u32, u32)], model: &Model, mode: Mode) -> Outcome {
    replay(&Workload { trace: &Trace::of(1, jobs), model, load: 1.0, seed: 1 }, mode, 4)
}

/// The second waits through the failure, and the third comes after it.
const QUEUE: [(Seconds, u32, u32); 3] = [(0, 1, 1000), (10, 1, 100), (200, 1, 50)];

#[test]
fn a_repair_that_ends_before_the_jobs_turn_costs_nothing() {
    let model = Model { spares_running: true, ..model(&[(2, 100, 9000)]) };
    let outcome = play(&QUEUE, &model, Mode::Recover);
    assert_eq!(outcome.waits, play(&QUEUE, &model, Mode::Ideal).waits);
    assert_eq!((&*outcome.affected, outcome.bytes_fetched), (&[1][..], (100 << 20) as f64));
}

#[test]
fn a_requeued_job_loses_its_place_and_fetches_everything() {
    let jobs = [(0, 1, 1000), (10, 1, 100), (20, 1, 50)];
    let mut model = Model { osts: 64, io_nodes: 64, spares_running: true, ..model(&[]) };
    let workload = Workload { trace: &Trace::of(1, &jobs), model: &model, load: 1.0, seed: 1 };
    let mut nodes = vec![Vec::new(); 64];
    nodes[workload.data(1).first_ost as usize].push(Outage { down: 100, up: 9000 });
    model.failures = Failures::Logged(FailureLog { nodes, has_bare_lengths: false });
    let outcome = play(&jobs, &model, Mode::Requeue);
    assert_eq!((outcome.waits, outcome.bytes_fetched), (vec![0, 1040, 980], (400 << 20) as f64));
    assert_eq!(play(&jobs, &model, Mode::Recover).waits, [0, 990, 1080]);
}

#[test]
fn a_held_job_waits_for_the_deadline_the_grace_time_and_the_repair() {
    let model = Model { spares_running: true, ..model(&[(2, 990, 9000)]) };
    assert_eq!(play(&QUEUE[..2], &model, Mode::Recover).waits, [0, 990 + 90 + 104 - 10]);
    assert_eq!(play(&QUEUE[..2], &model, Mode::Requeue).waits, [0, 990 + 400 - 10]);
}

#[test]
fn a_running_job_starts_again_and_its_work_is_lost() {
    let model = model(&[(0, 360, 9000)]);
    let [requeued, recovered] =
        [Mode::Requeue, Mode::Recover].map(|m| play(&QUEUE[..1], &model, m));
    assert_eq!((requeued.waits[0], requeued.restarts, requeued.lost_node_hours), (400, 1, 0.1));
    assert_eq!((recovered.waits[0], recovered.restarts), (194, 1));
    assert_eq!((recovered.lost_node_hours * 3600.0).round(), 360.0 + 194.0);
}

#[test]
fn by_default_a_running_job_stays_blocked_after_the_repair_until_its_ost_is_back() {
    let outcome = play(&QUEUE[..1], &without_requeue(&[(0, 360, 900)]), Mode::Recover);
    assert_eq!((outcome.waits[0], outcome.restarts), (540, 0));
    assert_eq!(outcome.bytes_fetched, (100 << 20) as f64);
}

#[test]
fn by_default_a_blocked_job_ends_at_its_time_limit_and_needs_its_owner() {
    let wait = |model: &Model| {
        let outcome = play(&QUEUE[..1], model, Mode::Recover);
        assert_eq!((outcome.restarts, (outcome.lost_node_hours * 3600.0).round()), (1, 1000.0));
        outcome.waits[0]
    };
    let model = without_requeue(&[(0, 360, 9000)]);
    assert_eq!(wait(&model), 640);
    assert_eq!(wait(&Model { owner_delay: Duration::from_secs(500), ..model.clone() }), 1140);
    assert_eq!(wait(&Model { waits_for_node: true, ..model }), 9000 - 360);
}

#[test]
fn a_repair_in_place_lets_a_running_job_go_on_if_the_operator_comes_in_time() {
    let mut model = model(&[(0, 360, 9000)]);
    model.recovery.repair_running = false;
    let mut after = |delay| {
        model.operator_delay = Duration::from_secs(delay);
        let outcome = play(&QUEUE[..1], &model, Mode::Recover);
        (outcome.waits[0], outcome.restarts)
    };
    assert_eq!([0, 300, 3600].map(&mut after), [(194, 0), (30 + 300 + 104, 0), (640 + 104, 1)]);
}

#[test]
fn a_job_whose_owner_does_nothing_waits_for_the_node_unless_it_is_repaired() {
    let model = Model { waits_for_node: true, spares_running: true, ..model(&[(2, 100, 9000)]) };
    let outcome = play(&QUEUE[..2], &model, Mode::Requeue);
    assert_eq!((outcome.waits, outcome.bytes_fetched), (vec![0, 8990], 0.0));
    assert_eq!(play(&QUEUE[..2], &model, Mode::Recover).waits, [0, 990]);
}

#[test]
fn an_ost_that_is_back_within_the_grace_time_costs_no_repair_and_no_restart() {
    let model = model(&[(0, 360, 420)]);
    let outcome = play(&QUEUE[..2], &model, Mode::Recover);
    assert_eq!((outcome.waits, outcome.restarts, outcome.bytes_fetched), (vec![60, 1050], 0, 0.0));
    assert_eq!(play(&QUEUE[..1], &model, Mode::Requeue).waits, [60]);
}

#[test]
fn a_second_loss_starts_the_repair_over_and_repairs_take_turns() {
    let twice = model(&[(0, 100, 9000), (1, 200, 9000)]);
    assert_eq!(play(&QUEUE[..1], &twice, Mode::Recover).waits, [100 + 200 + 4]);
    let mut model = model(&[(0, 100, 9000)]);
    model.recovery.parallel = 1.try_into().unwrap();
    assert_eq!(play(&[(0, 1, 101), (0, 1, 1)], &model, Mode::Recover).waits, [194, 398]);
}

#[test]
fn a_job_that_can_never_end_is_given_up() {
    let failures =
        Failures::Drawn { between: Duration::from_secs(3600), repair: Duration::from_secs(3600) };
    let model = Model { failures, ..model(&[]) };
    for mode in [Mode::Requeue, Mode::Recover] {
        assert_eq!(play(&[(0, 1, 1_000_000)], &model, mode).given_up, 1);
    }
    let outages: Vec<_> =
        (0..400).map(|n| (n % 4, n as Seconds * 900, n as Seconds * 900 + 2000)).collect();
    assert_eq!(play(&QUEUE[..1], &without_requeue(&outages), Mode::Recover).given_up, 1);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 1000, ..Default::default() })]

    /// This holds even when all OSTs are lost at once.
    #[test]
    fn every_job_ends_and_only_a_failure_changes_a_wait(
        jobs in prop::collection::vec((0..20_000i64, 1..5u32, 0..3000u32), 1..40),
        (between, repair) in (3600..200_000u64, 0..20_000u64),
        (osts, stripes, spares_running, seed) in (1..9u32, 1..9u32, any::<bool>(), any::<u64>()),
        (requeue, repair_running, waits_for_node) in any::<(bool, bool, bool)>(),
        (owner_delay, operator_delay) in (0..5000u64, 0..2000u64),
    ) {
        let failures = Failures::Drawn { between: Duration::from_secs(between), repair: Duration::from_secs(repair) };
        let mut model = Model { osts, io_nodes: osts.div_ceil(2), failures, spares_running, waits_for_node, ..Model::default() };
        (model.recovery.requeue, model.recovery.repair_running) = (requeue, repair_running);
        [model.owner_delay, model.operator_delay] = [owner_delay, operator_delay].map(Duration::from_secs);
        let workload = Workload { trace: &Trace::of(4, &jobs), model: &model, load: 1.0, seed };
        let ideal = replay(&workload, Mode::Ideal, 1);
        for mode in [Mode::Requeue, Mode::Recover] {
            let outcome = replay(&workload, mode, stripes.min(osts));
            prop_assert!(outcome.waits.iter().all(|wait| *wait < u32::MAX));
            prop_assert!(!outcome.affected.is_empty() || outcome.waits == ideal.waits);
        }
    }
}
