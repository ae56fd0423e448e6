//! Examples of runs' states, and what holds for any evidence at all.

use JobState::{Cancelled, Done, Failed, Held, Queued, Running, Skipped, Unknown};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use restage_scheduler::{Backend, Queue, When};

use super::*;

/// What a data job has written by now.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Said {
    Nothing,
    AtWork,
    Success,
    Failure,
}

/// A run of three jobs. `Unknown` stands for one that the scheduler does not list.
#[derive(Clone, Debug)]
struct Case {
    when: When,
    states: [JobState; 3],
    said: [Said; 2],
    /// The waiting jobs still wait for the one before them.
    awaits: bool,
    may_run_again: bool,
    is_restarted: bool,
    has_doubt: bool,
    is_cancelled: bool,
    submission: Submission,
}

impl Case {
    /// A data job that is `Done` or `Failed` has reported so.
    fn plain(when: When, states: [JobState; 3]) -> Self {
        let said = [states[0], states[2]].map(|state| match state {
            Done => Said::Success,
            Failed => Said::Failure,
            _ => Said::Nothing,
        });
        Self {
            when,
            states,
            said,
            awaits: true,
            may_run_again: false,
            is_restarted: false,
            has_doubt: false,
            is_cancelled: false,
            submission: Submission::Complete,
        }
    }

    fn parts(&self) -> (Record, Sighting, Evidence) {
        let frozen = include_bytes!(
            "../../../../tests/frozen/1/state/runs/20261219-000000000-000000/run.json"
        );
        let record = Record {
            when: self.when,
            scheduler: Backend::Slurm { cluster: None },
            ..restage_lfs_ext::stored::decode(frozen).unwrap()
        };
        let (ids, now): (Vec<_>, _) = (record.jobs.all().cloned().collect(), Utc::now());
        let info = |state: JobState| {
            let mut info = JobInfo::new(state);
            info.facts.awaits_job = self.awaits && state.is_waiting();
            info.details.may_run_again = self.may_run_again && state.is_over();
            (info.details.is_restarted, info.details.queued) = (self.is_restarted, Some(now));
            info
        };
        let jobs =
            ids.iter().cloned().zip(self.states.map(info)).filter(|(_, job)| job.state != Unknown);
        let sighting = Sighting {
            jobs: jobs.collect(),
            doubt: self.has_doubt.then(|| "elsewhere".into()),
            ..Sighting::default()
        };
        let report = |said: Said, job: &JobId| {
            let (is_finished, failure) =
                (said != Said::AtWork, (said == Said::Failure).then(|| "no".into()));
            (said != Said::Nothing).then(|| Report {
                is_finished,
                failure,
                ..Report::new(job.clone())
            })
        };
        let evidence = Evidence {
            now,
            reports: [report(self.said[0], &ids[0]), report(self.said[1], &ids[2])],
            is_cancelled: self.is_cancelled,
            submission: self.submission,
            ..Evidence::default()
        };
        (record, sighting, evidence)
    }

    fn assess(&self) -> Assessment {
        let (record, sighting, evidence) = self.parts();
        decide(String::new(), &record, &sighting, &evidence)
    }

    fn summary(&self) -> (RunState, Vec<JobState>, usize) {
        let Assessment { status, stranded, .. } = self.assess();
        (status.state, status.jobs.iter().map(|job| job.state).collect(), stranded.len())
    }
}

fn state(when: When, states: [JobState; 3]) -> RunState {
    Case::plain(when, states).summary().0
}

fn is_final(assessment: &Assessment) -> bool {
    assessment.outcome.as_ref().is_some_and(|outcome| outcome.provisional.is_none())
}

#[test]
fn the_first_job_that_is_not_over_gives_the_state() {
    assert_eq!(state(When::Ok, [Running, Queued, Queued]), RunState::StagingIn);
    assert_eq!(state(When::Ok, [Done, Held, Queued]), RunState::Waiting);
    assert_eq!(state(When::Always, [Done, Failed, Queued]), RunState::StagingOut);
}

#[test]
fn jobs_behind_a_deleted_stage_in_are_stranded_unless_the_scheduler_has_let_them_go() {
    let case = Case::plain(When::Always, [Unknown, Queued, Queued]);
    assert_eq!(case.summary(), (RunState::Failed, vec![Unknown, Skipped, Skipped], 2));
    assert_eq!(Case { awaits: false, ..case }.summary().2, 0);
}

#[test]
fn a_stage_in_is_stranded_when_its_compute_job_is_gone() {
    for (stage_in, compute) in [(Queued, Cancelled), (Running, Unknown)] {
        let summary = Case::plain(When::Ok, [stage_in, compute, Queued]).summary();
        assert_eq!(summary, (RunState::Cancelled, vec![Skipped, Cancelled, Skipped], 2));
    }
}

#[test]
fn a_stage_out_that_was_not_to_run_is_no_failure() {
    let summary = Case::plain(When::Failed, [Done, Done, Cancelled]).summary();
    assert_eq!(summary, (RunState::Done, vec![Done, Done, Skipped], 0));
}

#[test]
fn a_forgotten_compute_job_is_judged_by_its_stage_out() {
    assert_eq!(state(When::Ok, [Done, Unknown, Done]), RunState::Done);
    assert_eq!(state(When::Ok, [Done, Unknown, Unknown]), RunState::Failed);
    assert_eq!(state(When::Always, [Done, Unknown, Done]), RunState::Ended);
}

#[test]
fn an_array_is_done_only_if_each_task_is_known_to_be() {
    let state = |done: &str| {
        let (mut record, mut sighting, mut evidence) =
            Case::plain(When::Always, [Done, Done, Done]).parts();
        record.array = "1-3".parse().ok();
        let listed = sighting.jobs.get_mut(record.jobs.compute.as_ref().unwrap()).unwrap();
        listed.tasks = Some(TaskStates::of("3".parse().unwrap(), Done));
        evidence.seen_tasks = TaskStates::of(done.parse().unwrap(), Done);
        decide(String::new(), &record, &sighting, &evidence).status.state
    };
    assert_eq!([state("1-2"), state("2")], [RunState::Done, RunState::Ended]);
}

fn any_case() -> impl Strategy<Value = Case> {
    use proptest::sample::select;
    let state = || select(&[Running, Held, Queued, Failed, Cancelled, Done, Unknown][..]);
    let said = || select(&[Said::Nothing, Said::AtWork, Said::Success, Said::Failure][..]);
    let rarely = || proptest::bool::weighted(0.15);
    let submission = prop_oneof![
        8 => Just(Submission::Complete),
        1 => Just(Submission::UnderWay),
        1 => any::<bool>().prop_map(|is_whole| Submission::Interrupted { is_whole }),
    ];
    let when = select(&[When::Ok, When::Always, When::Failed][..]);
    (
        when,
        [state(), state(), state()],
        [said(), said()],
        any::<[bool; 2]>(),
        [rarely(), rarely(), rarely()],
        submission,
    )
        .prop_map(
            |(
                when,
                states,
                said,
                [awaits, may_run_again],
                [is_restarted, has_doubt, is_cancelled],
                submission,
            )| Case {
                when,
                states,
                said,
                awaits,
                may_run_again,
                is_restarted,
                has_doubt,
                is_cancelled,
                submission,
            },
        )
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 4000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn nothing_is_done_or_settled_in_doubt_or_during_a_submission(case in any_case()) {
        for case in [Case { has_doubt: true, ..case.clone() }, Case { submission: Submission::UnderWay, ..case }] {
            let assessment = case.assess();
            prop_assert!(assessment.stranded.is_empty() && !assessment.needs_stage_out && !is_final(&assessment));
        }
    }

    #[test]
    fn an_end_is_final_only_if_no_job_lives_or_may_run_again(case in any_case()) {
        let may_change = |state: &JobState| *state != Unknown && (!state.is_over() || case.may_run_again);
        prop_assert!(!(is_final(&case.assess()) && case.states.iter().any(may_change)));
    }

    #[test]
    fn only_jobs_that_live_are_cancelled_and_never_a_compute_job_that_runs(case in any_case()) {
        let (record, sighting, _) = case.parts();
        for job in case.assess().stranded {
            let state = sighting.jobs[&job].state;
            prop_assert!(state.is_waiting() || (state == Running && record.jobs.stage_in == Some(job)));
        }
    }

    #[test]
    fn a_chain_whose_jobs_all_live_is_left_alone_whatever_they_have_reported(case in any_case()) {
        let states = case.states.map(|state| if state.is_over() { Running } else { state });
        let assessment = Case { states, submission: Submission::Complete, ..case }.assess();
        prop_assert!(assessment.stranded.is_empty() && assessment.outcome.is_none());
    }

    #[test]
    fn done_means_that_each_job_that_was_due_has_succeeded(case in any_case()) {
        if case.assess().status.state == RunState::Done {
            let is_told = case.states[1] == Unknown && case.when == When::Ok;
            // A data job exits with 0 only after its last report, which may be slow to show.
            let has_succeeded = |said, state| said == Said::Success || (said, state) == (Said::AtWork, Done);
            prop_assert!(has_succeeded(case.said[0], case.states[0]) && (case.states[1] == Done || is_told));
            prop_assert!(has_succeeded(case.said[1], case.states[2]) || case.when == When::Failed);
        }
    }

    #[test]
    fn an_end_stays_as_it_was_once_the_stranded_jobs_are_cancelled_and_all_is_forgotten(case in any_case()) {
        let case = Case { is_restarted: false, has_doubt: false, may_run_again: true, submission: Submission::Complete, ..case };
        let (record, mut sighting, mut evidence) = case.parts();
        let first = decide(String::new(), &record, &sighting, &evidence);
        let Some(outcome) = first.outcome.filter(|outcome| outcome.provisional.is_some()) else { return Ok(()) };
        evidence.earlier = outcome.provisional;
        for job in &first.stranded {
            sighting.jobs.insert(job.clone(), JobInfo::new(Cancelled));
        }
        let second = decide(String::new(), &record, &sighting, &evidence);
        prop_assert_eq!((second.status.state, second.stranded.len()), (outcome.status.state, 0));
        (sighting.jobs, evidence.now) = (Queue::new(), evidence.now + REPORT_DELAY);
        let last = decide(String::new(), &record, &sighting, &evidence);
        prop_assert_eq!((last.status.state, is_final(&last)), (outcome.status.state, true));
    }
}
