//! Runs a stage's transfers and commands, and lists the files that they bring and send.

use std::ffi::OsString;
use std::io::{self, BufRead, Read};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures::StreamExt;
use restage_base::{IgnoreError, OsText, lock, printable};
use restage_lfs_ext::Hints;
use restage_lfs_ext::internal::jsonl::Writer;
use restage_scheduler::{When, task_variables};
use restage_transfer::internal::{Safeguard, Storage};
use restage_transfer::{Arrived, Departed, Event, Purpose, Transfer};

use super::DataJob;

use crate::execute::cleanup::Sent;
use crate::execute::shell::Shell;
use crate::execute::standing::Halt;
use crate::plan::shell_steps::Commands;
use crate::plan::{Stage, Step, Work};
use crate::run::{Amount, Input, InputKind};
use crate::script::phase::Phase;

const TRANSFERS_AT_ONCE: usize = 16;
const NOTICES: usize = 3;
const CHECK_AFTER: Duration = Duration::from_secs(2);
const LONGEST_LINE: u64 = 64 << 10;

pub(super) struct Lists {
    /// Only a stage-in has this list.
    pub inputs: Option<Writer>,
    /// The clean-up reads this list, if there will be one.
    pub written: Option<Writer>,
}

impl DataJob<'_> {
    /// Runs the steps that are due after this `end` of the compute job, and are not done yet.
    /// After a while, `check` is asked whether to go on with the next.
    ///
    /// Gives the results that have vanished since the last try. If there are any, it stops before the first
    /// command, which would take the delivery to be whole.
    pub(super) async fn steps<F: Future<Output = Result<(), Halt>>>(
        &self,
        stage: &Stage,
        end: When,
        safeguard: &dyn Safeguard,
        check: impl Fn() -> F,
    ) -> Result<Vec<OsText>, Halt> {
        let (mut checked, gone) = (Instant::now(), self.vanished().await?);
        let (mut outcome, mut first_skipped) = (Ok(()), None);
        let is_due = |at: &usize| stage.steps[*at].when.unwrap_or(stage.when).is_due_after(end);
        let is_pending = |at: &usize| is_due(at) && !lock(&self.report).steps_done.contains(at);
        for batch in stage.batches() {
            let pending: Vec<_> = batch.filter(is_pending).collect();
            let has_commands = pending.iter().any(|at| stage.steps[*at].transfer().is_none());
            let may_run =
                outcome.is_ok() && first_skipped.is_none() && (gone.is_empty() || !has_commands);
            // A script's later steps may need its earlier ones. What a job has added stands alone.
            let (left, skipped): (Vec<_>, Vec<_>) =
                pending.into_iter().partition(|at| may_run || stage.steps[*at].line == 0);
            first_skipped = first_skipped.or(skipped.first().map(|at| stage.steps[*at].line));
            if left.is_empty() && !may_run {
                continue;
            }
            if has_commands && may_run {
                // They may rename or remove any result.
                lock(&self.report).unsent.clear();
            }
            self.flush()?;
            *lock(&self.fresh) = self.run.fresh_inputs();
            let step = async |at: usize| {
                let step = &stage.steps[at];
                let amount = match &step.work {
                    Work::Transfer(transfer) => self.transfer(step, transfer, safeguard).await?,
                    Work::Commands(commands) => self.commands(step, commands, safeguard).await?,
                };
                self.flush()?;
                lock(&self.report).finish_step(at, amount);
                Ok(())
            };
            let results: Vec<Result<(), String>> = futures::stream::iter(left)
                .map(step)
                .buffer_unordered(TRANSFERS_AT_ONCE)
                .collect()
                .await;
            self.save_report().ignore_error();
            outcome = outcome.and(results.into_iter().collect::<Result<(), _>>());
            if checked.elapsed() > CHECK_AFTER {
                check().await?;
                checked = Instant::now();
            }
        }
        if let Some(line) = first_skipped {
            self.log.say(format_args!("the steps from line {line} on are not tried"));
        }
        if self.phase == Phase::Out {
            let pending = (0..stage.steps.len()).filter(is_pending);
            let untold = if outcome.is_err() { gone.clone() } else { Vec::new() };
            self.note_unsent(pending.filter_map(|at| stage.steps[at].transfer()), untold).await;
        }
        Ok(outcome.map(|()| gone)?)
    }

    async fn transfer(
        &self,
        step: &Step,
        transfer: &Transfer,
        safeguard: &dyn Safeguard,
    ) -> Result<Amount, String> {
        let amount = Mutex::new(Amount::default());
        let (notices, mode) = (AtomicUsize::new(0), Mutex::new(None));

        let count_sent = |path: &Path, size| {
            lock(&amount).add_file(size);
            lock(&self.sent).add(path);
        };
        let observe = |event: Event<'_>| match event {
            Event::Stored(_, Storage { mode: own, lustre }) => {
                *lock(&mode) = Some(*own);
                if let (Some(fresh), Some((name, osts))) = (&mut *lock(&self.fresh), lustre) {
                    fresh.placement.osts.entry(name.clone()).or_default().extend(osts);
                }
            }
            Event::Arrived(path, Arrived::File(hints)) => {
                lock(&amount).add_file(staged_size(hints));

                let input =
                    Input::new(path.into(), lock(&mode).take(), InputKind::File(hints.clone()));
                self.list(|lists| &mut lists.inputs, &input)
            }
            Event::Arrived(path, Arrived::Folder) => self.arrived(path, InputKind::Folder),
            // `Linked` follows, with the source.
            Event::Arrived(_, Arrived::Link(_)) => {}
            Event::Linked(path, source, target) => {
                let link = Input::new(
                    path.into(),
                    None,
                    InputKind::Link { target: OsText(target.clone()) },
                );
                self.list(
                    |lists| &mut lists.inputs,
                    &Input { link_source: Some(source.clone()), ..link },
                )
            }
            Event::Warning(warning) => self.warn(&format!("{}: {warning}", step.origin())),
            Event::Made(path) => self.list(|lists| &mut lists.written, &OsText(path.into())),
            Event::Present(path, size) => count_sent(path, size),
            Event::Departed(path, to, what) => {
                if let Departed::File { size, .. } = what {
                    count_sent(path, size);
                }

                if what != Departed::Folder {
                    safeguard.departed(path, to);
                }
                self.list(
                    |lists| &mut lists.written,
                    &Sent { path: path.into(), to: to.clone(), what },
                )
            }
            // It would say the same of each file of a folder.
            Event::Uncached(_) | Event::Sharing(_) if notices.fetch_add(1, Relaxed) >= NOTICES => {}
            other => self.log.say(other),
        };
        let purpose = if self.phase == Phase::In { Purpose::Input } else { Purpose::Output };
        let summary = self.engine.copy_guarded(transfer, purpose, safeguard, &observe).await;
        match (&summary.failures[..], summary.failed) {
            ([], _) => self.log.say(format_args!("{transfer}: {summary}")),
            ([only], _) => return Err(format!("{}: {only}", step.origin())),
            ([first, ..], count) => {
                return Err(format!("{}: {first} (and {} more)", step.origin(), count - 1));
            }
        }
        Ok(*lock(&amount))
    }

    async fn commands(
        &self,
        step: &Step,
        commands: &Commands,
        safeguard: &dyn Safeguard,
    ) -> Result<Amount, String> {
        let amount = Mutex::new(Amount::default());
        let job = self.run.jobs().compute.as_ref().zip(step.index);
        let variables =
            self.plan.job_variables.iter().map(|(name, value)| (name.0.clone(), value.0.clone()));
        let variables: Vec<(OsString, OsString)> = variables
            .chain(job.into_iter().flat_map(|(job, index)| task_variables(job, index)))
            .collect();
        let (reader, writer) = io::pipe().map_err(|error| error.to_string())?;
        let (log, (drained, is_drained)) = (self.log.clone(), tokio::sync::oneshot::channel());
        std::thread::spawn(move || {
            let (mut reader, mut line) = (io::BufReader::new(reader), Vec::new());
            while reader
                .by_ref()
                .take(LONGEST_LINE)
                .read_until(b'\n', &mut line)
                .is_ok_and(|length| length > 0)
            {
                log.quote(line.strip_suffix(b"\n").unwrap_or(&line));
                line.clear();
            }
            drained.send(())
        });
        self.log.say(format_args!("running the commands from line {}", step.line));
        let script_file = self.run.folder().join(format!("{}.sh", self.phase));
        let shell = Shell {
            phase: self.phase,
            name: &printable(&self.run.record.script.0),
            folder: &self.plan.folder,
            variables: variables.into_iter().collect(),
            script_file: &script_file,
            output: OwnedFd::from(writer).into(),
            hints: self.engine.hints(),
            safeguard,
            warn: &|warning| self.warn(warning),
        };
        let arrived = |path: &Path, hints: &Hints, is_written: bool| {
            self.engine.meter().count_file(staged_size(hints));
            lock(&amount).add_file(staged_size(hints));
            self.arrived(path, InputKind::File(hints.clone()));
            if is_written {
                self.list(|lists| &mut lists.written, &OsText(path.into()));
            }
        };
        let result = commands.run(shell, &arrived).await;
        std::fs::remove_file(script_file).ignore_error();
        // A process that the commands left behind may hold the pipe for ever.
        tokio::time::timeout(Duration::from_secs(1), is_drained).await.ignore_error();
        result.map(|()| *lock(&amount))
    }

    fn arrived(&self, path: &Path, kind: InputKind) {
        self.list(|lists| &mut lists.inputs, &Input::new(path.into(), None, kind));
    }

    fn list(&self, which: fn(&mut Lists) -> &mut Option<Writer>, item: &impl serde::Serialize) {
        let mut lists = lock(&self.lists);
        if let Some(Err(error)) =
            lists.as_mut().ok().and_then(|lists| Some(which(lists).as_mut()?.add(item)))
        {
            *lists = Err(error);
        }
    }

    pub(super) fn flush(&self) -> Result<(), String> {
        let mut lists = lock(&self.lists);
        let Lists { inputs, written } = lists.as_mut().map_err(|error| self.unrecorded(error))?;
        inputs
            .iter_mut()
            .chain(written)
            .try_for_each(Writer::flush)
            .map_err(|error| self.unrecorded(&error))
    }

    pub(super) fn unrecorded(&self, error: &io::Error) -> String {
        format!("cannot record its files in {}: {error}", printable(self.run.folder()))
    }
}

fn staged_size(hints: &Hints) -> u64 {
    hints.arrival.as_ref().map_or(0, |arrival| arrival.size)
}
