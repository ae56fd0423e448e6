use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::event_queue::EventQueue;

/// Submit time, width, run time, time limit.
type Job = (Seconds, u32, u32, u32);

fn starts(processors: u32, jobs: &[Job]) -> Vec<Seconds> {
    let (mut cluster, mut events) = (Cluster::new(processors), EventQueue::new());
    let mut starts = vec![-1; jobs.len()];
    for (at, job) in jobs.iter().enumerate() {
        events.plan(job.0, Ok(at));
    }
    while let Some(now) = events.next_time() {
        while let Some(event) = events.take_due(now) {
            match event {
                Ok(at) => {
                    let place = cluster.submit(at);
                    cluster.release(place, Shape { width: jobs[at].1, limit: jobs[at].3 });
                }
                Err(allocation) => cluster.end(allocation),
            }
        }
        while let Some((at, allocation)) = cluster.start(now) {
            starts[at] = now;
            events.plan(now + Seconds::from(jobs[at].2), Err(allocation));
        }
    }
    starts
}

#[test]
fn a_short_job_fills_the_gap_and_a_long_one_does_not() {
    let jobs = [(0, 3, 100, 100), (1, 4, 50, 50), (2, 1, 200, 200), (3, 1, 97, 97)];
    assert_eq!(starts(4, &jobs), [0, 100, 150, 3]);
}

#[test]
fn long_jobs_may_use_what_the_head_leaves_over_but_only_once() {
    let jobs = [(0, 6, 100, 100), (1, 7, 50, 50), (2, 1, 500, 500), (2, 1, 500, 500)];
    assert_eq!(starts(8, &jobs), [0, 100, 2, 150]);
}

#[test]
fn backfill_goes_by_the_limit_and_the_head_starts_as_soon_as_it_can() {
    assert_eq!(starts(4, &[(0, 3, 100, 100), (1, 4, 10, 10), (2, 1, 5, 99)]), [0, 100, 110]);
    assert_eq!(starts(4, &[(0, 3, 20, 100), (1, 4, 10, 10), (2, 1, 60, 60)]), [0, 62, 2]);
}

#[test]
fn only_the_head_has_a_reservation() {
    let jobs = [(0, 6, 100, 100), (1, 6, 10, 10), (2, 8, 10, 10), (3, 2, 300, 300)];
    assert_eq!(starts(8, &jobs), [0, 100, 303, 3]);
}

#[test]
fn a_held_job_keeps_its_place_and_blocks_nobody() {
    let (mut cluster, whole) = (Cluster::new(1), Shape { width: 1, limit: 10 });
    let places = [0, 1, 2].map(|job| cluster.submit(job));
    places[1..].iter().for_each(|place| cluster.release(*place, whole));
    let (job, allocation) = cluster.start(0).unwrap();
    cluster.release(places[0], whole);
    cluster.end(allocation);
    assert_eq!((job, cluster.start(10).unwrap().0), (1, 0));
}

const PROCESSORS: u32 = 16;

fn logs() -> impl Strategy<Value = Vec<Job>> {
    let job = (0..6i64, 1..=PROCESSORS, 1..30u32, 0..30u32);
    prop::collection::vec(job, 1..300).prop_map(|jobs| {
        let mut now = 0;
        let timed = jobs.into_iter().map(|(gap, width, time, slack)| {
            now += gap;
            (now, width, time, time + slack)
        });
        timed.collect()
    })
}

/// Tells when the limits of the `running` jobs, each an end and a width, leave room for `width`.
fn reservation(running: &[(Seconds, u32)], width: u32, now: Seconds) -> Seconds {
    let busy = |time| running.iter().filter(|job| job.0 > time).map(|job| job.1).sum::<u32>();
    let times = running.iter().map(|job| job.0).chain([now]);
    times.filter(|time| busy(*time) + width <= PROCESSORS).min().unwrap()
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 40, ..Default::default() })]

    #[test]
    fn processors_are_never_oversubscribed(jobs in logs()) {
        let starts = starts(PROCESSORS, &jobs);
        for (job, &now) in jobs.iter().zip(&starts) {
            let running = jobs.iter().zip(&starts).filter(|(job, start)| (**start..**start + Seconds::from(job.2)).contains(&now));
            prop_assert!(now >= job.0 && running.map(|(job, _)| job.1).sum::<u32>() <= PROCESSORS);
        }
    }

    /// At each event, a job starts exactly if it fits and leaves the head's reservation where it is.
    #[test]
    fn backfill_never_delays_the_head_and_misses_no_chance(jobs in logs()) {
        let starts = starts(PROCESSORS, &jobs);
        let end = |at: usize| starts[at] + Seconds::from(jobs[at].2);
        let times: std::collections::BTreeSet<_> = (0..jobs.len()).flat_map(|at| [jobs[at].0, end(at)]).collect();
        for now in times {
            let claim = |at: usize, start| (start + Seconds::from(jobs[at].3), jobs[at].1);
            let mut running: Vec<_> = (0..jobs.len()).filter(|at| starts[*at] < now && now < end(*at)).map(|at| claim(at, starts[at])).collect();
            let mut head = None;
            for at in (0..jobs.len()).filter(|at| jobs[*at].0 <= now && starts[*at] >= now) {
                running.push(claim(at, now));
                let fits = running.iter().map(|job| job.1).sum::<u32>() <= PROCESSORS;
                let may_start = fits && head.is_none_or(|(width, time)| reservation(&running, width, now) == time);
                prop_assert_eq!(starts[at] == now, may_start, "job {} at {}", at, now);
                if !may_start {
                    running.pop();
                    let (_, time) = *head.get_or_insert_with(|| {
                        let time = reservation(&running, jobs[at].1, now);
                        assert!(starts[at] <= time);
                        (jobs[at].1, time)
                    });
                    prop_assert!(time > now);
                }
            }
        }
    }
}
