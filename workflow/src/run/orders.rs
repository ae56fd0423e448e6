//! Turns a task that has room into what a process elsewhere needs to know.

use std::fs;

use restage_base::{Error, OsText};
use restage_lfs_ext::stored::{self, Durability};
use restage_planner::{Input, InputKind};

use super::batch::Queue;
use super::coordinator::{Coordinator, ExtraSpace};
use super::deliveries::Delivery;
use super::journal::WorkKind;
use super::succession;
use crate::graph::{Mount, Work};
use crate::task::carry_out;
use crate::task::manifest::{DATA, MANIFEST, Manifest};
use crate::task::spec::{Action, ItemRef, Job, MountSpec, Output, Report, Spec};

/// Fetches and extractions at once.
const TRANSFERS: usize = 8;

/// Where an extraction would put the files of its item.
pub(super) struct Survey {
    task: usize,
    item: usize,
    /// This tells one making of the item from another.
    made: Option<u64>,
    delivery: Delivery,
    /// These tell what has become of the earlier results.
    remarks: std::io::Result<Vec<String>>,
}

impl<'a> Coordinator<'a> {
    fn item_ref(&self, item: usize) -> ItemRef {
        ItemRef { id: item, name: self.workflow.item_name(item) }
    }

    /// A script that an interpreter would trip over runs from a mended copy.
    pub(super) fn prepare_programs(&mut self) -> Result<(), Error> {
        for (index, program) in self.workflow.programs.iter().enumerate() {
            let mut path = program.path.clone();
            if let Some(text) = program.script.as_ref().and_then(|script| script.mended_text()) {
                // A job that waits in the queue must find the text that it was submitted with.
                let folder = self
                    .folders
                    .record
                    .join("scripts")
                    .join(String::from(self.prints.script(index)));
                fs::create_dir_all(&folder)?;
                path = folder.join(path.file_name().unwrap_or_default());
                stored::replace(&path, Durability::Cached, |out| out.write_all(text))?;
            }
            self.programs.push(path);
        }
        Ok(())
    }

    pub(super) async fn start_tasks(&mut self) -> Result<(), Error> {
        while self.moving < TRANSFERS
            && (self.transfers_here || self.may_submit())
            && let Some(what) = self.transfers_due.pop_front()
        {
            match what {
                WorkKind::Task(task) if !self.surveyed.contains(&task) => self.survey(task),
                _ => self.start_transfer(what).await?,
            }
        }
        while self.computing < self.most_jobs
            && self.may_submit()
            && let Some(task) = self.jobs_due.pop_front()
        {
            self.start_job(task).await?;
        }
        while let Some(placement) = self.pool.as_mut().and_then(|pool| pool.place()) {
            let serial = self.begin(WorkKind::Task(placement.task()), Some(placement.worker))?;
            let job = self.job(placement.task(), serial);
            self.pool.as_mut().expect("it has made the placement").start(placement, serial, job);
        }
        while self.may_submit() && self.pool.as_ref().is_some_and(|pool| pool.shortage() > 0) {
            self.start_worker().await?;
        }
        Ok(())
    }

    async fn submit(
        &mut self,
        serial: u64,
        action: Action,
        name: &str,
        queue: Queue<'_>,
    ) -> Result<(), Error> {
        let spec = Spec { folders: self.folders.clone(), action };
        stored::write(&self.folders.task_file(serial, "task"), &spec, Durability::Cached)?;
        let started = self.batch.start(serial, ("task", &[]), name, queue).await;
        self.note_submission(serial, started).map(drop)
    }

    /// Finds out where an extraction would put its files, before it may.
    fn survey(&mut self, task: usize) {
        let (engine, workflow, folders) = (self.engine, self.workflow, self.folders.clone());
        let item = workflow.tasks[task].inputs().next().expect("an extraction has its volume");
        let made = self.made_after.get(&item).copied();
        self.moving += 1;
        self.surveys.push(Box::pin(async move {
            let (delivery, earlier) = Delivery::survey(engine, workflow, &folders, item).await;
            let prepare = move || Survey {
                task,
                item,
                made,
                remarks: succession::prepare(&earlier, &delivery),
                delivery,
            };
            restage_base::blocking(prepare).await
        }));
    }

    pub(super) fn claim_destinations(&mut self, survey: Survey) -> Result<(), Error> {
        let Survey { task, item, made, mut delivery, remarks } = survey;
        self.moving -= 1;
        if !self.flow.is_present(item) || self.made_after.get(&item).copied() != made {
            self.flow.withdraw(task);
            return Ok(());
        }
        if let Err(reason) = self.claims.check(self.workflow, task, &delivery) {
            return self.refuse(task, reason);
        }
        match remarks {
            Ok(remarks) => remarks.iter().for_each(|remark| (self.log)(remark)),
            Err(error) => {
                return self
                    .refuse(task, format!("cannot check or save an earlier result: {error}"));
            }
        }
        self.claims.add(task, &delivery);
        delivery.serial = self.journal.history.last_serial + 1;
        delivery.write(&self.folders.record, &self.workflow.volume_of(item).name)?;
        self.surveyed.insert(task);
        self.transfers_due.push_front(WorkKind::Task(task));
        Ok(())
    }

    async fn start_transfer(&mut self, what: WorkKind) -> Result<(), Error> {
        let workflow = self.workflow;
        let (item, action) = match what {
            WorkKind::Task(task) => {
                let item =
                    workflow.tasks[task].inputs().next().expect("an extraction has its volume");
                (
                    item,
                    Action::Extract {
                        item: self.item_ref(item),
                        extracts: workflow.volume_of(item).extracts.clone(),
                    },
                )
            }
            WorkKind::Fetch(item) => {
                let transfer =
                    workflow.volume_of(item).source.clone().expect("only a source is fetched");
                (
                    item,
                    Action::Fetch {
                        item: self.item_ref(item),
                        transfer,
                        limit: workflow.size(item),
                    },
                )
            }
            WorkKind::Worker => return Ok(()),
        };
        let serial = self.begin(what, None)?;
        self.moving += 1;
        if !self.transfers_here {
            return self
                .submit(serial, action, &self.name_of(what), Queue::Data(workflow.size(item)))
                .await;
        }
        let (engine, spec) = (self.engine, Spec { folders: self.folders.clone(), action });
        let transfer = async move {
            Report { serial, outcome: carry_out(engine, serial, spec, &|| false).await }
        };
        self.transfers.push(Box::pin(transfer));
        Ok(())
    }

    async fn start_job(&mut self, index: usize) -> Result<(), Error> {
        let (workflow, task) = (self.workflow, &self.workflow.tasks[index]);
        let Work::Job { program, .. } = task.work else { return Ok(()) };
        let serial = self.begin(WorkKind::Task(index), None)?;
        self.batch.mark_as_script(serial);
        self.computing += 1;
        let sources = task
            .inputs()
            .filter(|item| self.settings.scheduler.is_some() && workflow.is_source(*item));
        let watched = sources.flat_map(|item| self.watched(item)).collect();
        let (job, script) = (self.job(index, serial), workflow.programs[program].script.as_ref());
        self.submit(serial, Action::Job(job), &task.name, Queue::Compute(script, watched)).await
    }

    /// Gives what the recovery daemon is to keep whole of a source while a job waits.
    fn watched(&self, item: usize) -> Vec<Input> {
        let folder = self.folders.item(&self.workflow.item_name(item));
        let (manifest, data) = (
            Manifest::read(&folder.join(MANIFEST)).map(|read| read.0).unwrap_or_default(),
            folder.join(DATA),
        );
        let folders = manifest.folders.iter().map(|(inner, _)| data.join(&inner.0));
        let folders = [data.clone()]
            .into_iter()
            .chain(folders)
            .map(|path| Input::new(path, None, InputKind::Folder));
        let files = manifest.files.into_iter().filter_map(|file| {
            Some(Input::new(
                data.join(file.path),
                Some(file.mode & 0o555),
                InputKind::File(file.hints?),
            ))
        });
        folders.chain(files).collect()
    }

    async fn start_worker(&mut self) -> Result<(), Error> {
        let serial = self.begin(WorkKind::Worker, None)?;
        let slots = self.settings.pool.as_ref().and_then(|pool| pool.slots);
        let options: Vec<_> = slots.iter().map(|slots| format!("--slots={slots}")).collect();
        let started = self
            .batch
            .start(serial, ("worker", &options), "worker", Queue::Compute(None, Vec::new()))
            .await;
        if self.note_submission(serial, started)? {
            self.pool.iter_mut().for_each(|pool| _ = pool.awaited.insert(serial));
            self.tally.workers += 1;
        }
        Ok(())
    }

    fn job(&mut self, index: usize, serial: u64) -> Job {
        let (workflow, task) = (self.workflow, &self.workflow.tasks[index]);
        let Work::Job { program, arguments, .. } = &task.work else {
            unreachable!("an extraction is a transfer")
        };
        let earlier_work = task.inputs().filter_map(|item| self.work.get(&item)).sum();
        let mut extra = ExtraSpace { earlier_work, ..ExtraSpace::default() };
        let mount = |mount: &Mount| MountSpec {
            volume: workflow.volumes[mount.volume].name.clone(),
            path: mount.path.clone(),
            input: mount.input.map(|item| self.item_ref(item)),
            output: mount.output.map(|item| self.output(mount, item, &mut extra)),
        };
        let mounts = task.mounts.iter().map(mount).collect();
        self.extra_space.insert(serial, extra);
        let interpreter =
            workflow.programs[*program].script.iter().flat_map(|script| script.interpreter());
        Job {
            name: task.name.clone(),
            interpreter: interpreter.map(OsText).collect(),
            program: OsText(self.programs[*program].clone().into()),
            arguments: arguments.iter().cloned().map(OsText).collect(),
            mounts,
        }
    }

    /// A copy to write on, and a replica, are had only from room that no task needs now.
    fn output(&mut self, mount: &Mount, item: usize, extra: &mut ExtraSpace) -> Output {
        let (workflow, limit, is_wanted) =
            (self.workflow, self.workflow.size(item), self.flow.wants(item));
        let is_mounted = is_wanted && workflow.is_mounted(item);
        let is_last = is_wanted && workflow.volume_of(item).items.last() == Some(&item);
        let is_extracted = is_last && !workflow.volume_of(item).extracts.is_empty();
        let base = mount
            .input
            .filter(|_| self.pool.is_none())
            .map(|base| self.sizes.get(&base).copied().unwrap_or(limit));
        let is_on_trial = !self.failure_stats.knows_cost()
            && self.extra_space.values().any(|extra| extra.may_replicate);
        let replication_cost = self
            .failure_stats
            .replication_cost(extra.earlier_work)
            .filter(|_| is_mounted && !is_on_trial);
        let mut borrow = |bytes| self.flow.lend(bytes).then(|| extra.bytes += bytes).is_some();
        let is_in_place = base.is_some_and(|bytes| !borrow(bytes));
        let replication_cost = replication_cost.filter(|_| borrow(limit));
        extra.may_replicate |= replication_cost.is_some();
        Output {
            item: self.item_ref(item),
            limit,
            is_in_place,
            is_mounted,
            is_extracted,
            replication_cost,
        }
    }
}
