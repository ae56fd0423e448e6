//! Seeded histories of one to three runs that share their files, with edits, failures, retries and
//! clean-ups between. After each thing that restage does, no content may be lost that the user has
//! not asked to replace, and a success must mean the right bytes.
//!
//! `RESTAGE_TEST_HISTORIES=FIRST..END` chooses the seeds.

mod world;

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use restage_testkit::{Protocol, Sandbox, Server, wait_until};

use self::world::{NAMES, Node, Snapshot, Transfer, World, follow};

/// The reasons for which a history may rightly make restage fail.
const REFUSALS: [&str; 8] = [
    "needs this path",
    "lies inside it",
    "has yet to be read",
    "are the same",
    "No such file",
    "Too many levels",
    "compute failed with exit status 1",
    "nothing is left to retry",
];

/// These are drawn in any case, as each shows a fault that few others do.
const ONCE_FAILED: [u64; 10] = [439, 496, 773, 1753, 1776, 2297, 2942, 6576, 10008, 10280];

type Verdict = Result<(), String>;

#[test]
fn no_history_loses_content_or_calls_wrong_bytes_done() {
    let mut sandbox = Sandbox::new();
    let _server = Server::start(&mut sandbox, Protocol::Ssh);
    // One login serves all histories.
    let shared = format!("ControlPath {}\n", sandbox.path("control").display());
    sandbox.write(".ssh/config", sandbox.text(".ssh/config") + &shared);
    let _master = sandbox.spawn("ssh -MN direct", "master.log");
    wait_until("the shared connection is open", || sandbox.has("control"));

    let seeds = std::env::var("RESTAGE_TEST_HISTORIES").unwrap_or("0..120".into());
    let [first, end] =
        <[&str; 2]>::from(seeds.split_once("..").unwrap()).map(|n| n.parse().unwrap());
    let (mut seen, mut failures) = (BTreeMap::new(), Vec::new());
    for seed in (first..end).chain(ONCE_FAILED) {
        let world = World::new(sandbox.path(format!("history-{seed}")), seed);
        let mut history = History {
            sandbox: &sandbox,
            world,
            runs: Vec::new(),
            copies: BTreeSet::new(),
            story: Vec::new(),
            seen: &mut seen,
        };
        if let Err(fault) = history.play() {
            failures.push(
                sandbox.abridge(&format!("seed {seed}: {fault}\n{}", history.story.join("\n"))),
            );
        }
        history.stop_all();
        fs::remove_dir_all(&history.world.root).unwrap();
    }
    println!("{} histories: {seen:#?}", end - first);
    assert!(failures.is_empty(), "{} failed:\n\n{}", failures.len(), failures.join("\n\n"));
    // A product that did nothing would lose nothing either.
    for event in ["stage-in", "stage-out", "retry", "removed", "kept", "refused"] {
        assert!(
            seen.get(event).is_some_and(|count| count * 30 > end - first),
            "too few of {event}"
        );
    }
}

struct Run {
    stage_in: Transfer,
    stage_out: Transfer,
    /// Its results leave after a failure too.
    is_always: bool,
    /// While its job computes.
    process: Option<Child>,
    job: Option<String>,
    has_failed: bool,
    /// Each input's source, and what has arrived.
    inputs: BTreeMap<PathBuf, (PathBuf, Node)>,
    /// What its job has written, and not yet sent.
    written: BTreeSet<String>,
    /// What its stage-outs have sent.
    sent: Vec<Node>,
}

struct History<'a> {
    sandbox: &'a Sandbox,
    world: World,
    runs: Vec<Run>,
    /// Each path with the content that a stage-in has put there, and its source.
    copies: BTreeSet<(PathBuf, String, PathBuf)>,
    story: Vec<String>,
    seen: &'a mut BTreeMap<&'static str, u64>,
}

impl History<'_> {
    fn play(&mut self) -> Verdict {
        let runs = self.world.rng.usize(1..=3);
        self.submit()?;
        for _ in 0..self.world.rng.usize(2..=4) * runs + 2 {
            self.world.restore_tops();
            let at = self.world.rng.usize(..self.runs.len());
            let (is_live, has_failed) = (self.runs[at].process.is_some(), self.runs[at].has_failed);
            match self.world.rng.u8(..12) {
                0..=2 if self.runs.len() < runs => self.submit()?,
                0..=5 if is_live => self.compute(at),
                6..=8 if is_live => self.finish(at)?,
                0..=8 if has_failed => self.retry(at)?,
                9 => self.copy()?,
                _ => self.edit(),
            }
        }
        while let Some(at) = self.runs.iter().position(|run| run.process.is_some()) {
            self.finish(at)?;
        }
        Ok(())
    }

    fn submit(&mut self) -> Verdict {
        let world = &mut self.world;
        let stage_in = world.transfer(&["p", "p", "p", "r"], &["w", "w", "w", "w", "w", "p"]);
        let stage_out = match world.rng.u8(..3) {
            0 => Transfer { from: stage_in.to.clone(), to: stage_in.from.clone(), ..stage_in },
            _ => world.transfer(&["w"], &["r", "r", "p", "p", "w"]),
        };
        let ([from, to], [result, place]) =
            (world.spell(&stage_in, true), world.spell(&stage_out, false));
        let (when, cleanup) =
            (world.pick(&["", "", " when=always"]), world.pick(&["", "#STAGEOUT -cleanup\n"]));
        let number = self.runs.len();
        let directives =
            format!("#STAGEIN {from} -> {to}\n#STAGEOUT {result} -> {place}{when}\n{cleanup}");
        let body = format!(
            "[ -p go{number} ] || mkfifo go{number}; echo $SLURM_JOB_ID; read code < go{number}; exit $code"
        );
        fs::write(
            world.root.join(format!("job{number}")),
            format!("#!/bin/sh\n{directives}{body}\n"),
        )
        .unwrap();
        self.story.push(format!("run {number}:\n{}", directives.trim()));
        self.runs.push(Run {
            stage_in,
            stage_out,
            is_always: !when.is_empty(),
            process: None,
            job: None,
            has_failed: false,
            inputs: BTreeMap::new(),
            written: BTreeSet::new(),
            sent: Vec::new(),
        });
        self.begin(number, &["run", &format!("job{number}")], false)
    }

    fn retry(&mut self, at: usize) -> Verdict {
        let (job, is_forced) = (self.runs[at].job.clone().unwrap(), self.world.rng.u8(..4) == 0);
        self.story.push(format!("retry {at}, forced: {is_forced}"));
        self.count("retry");
        let arguments = ["retry", &job, "--force"];
        self.begin(at, &arguments[..2 + usize::from(is_forced)], !is_forced)
    }

    /// Lets a run go as far as its compute job. With `keeps`, what its job has written must stay.
    fn begin(&mut self, at: usize, arguments: &[&str], keeps: bool) -> Verdict {
        let before = self.world.snapshot();
        let mut process = self.restage(arguments, &format!("log{at}")).spawn().unwrap();
        let mut job = String::new();
        BufReader::new(process.stdout.as_mut().unwrap()).read_line(&mut job).unwrap();
        let has_started = !job.is_empty();
        if !has_started {
            process.wait().unwrap();
        }
        let run = &mut self.runs[at];
        (run.process, run.has_failed) = (has_started.then_some(process), false);
        run.job = Some(job.trim().into());
        let (after, said) = (self.world.snapshot(), self.said(&format!("log{at}")));
        let run = &self.runs[at];
        // A retry whose input is intact has no stage-in.
        let has_staged_in = said.contains(" starts on ");
        let copies = if has_staged_in { run.stage_in.copies(&before) } else { Vec::new() };
        let is_kept = |path: &Path| {
            keeps
                && run
                    .inputs
                    .get(path)
                    .is_some_and(|input| before.get(path).is_some_and(|now| *now != input.1))
        };
        // What has left and been staged in again is input like any other.
        let is_job_written = |path: &Path| {
            matches!(before.get(path), Some(Node::File(content)) if run.written.contains(content))
                && run.inputs.get(path).map(|input| &input.1) != before.get(path)
        };
        let asked = copies.iter().filter(|(_, to, _)| !(keeps && is_job_written(to)));
        check_losses(&before, &after, &run.stage_in, asked)?;
        self.check_other_runs(at, &before, &after, &[])?;
        // A stage-in that fails leaves what it has brought.
        for (from, to, node) in copies.iter().filter(|(_, to, node)| after.get(to) == Some(node)) {
            if let Node::File(content) = node {
                self.copies.insert((to.clone(), content.clone(), from.clone()));
            }
        }
        if !has_started {
            return self.check_refusal(&said);
        }
        let mut inputs = if keeps { run.inputs.clone() } else { BTreeMap::new() };
        for (from, to, node) in copies.iter().filter(|(from, to, _)| from != to) {
            let is_as_before = after.get(to) == before.get(to);
            if keeps && is_as_before && is_job_written(to) && after.get(to) == Some(node) {
                // The job's own file is no input, even if the source has one like it by now.
            } else if after.get(to) == Some(node) {
                inputs.insert(to.clone(), (from.clone(), node.clone()));
            } else if !is_as_before
                || !(keeps
                    || is_same_by_link(&before, from, to)
                    || is_same_by_link(&before, to, from))
            {
                // A retry computes on the input that it has, whatever the source holds now.
                return Err(format!("the job has started, and {to:?} is not {node:?}"));
            } else if is_kept(to) && !said.contains("kept") {
                return Err(format!("{to:?} was kept in silence"));
            }
        }

        self.runs[at].inputs = inputs;
        self.count("stage-in");
        Ok(())
    }

    /// The test writes in the job's stead.
    fn compute(&mut self, at: usize) {
        let (run, name) = (&self.runs[at], self.world.pick(&NAMES));
        let transfer = if self.world.rng.bool() {
            (&run.stage_in.to, &run.stage_in)
        } else {
            (&run.stage_out.from, &run.stage_out)
        };
        let path = if transfer.1.is_folder { transfer.0.join(name) } else { transfer.0.clone() };
        let target = Path::new("p").join(path.strip_prefix("w").unwrap_or(Path::new(name)));
        if self.world.rng.u8(..6) == 0 && target != path {
            self.story.push(format!("job {at} links {path:?} to {target:?}"));
            return self.world.link(&path, &target);
        }
        let content = self.world.write(&path, false);
        self.story.push(format!("job {at} writes {content} to {path:?}"));
        self.runs[at].written.insert(content);
    }

    fn edit(&mut self) {
        let path = Path::new(self.world.pick(&["p", "p", "r"])).join(self.world.pick(&NAMES));
        if self.world.rng.u8(..4) == 0 {
            self.story.push(format!("the user removes {path:?}"));
            return self.world.remove(&path);
        }
        let content = self.world.write(&path, true);
        self.story.push(format!("the user writes {content} to {path:?}"));
    }

    fn finish(&mut self, at: usize) -> Verdict {
        let (before, fails) = (self.world.snapshot(), self.world.rng.u8(..5) < 2);
        self.story.push(format!("job {at} ends, failing: {fails}"));
        fs::write(self.world.root.join(format!("go{at}")), if fails { "1\n" } else { "0\n" })
            .unwrap();
        let is_done = self.runs[at].process.take().unwrap().wait().unwrap().success();
        let (after, said) = (self.world.snapshot(), self.said(&format!("log{at}")));
        let run = &self.runs[at];
        let copies =
            if fails && !run.is_always { Vec::new() } else { run.stage_out.copies(&before) };
        // What the source has gained since the stage-in is an edit that nobody has asked to undo.
        let is_edit = |(from, to, _): &(PathBuf, PathBuf, Node)| {
            run.inputs
                .get(from)
                .is_some_and(|(source, staged)| source == to && before.get(to) != Some(staged))
                && before.get(to).is_some_and(|present| !run.sent.contains(present))
                && !matches!(before.get(to), Some(Node::File(content)) if run.written.contains(content))
        };
        check_losses(&before, &after, &run.stage_out, copies.iter().filter(|copy| !is_edit(copy)))?;
        self.check_other_runs(at, &before, &after, &copies)?;
        if is_done && fails {
            return Err("a failed job's run has exited 0".into());
        }
        let has_staged_out = said.contains("stage-out done");
        if has_staged_out {
            self.check_arrival(&copies, &before, &after, &said)?;
            self.count("stage-out");
        }
        if before.keys().any(|path| !after.contains_key(path)) {
            self.count("removed");
        }
        self.runs[at].sent.extend(copies.into_iter().map(|(.., node)| node));
        // After a failed stage-out, a retry would not compute.
        self.runs[at].has_failed = fails && !said.contains("stage-out failed");
        if is_done { Ok(()) } else { self.check_refusal(&said) }
    }

    fn copy(&mut self) -> Verdict {
        let (transfer, is_input) =
            (self.world.transfer(&["p", "w"], &["p", "r"]), self.world.rng.bool());
        let [from, to] = self.world.spell(&transfer, is_input);
        let arguments = ["cp", &from, &to, "--keep-times"];
        let arguments = &arguments[..4 - usize::from(is_input)];
        self.story.push(arguments.join(" "));
        let before = self.world.snapshot();
        let is_done = self.restage(arguments, "log").status().unwrap().success();
        let (after, said, copies) =
            (self.world.snapshot(), self.said("log"), transfer.copies(&before));
        check_losses(&before, &after, &transfer, copies.iter())?;
        if is_done {
            self.check_arrival(&copies, &before, &after, &said)?;
        }
        for (from, to, node) in copies.into_iter().filter(|_| is_input) {
            if let Node::File(content) = node {
                self.copies.insert((to, content, from));
            }
        }
        self.count("cp");
        if is_done { Ok(()) } else { self.check_refusal(&said) }
    }

    /// Each destination must hold what its source held, unless it was kept for a right reason.
    fn check_arrival(
        &mut self,
        copies: &[(PathBuf, PathBuf, Node)],
        before: &Snapshot,
        after: &Snapshot,
        said: &str,
    ) -> Verdict {
        for (from, to, node) in copies.iter().filter(|(_, to, node)| after.get(to) != Some(node)) {
            let may_stay = match node {
                Node::File(content) => {
                    self.copies.contains(&(from.clone(), content.clone(), to.clone()))
                }
                Node::Link(_) => true,
            };
            let is_said = said.contains("kept, as") || from == to;
            if !((may_stay || from == to) && is_said && after.get(to) == before.get(to)) {
                return Err(format!(
                    "it was called done, and {to:?} is {:?}, not {node:?}",
                    after.get(to)
                ));
            }
            self.count("kept");
        }
        Ok(())
    }

    /// A run that computes keeps its input and its results, unless a stage-out names them as its destination.
    fn check_other_runs(
        &self,
        own: usize,
        before: &Snapshot,
        after: &Snapshot,
        sent: &[(PathBuf, PathBuf, Node)],
    ) -> Verdict {
        for (at, run) in
            self.runs.iter().enumerate().filter(|(at, run)| *at != own && run.process.is_some())
        {
            let is_result = |path: &Path, node: &Node| {
                path.starts_with(&run.stage_out.from)
                    && matches!(node, Node::File(content) if run.written.contains(content))
            };
            let is_input = |path: &Path, node: &Node| {
                run.inputs.get(path).is_some_and(|input| {
                    input.1 == *node
                        || matches!(node, Node::File(content) if run.written.contains(content))
                })
            };
            for (path, node) in
                before.iter().filter(|(path, node)| is_input(path, node) || is_result(path, node))
            {
                if after.get(path) != Some(node) && sent.iter().all(|(_, to, _)| to != path) {
                    return Err(format!("run {at} has lost {path:?}"));
                }
            }
        }
        Ok(())
    }

    fn check_refusal(&mut self, said: &str) -> Verdict {
        match REFUSALS.iter().find(|reason| said.contains(**reason)) {
            Some(reason) if reason.starts_with("compute") => {}
            Some(_) => self.count("refused"),
            None => return Err("it has failed without a reason".into()),
        }
        Ok(())
    }

    fn restage(&self, arguments: &[&str], log: &str) -> Command {
        let (root, mut command) = (&self.world.root, self.sandbox.command("restage"));
        command.args(arguments).current_dir(root).env("RESTAGE_STATE", root.join("state"));
        command.stdout(Stdio::piped()).stderr(File::create(root.join(log)).unwrap());
        command
    }

    fn said(&mut self, log: &str) -> String {
        let said = fs::read_to_string(self.world.root.join(log)).unwrap();
        self.story.extend(said.lines().map(|line| format!("    {line}")));
        said
    }

    fn count(&mut self, event: &'static str) {
        *self.seen.entry(event).or_default() += 1;
    }

    fn stop_all(&mut self) {
        for mut process in self.runs.iter_mut().filter_map(|run| run.process.take()) {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }
}

/// Content may vanish only from a path that one of the `asked` copies was to replace.
fn check_losses<'a>(
    before: &Snapshot,
    after: &Snapshot,
    transfer: &Transfer,
    asked: impl Iterator<Item = &'a (PathBuf, PathBuf, Node)>,
) -> Verdict {
    // Nobody asks that a copy destroy its own source, or a link the file that it leads to.
    let is_meant = |(from, to, _): &&(PathBuf, PathBuf, Node)| {
        !to.starts_with(&transfer.from) && follow(before, from).is_none_or(|(file, _)| file != to)
    };
    let replaced: BTreeSet<_> = asked.filter(is_meant).map(|(_, to, _)| to).collect();
    for (path, node) in before.iter().filter(|(_, node)| matches!(node, Node::File(_))) {
        if !after.values().any(|now| now == node) && !replaced.contains(path) {
            return Err(format!("{node:?} is lost from {path:?}"));
        }
    }
    Ok(())
}

/// Whether the link `from` leads to the content that `to` has.
fn is_same_by_link(snapshot: &Snapshot, from: &Path, to: &Path) -> bool {
    let content = |path| follow(snapshot, path).map(|(_, content)| content);
    matches!(snapshot.get(from), Some(Node::Link(target)) if target == to || content(from) == content(to))
}
