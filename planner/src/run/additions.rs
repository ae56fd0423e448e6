//! `added/`: the transfers that the compute job has added to its stage-out. An array's tasks write here at
//! the same time, so each transfer has a file of its own.

use std::collections::HashSet;
use std::fs;
use std::io::{self, ErrorKind};
use std::path::PathBuf;

use restage_lfs_ext::stored::{self, Durability, Format};
use restage_lfs_ext::{ProcessId, is_temp_file};
use serde::{Deserialize, Serialize};

use super::{Run, required};
use crate::plan::{Plan, Step};

#[derive(Serialize, Deserialize)]
struct Addition {
    step: Step,
}

impl Format for Addition {
    const VERSION: u32 = 1;
}

impl Run {
    /// Gives the plan with all that the job has added, once each and in the order of its calls.
    pub(crate) fn plan(&self) -> io::Result<Plan> {
        let (mut plan, mut seen) = (self.submitted_plan()?, HashSet::new());
        for path in self.additions()? {
            let Addition { step } = required(&path)?;
            if seen.insert(serde_json::to_vec(&step)?) {
                plan.stage_out.get_or_insert_default().steps.push(step);
            }
        }
        Ok(plan)
    }

    /// Records `step`, and gives the file that has it.
    pub(crate) fn add_step(&self, step: Step) -> io::Result<PathBuf> {
        let folder = self.folder.join("added");
        stored::create_private_folder(&folder)?;
        let writer = blake3::hash(format!("{:?}", ProcessId::current()).as_bytes()).to_hex();
        let path = folder.join(format!(
            "{}-{}.json",
            chrono::Utc::now().format("%Y%m%d%H%M%S%f"),
            &writer[..12]
        ));
        stored::write(&path, &Addition { step }, Durability::Synced).map(|()| path)
    }

    /// Gives the files of all additions, the oldest first.
    pub(crate) fn additions(&self) -> io::Result<Vec<PathBuf>> {
        let folder = self.folder.join("added");
        let mut paths: Vec<_> = match fs::read_dir(&folder) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
                .map_err(|error| stored::with_path(&folder, error))?,
        };
        paths.retain(|path| {
            path.extension().is_some_and(|kind| kind == "json")
                && !path.file_name().is_some_and(is_temp_file)
        });
        paths.sort();
        Ok(paths)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_addition_of_version_1_opens() {
        let Addition { step } =
            stored::decode(include_bytes!("../../../tests/frozen/4/addition.json")).unwrap();
        assert_eq!(
            (step.index, step.transfer().unwrap().to_string()),
            (Some(3), "/frozen/out/ -> /frozen/r.tgz".into())
        );
    }
}
