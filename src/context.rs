//! What the commands work with, built once from the configuration.

use std::path::Path;

use restage_lfs_ext::HintStore;
use restage_planner::{Error, Site, Submission};
use restage_transfer::Engine;

use crate::config::{self, Config};
use crate::{signals, terminal};

pub(crate) struct Context {
    pub site: Site,
    pub engine: Engine,
    /// For the checks at submit time, where nobody wants to sit through retries.
    impatient: Engine,
}

impl Context {
    pub(crate) fn load() -> Result<Self, Error> {
        Self::with_state(&config::state_folder()?)
    }

    pub(crate) fn with_state(state: &Path) -> Result<Self, Error> {
        let Config { data_jobs, scheduler, transfer, hints } = Config::load()?;
        let store = HintStore::new(state);
        let store = if hints.attributes { store } else { store.without_attributes() };
        let mut impatient = transfer.clone();
        impatient.retries = 0;
        Ok(Self {
            site: Site::new(state, data_jobs, scheduler),
            engine: Engine::new(transfer, store.clone()),
            impatient: Engine::new(impatient, store),
        })
    }

    pub(crate) fn submission(&self, no_check: bool) -> Submission<'_> {
        Submission {
            engine: (!no_check).then_some(&self.impatient),
            warn: &|warning| terminal::warn(warning),
            relay: &|line| terminal::note(line),
            catch_signals: &signals::flag,
        }
    }
}
