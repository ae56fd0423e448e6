//! Makes a run's request again from its record.

use restage_base::Result;
use restage_scheduler::Environment;

use super::Run;
use crate::plan::Plan;
use crate::plan::request::Request;
use crate::script::Script;

impl Request {
    /// Gives the request as it was made, with `environment` except where that would mean other
    /// files.
    pub(crate) fn of_run(run: &Run, plan: &Plan, mut environment: Environment) -> Result<Self> {
        let record = &run.record;
        let name = restage_base::printable(&record.script.0);
        let script = Script::read(name, restage_lfs_ext::open_regular(&run.script_path())?.0)?;
        let mut line = record
            .dialect
            .split(&record.options.iter().map(|option| option.0.clone()).collect::<Vec<_>>());
        line.operands = std::iter::once(&record.script)
            .chain(&record.script_arguments)
            .map(|word| word.0.clone())
            .collect();
        environment.extend(
            plan.used_variables.iter().map(|(name, value)| (name.0.clone(), value.0.clone())),
        );
        Ok(Self::assemble(
            record.dialect,
            script,
            record.script.0.clone(),
            line,
            record.submit_folder.clone(),
            environment,
        ))
    }
}
