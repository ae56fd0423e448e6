//! `restage stage-out`

use std::ffi::OsString;
use std::path::Path;

use restage_base::Error;
use restage_scheduler::When;
use restage_transfer::{Operand, Transfer};

use crate::context::Context;
use crate::{Outcome, exit_code};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// A file, a folder or a quoted glob that the data nodes can read. It need not exist yet
    source: OsString,
    /// A path, a URI or [USER@]HOST:PATH
    #[arg(value_name = "DEST")]
    destination: OsString,
    /// The keys of a #STAGEOUT line, such as when=always, pack=yes, exclude=GLOB or optional=yes
    #[arg(value_name = "KEY=VALUE")]
    keys: Vec<OsString>,
}

pub(crate) async fn main(Arguments { source, destination, keys }: Arguments) -> Outcome {
    let context = Context::load()?;
    let (mut when, mut others) = (None, Vec::new());
    for key in keys {
        match key.to_str().and_then(|key| key.strip_prefix("when=")).map(When::named) {
            Some(None) => return Err(Error::Usage("when= takes ok, always or failed".into())),
            Some(named) if when.is_some() && when != named => {
                return Err(Error::Usage("when= is given twice".into()));
            }
            Some(named) => when = named,
            None => others.push(Operand::from(key)),
        }
    }
    let (folder, schemes) = (std::env::current_dir()?, context.engine.schemes());
    let transfer = Transfer::parse_with(
        &anchored(source, &folder),
        &anchored(destination, &folder),
        &others,
        &folder,
        &schemes,
    );
    context
        .user_runs
        .submitter()
        .stage_out_later(transfer.map_err(super::bad_transfer)?, when)
        .await?;
    exit_code(true)
}

/// Spells out the `..` at the start of a path, as the job's folder may be gone by the time of the stage-out.
fn anchored(word: OsString, mut folder: &Path) -> Operand {
    let mut rest = word.as_encoded_bytes();
    while let Some(below) = rest.strip_prefix(b"../").or((rest == b"..").then_some(b"")) {
        (rest, folder) = (below, folder.parent().unwrap_or(folder));
    }
    let mut operand = Operand::default();
    if rest.len() < word.len() {
        operand.push(folder.join("").as_os_str().as_encoded_bytes(), true);
    }
    operand.push(rest, false);
    operand
}
