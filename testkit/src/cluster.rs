//! A sandbox with a scheduler, and what tests ask of either kind in the same words.

use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::{Daemon, Ran, Sandbox, slurm, wait_until};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Slurm,
    /// The stand-in or, with `RESTAGE_TEST_PBS=live`, the PBS in `PATH`.
    Pbs,
    /// The stand-in, in Torque's dialect.
    Torque,
}

pub struct Cluster {
    pub kind: Kind,
    daemons: Vec<Daemon>,
    sandbox: Sandbox,
}

impl Cluster {
    pub fn start(kind: Kind) -> Self {
        Self::with(kind, "")
    }

    /// With further lines for `slurm.conf`.
    pub fn with(kind: Kind, extra: &str) -> Self {
        let mut sandbox = Sandbox::new();
        let mut daemons = Vec::new();
        match kind {
            Kind::Slurm => daemons = slurm::start(&mut sandbox, 1, extra),
            Kind::Pbs if std::env::var("RESTAGE_TEST_PBS").as_deref() == Ok("live") => {
                let path = std::env::var_os("PATH").unwrap();
                sandbox.add_to_path(
                    &std::env::split_paths(&path)
                        .find(|folder| folder.join("qsub").exists())
                        .expect("no qsub in PATH"),
                );
            }
            Kind::Pbs | Kind::Torque => {
                let program =
                    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/pbs_stand_in.py");
                let (program, home) = (program.display(), sandbox.path("pbs"));
                for name in
                    ["qsub", "qstat", "qdel", "qhold", "qrls", "qalter", "qrerun", "pbsnodes"]
                {
                    let line = format!(
                        "exec python3 -S '{program}' '{}' {kind:?} {name} \"$@\"",
                        home.display()
                    );
                    sandbox.write_program(&format!("pbs/{name}"), &line);
                }
                sandbox.add_to_path(&home);
            }
        }
        Self { kind, daemons, sandbox }
    }

    /// A Slurm with further lines for `slurm.conf`, for which `prepare` writes files first.
    pub fn with_files(extra: &str, prepare: impl FnOnce(&mut Sandbox)) -> Self {
        let mut sandbox = Sandbox::new();
        prepare(&mut sandbox);
        Self { kind: Kind::Slurm, daemons: slurm::start(&mut sandbox, 1, extra), sandbox }
    }

    /// The stand-in for a PBS that keeps no job history.
    pub fn without_history() -> Self {
        let cluster = Self::start(Kind::Pbs);
        cluster.write("pbs/no-history", "");
        cluster
    }

    /// Whether the scheduler tells how a job has ended that has just left the queue.
    pub fn keeps_history(&self) -> bool {
        self.kind != Kind::Pbs
            || self.sh("qstat -B -f").stdout.contains("job_history_enable = True")
    }

    /// A Slurm with the nodes `node1` and so on.
    pub fn of_nodes(count: usize) -> Self {
        let mut sandbox = Sandbox::new();
        Self { kind: Kind::Slurm, daemons: slurm::start(&mut sandbox, count, ""), sandbox }
    }

    /// Kills a node's `slurmd`. The first is 1.
    pub fn kill_node(&mut self, number: usize) {
        self.daemons[number - 1].end(rustix::process::Signal::KILL);
    }

    /// The first for Slurm, the second for PBS.
    pub fn either<'a>(&self, slurm: &'a str, pbs: &'a str) -> &'a str {
        if self.kind == Kind::Slurm { slurm } else { pbs }
    }

    /// Writes `job.sh`, which runs `body` in the sandbox's folder.
    pub fn script(&self, body: &str) {
        let (directives, rest): (Vec<_>, Vec<_>) = body
            .lines()
            .map(str::trim_start)
            .partition(|line| line.starts_with("#SBATCH") || line.starts_with("#PBS"));
        self.write(
            "job.sh",
            format!(
                "#!/bin/bash\n{}\ncd {}\n{}\n",
                directives.join("\n"),
                self.path("").display(),
                rest.join("\n")
            ),
        );
    }

    /// The wrapper, with `arguments`.
    pub fn wrapper(&self, arguments: &str) -> Ran {
        self.sh(&format!("{} {arguments}", self.either("sbatch-staged", "qsub-staged")))
    }

    /// Submits `body` as `job.sh`, and gives the compute job's id.
    #[track_caller]
    pub fn submit(&self, options: &str, body: &str) -> String {
        self.script(body);
        self.wrapper(&format!("{options} job.sh")).succeeds().word()
    }

    pub fn hold_option(&self) -> &'static str {
        self.either("--hold", "-h")
    }

    pub fn release(&self, job: &str) {
        self.sh(&format!("{} '{job}'", self.either("scontrol release", "qrls"))).succeeds();
    }

    /// Cancels one job with the scheduler's own command.
    #[track_caller]
    pub fn delete(&self, job: &str) {
        self.sh(&format!("{} '{job}'", self.either("scancel", "qdel"))).succeeds();
    }

    /// Puts a job back in the queue, to start again as soon as it can.
    #[track_caller]
    pub fn requeue(&self, job: &str) {
        self.sh(&format!("{} {job}", self.either("scontrol requeue", "qrerun"))).succeeds();
        if self.kind == Kind::Slurm {
            wait_until("it has left its node", || self.describe(job).contains("JobState=PENDING"));
            // A node refuses a job that it has ended in the same second.
            self.sh(&format!("scontrol update job={job} starttime=now+2")).succeeds();
        }
    }

    /// The option with which a job waits for `dependency`, such as `afterok:1`.
    pub fn depending_on(&self, dependency: &str) -> String {
        format!("{}{dependency}", self.either("--dependency=", "-W depend="))
    }

    /// The option for an array of these `tasks`, and the variable that holds a task's index.
    pub fn array(&self, tasks: &str) -> (String, &'static str) {
        match self.kind {
            Kind::Slurm => (format!("--array={tasks}"), "$SLURM_ARRAY_TASK_ID"),
            Kind::Pbs => (format!("-J {tasks}"), "$PBS_ARRAY_INDEX"),
            Kind::Torque => (format!("-t {tasks}"), "$PBS_ARRAYID"),
        }
    }

    /// The id of the run's job that has `phase`.
    #[track_caller]
    pub fn job_of(&self, job: &str, phase: &str) -> String {
        let status = self.status(job);
        let found = status["jobs"].as_array().unwrap().iter().find(|job| job["phase"] == phase);
        found.unwrap()["id"].as_str().unwrap().into()
    }

    /// All that the scheduler says about a job.
    pub fn describe(&self, job: &str) -> String {
        self.sh(&format!("{} '{job}'", self.either("scontrol show job", "qstat -f")))
            .succeeds()
            .stdout
            .replace("\n\t", "")
    }

    /// This sandbox's jobs that are not over.
    pub fn queued(&self) -> Vec<String> {
        let listing =
            self.sh(self.either("squeue -h -o %F", "qstat -f")).stdout.replace("\n\t", "");
        if self.kind == Kind::Slurm {
            return listing.lines().map(String::from).collect();
        }
        let is_ours = |record: &&str| {
            record.contains(self.path("").to_str().unwrap().trim_end_matches('/'))
                && !record.contains("job_state = C")
        };
        listing
            .split("Job Id: ")
            .filter(is_ours)
            .filter_map(|record| record.lines().next().map(String::from))
            .collect()
    }

    #[track_caller]
    pub fn wait_for_empty_queue(&self) {
        wait_until("the queue is empty", || self.queued().is_empty());
    }

    #[track_caller]
    pub fn status(&self, job: &str) -> Value {
        self.sh(&format!("restage status --json '{job}'")).succeeds().json()
    }

    /// Fails as soon as the run ends in another state.
    #[track_caller]
    pub fn wait_for(&self, job: &str, state: &str) -> Value {
        let mut status = Value::Null;
        wait_until(&format!("{job} is {state}"), || {
            status = self.status(job);
            status["state"] == state
                || ["done", "failed", "cancelled", "ended"]
                    .iter()
                    .any(|over| status["state"] == *over)
        });
        assert_eq!(
            status["state"],
            state,
            "{status:#}\n{}",
            self.sh(&format!("restage logs '{job}'")).stdout
        );
        status
    }
}

impl Deref for Cluster {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut Sandbox {
        &mut self.sandbox
    }
}

impl Drop for Cluster {
    /// Jobs would outlive the daemons.
    fn drop(&mut self) {
        let started = Instant::now();
        while let jobs @ [_, ..] = &self.queued()[..]
            && started.elapsed() < Duration::from_secs(20)
        {
            // A real PBS crashes when one call names a live job and then a forgotten one.
            let command = self.either("scancel", "xargs -n1 qdel <<<");
            self.sh(&match self.kind {
                Kind::Slurm => format!("{command} {}", jobs[..jobs.len().min(500)].join(" ")),
                _ => format!("{command} '{}'", jobs.join(" ")),
            });
            std::thread::sleep(Duration::from_millis(100));
        }
    }
}
