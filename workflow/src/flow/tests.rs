use std::collections::BTreeSet;
use std::fmt::Write;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// What a disk would hold, kept apart from the flow's own books.
struct Play<'a> {
    workflow: &'a Workflow,
    flow: Flow<'a>,
    disk: BTreeSet<usize>,
    running: Vec<usize>,
    started: Vec<String>,
    fetches: usize,
}

impl<'a> Play<'a> {
    fn new(workflow: &'a Workflow, budget: u64) -> Self {
        let (disk, running, started) = Default::default();
        Self { workflow, flow: Flow::new(workflow, budget), disk, running, started, fetches: 0 }
    }

    fn fill(&mut self, width: usize) {
        while self.running.len() < width {
            let task = self.flow.admit();
            for removal in self.flow.take_removals() {
                if let Removal::Item(item) = removal {
                    self.disk.remove(&item);
                }
            }
            let Some(task) = task else { break };
            for item in self.workflow.tasks[task].inputs() {
                if self.disk.insert(item) {
                    assert!(
                        self.workflow.is_source(item),
                        "{} is missing",
                        self.workflow.item_name(item)
                    );
                    self.flow.arrive(item);
                    self.fetches += 1;
                }
            }
            self.running.push(task);
            self.started.push(self.workflow.tasks[task].name.clone());
            let mounts = self.running.iter().flat_map(|task| &self.workflow.tasks[*task].mounts);
            let fresh =
                mounts.filter(|mount| mount.input.is_none()).filter_map(|mount| mount.output);
            let used: u64 =
                self.disk.iter().copied().chain(fresh).map(|item| self.workflow.size(item)).sum();
            assert!(used <= self.flow.budget, "{used} after {:?}", self.started);
        }
    }

    fn end(&mut self, at: usize) {
        let task = self.running.remove(at);
        for mount in &self.workflow.tasks[task].mounts {
            mount.input.filter(|_| mount.writes).map(|base| self.disk.remove(&base));
            self.disk.extend(mount.output.filter(|item| self.flow.wants(*item)));
        }
        self.flow.finish(task);
    }

    fn lose(&mut self, item: usize) {
        self.flow.lose(item);
        if !self.flow.is_present(item) {
            self.disk.remove(&item);
        }
    }

    fn until(&mut self, width: usize, count: usize) -> &mut Self {
        while self.started.len() < count {
            self.fill(width);
            if self.running.is_empty() {
                break;
            }
            self.end(0);
        }
        self
    }

    fn finished(&mut self, width: usize) -> String {
        self.until(width, usize::MAX);
        assert!(
            self.flow.is_complete() && self.disk.is_empty(),
            "{:?} {:?}",
            self.started,
            self.disk
        );
        self.started.join(" ")
    }
}

/// Three pipelines of two jobs. Each stage has a source of its own.
fn pipelines(batch: u64, pipe: u64) -> Workflow {
    let text = format!(
        "volume x /x {batch}; volume y /y {batch}
        for i in 1..3; job a$i true; job b$i true; parent a$i child b$i; volume p$i scratch {pipe}
        mount x a$i in; mount y b$i in; mount p$i a$i p; mount p$i b$i p; end"
    );
    Workflow::of(&text).unwrap()
}

#[test]
fn shared_input_goes_stage_by_stage_and_large_pipes_one_by_one() {
    let workflow = pipelines(60, 1);
    let mut play = Play::new(&workflow, 100);
    assert_eq!((&*play.finished(8), play.fetches), ("a1 a2 a3 b1 b2 b3", 2));
    assert_eq!(Play::new(&pipelines(1, 60), 100).finished(8), "a1 b1 a2 b2 a3 b3");
}

#[test]
fn a_source_is_fetched_again_only_where_nothing_else_fits() {
    let workflow = pipelines(60, 20);
    assert!(fit(&workflow, 100).unwrap().1 && !fit(&workflow, 120).unwrap().1);
    let mut play = Play::new(&workflow, 100);
    assert_eq!((&*play.finished(8), play.fetches), ("a1 a2 b1 b2 a3 b3", 4));
    let error = fit(&workflow, 79).unwrap_err().to_string();
    assert!(
        error.contains("while a1 runs can never fit: they have 80 B, and the budget is 79 B"),
        "{error}"
    );
}

/// The least need alone would start both first jobs, and then neither second one could.
#[test]
fn a_job_waits_if_its_start_would_leave_no_way_to_finish() {
    let workflow = Workflow::of(
        "for i in 1..2; job a$i true; job b$i true; parent a$i child b$i; volume p$i scratch 30
        volume q$i scratch 50; mount p$i a$i p; mount p$i b$i p ro; mount q$i b$i q; end",
    );
    assert_eq!(Play::new(&workflow.unwrap(), 100).finished(8), "a1 b1 a2 b2");
}

fn chain() -> Workflow {
    Workflow::of(
        "job a true; job b true; job c true; job d true; parent a child b; parent b child c; parent c child d
        volume p scratch 1; volume q scratch 1; mount p a p; mount p b p; mount p d p; mount q c q; mount q d q",
    )
    .unwrap()
}

#[test]
fn a_lost_volume_reruns_just_its_makers_back_to_a_replica() {
    let workflow = chain();
    let mut play = Play::new(&workflow, 10);
    play.until(1, 3).lose(1);
    assert_eq!(play.finished(1), "a b c a b d");

    let mut play = Play::new(&workflow, 10);
    play.until(1, 1).flow.add_replica(0, 1);
    play.until(1, 3).lose(1);
    play.disk.insert(0);
    assert_eq!(play.finished(1), "a b c b d");
}

#[test]
fn a_failure_stops_its_pipeline_alone_even_if_that_holds_all_the_room() {
    let workflow = pipelines(1, 60);
    let mut play = Play::new(&workflow, 100);
    play.until(1, 1).fill(1);
    play.flow.fail(play.running.remove(0));
    assert_eq!(play.until(8, usize::MAX).started.join(" "), "a1 b1 a2 b2 a3 b3");
}

/// Makes any graph, with as many edges added as its volumes need.
fn workflows() -> impl Strategy<Value = Workflow> {
    let volume =
        (any::<bool>(), 1..40u64, prop::collection::btree_map(0..12usize, any::<bool>(), 1..5));
    (prop::collection::vec(volume, 1..8), prop::collection::vec((0..12, 0..12), 0..6)).prop_map(
        |(volumes, edges)| {
            let mut text = "for i in 0..11; job $i true; end\n".to_owned();
            for (a, b) in edges.into_iter().filter(|(a, b)| a < b) {
                writeln!(text, "parent {a} child {b}").unwrap();
            }
            for (name, (is_source, size, users)) in volumes.into_iter().enumerate() {
                writeln!(text, "volume {name} {} {size}", if is_source { "/x" } else { "scratch" })
                    .unwrap();
                let first = *users.keys().next().unwrap();
                let writes = |job: usize| !is_source && (users[&job] || job == first);
                for &job in users.keys() {
                    writeln!(
                        text,
                        "mount {name} {job} {name} {}",
                        if writes(job) { "" } else { "ro" }
                    )
                    .unwrap();
                    for (&later, _) in
                        users.range(job + 1..).filter(|(later, _)| writes(job) || writes(**later))
                    {
                        writeln!(text, "parent {job} child {later}").unwrap();
                    }
                }
            }
            Workflow::of(&text).unwrap()
        },
    )
}

impl std::fmt::Debug for Workflow {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}", self.to_json())
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 500, ..Default::default() })]

    #[test]
    fn within_any_budget_that_is_accepted_all_jobs_finish_whatever_is_lost(
        workflow in workflows(), (slack, seed, losses) in (0..30u64, any::<u64>(), 0..4),
    ) {
        let budget = (1..).find(|budget| fit(&workflow, budget * 10).is_ok()).unwrap() * 10 + slack;
        let (mut play, mut chance, mut left) = (Play::new(&workflow, budget), fastrand::Rng::with_seed(seed), losses);
        loop {
            play.fill(chance.usize(1..6));
            if play.running.is_empty() {
                break;
            }
            match chance.choice(play.disk.clone()).filter(|_| left > 0 && chance.u8(..4) == 0) {
                Some(item) => {
                    left -= 1;
                    play.lose(item);
                    if chance.bool() {
                        play.flow.withdraw(play.running.remove(0));
                    }
                }
                None => play.end(chance.usize(..play.running.len())),
            }
        }
        play.finished(1);
        prop_assert!(losses > 0 || play.started.len() == 12);
        let sources = (0..workflow.items.len()).filter(|item| workflow.is_source(*item)).count();
        prop_assert!(losses > 0 || fit(&workflow, budget).unwrap().1 || play.fetches == sources);
    }
}
