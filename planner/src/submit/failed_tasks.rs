//! Narrows the retry of an array to the tasks that have not succeeded.

use std::collections::BTreeSet;

use bstr::ByteSlice;
use restage_scheduler::{Indexes, TaskStates};

use crate::plan::request::Request;
use crate::plan::{Plan, Step, Work};

/// With fewer tasks, these variables would have other values.
const SHAPE_NAMES: [&str; 4] =
    ["ARRAY_TASK_COUNT", "ARRAY_TASK_MIN", "ARRAY_TASK_MAX", "ARRAY_TASK_STEP"];

pub(super) struct FailedTasks {
    pub tasks: Indexes,
    /// The earlier attempts' stage-outs have left these steps undone. Their paths may hold an earlier
    /// job's id.
    undone: Vec<Step>,
}

impl FailedTasks {
    /// Gives `None` if all tasks are to run. `attempted` are those of the last attempt, which has
    /// the `plan`, and has finished the `steps_done` of its stage-out.
    pub(super) fn of(
        request: &Request,
        (attempted, states): (&Indexes, &TaskStates),
        (plan, steps_done): (&Plan, &BTreeSet<usize>),
        warn: &dyn Fn(&str),
    ) -> Option<Self> {
        let tasks = attempted.without(&states.done);
        if tasks.is_empty() || tasks.len() == request.indexes().ok()?.len() {
            return None;
        }
        let steps = plan.stage_out.iter().flat_map(|stage| &stage.steps);
        if let Some(name) =
            SHAPE_NAMES.iter().find(|name| request.script().text().contains_str(name))
        {
            warn(&format!("all tasks run again, as the script goes by SLURM_{name}"));
            return None;
        }
        if steps.clone().any(|step| step.work.names_job()) {
            warn("all tasks run again, as the stage-out's commands use the job's id");
            return None;
        }
        let forgotten = tasks.without(&states.failed);
        if !forgotten.is_empty() {
            warn(&format!(
                "the scheduler has forgotten how {} ended, so that runs again too",
                forgotten.describe()
            ));
        }
        let undone = steps.enumerate().filter(|(at, _)| !steps_done.contains(at));
        Some(Self { tasks, undone: undone.map(|(_, step)| step.clone()).collect() })
    }

    /// Makes a `plan` for the whole array into one that takes away the results of both these tasks and
    /// the earlier ones. With `stages_in`, it also brings only these tasks' input.
    pub(super) fn narrow(&self, plan: &mut Plan, stages_in: bool) {
        let is_for_these = |step: &Step| step.index.is_none_or(|task| self.tasks.contains(&task));
        if let Some(stage) = plan.stage_in.as_mut().filter(|_| stages_in) {
            stage.steps.retain(is_for_these);
        }
        // The other tasks may have added transfers to a script that has no stage-out.
        if self.undone.iter().any(|step| step.index.is_some() && !is_for_these(step)) {
            plan.stage_out.get_or_insert_default();
        }
        let Some(stage) = &mut plan.stage_out else { return };
        stage.steps.retain(is_for_these);
        let is_left = |step: &&Step| match (step.index, &step.work) {
            (Some(_), _) => !is_for_these(step),
            (None, Work::Transfer(_)) => !stage.steps.contains(step),
            (None, Work::Commands(_)) => false,
        };
        let mut steps: Vec<_> = self.undone.iter().filter(is_left).cloned().collect();
        steps.append(&mut stage.steps);
        // Of one line's steps, the newer come last and so have the last word.
        steps.sort_by_key(|step| step.line);
        stage.steps = steps;
    }
}
