//! Passes over all waiting runs: observe, decide, and act on the scheduler.

mod admission;
mod adoption;
pub(crate) mod all_runs;
mod continuous;
mod gate;
pub(crate) mod holds;
mod metrics;
mod pass;
mod user_task;
mod worker;

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use restage_planner::{JobRef, UserRuns};
use restage_transfer::Engine;

pub use self::all_runs::AllRuns;
use self::holds::HoldStore;
use self::metrics::Metrics;
pub use self::user_task::serve;
pub use self::worker::{become_user, spool_folder};
use crate::Settings;

/// This tells whose runs a daemon looks after.
#[derive(Clone, Debug)]
pub enum Scope {
    /// It looks after those in this user's state folder.
    Own,
    /// It runs as root, and looks after those of all users in this spool.
    Site(std::path::PathBuf),
}

/// Looks after waiting jobs, in one pass or in pass after pass.
pub struct Daemon {
    user_runs: UserRuns,
    engine: Engine,
    settings: Settings,
    scope: Scope,
    holds: HoldStore,
    /// Takes each hold, release, repair and failure as it happens.
    log: Box<dyn Fn(&str)>,
    /// Even this user's files are opened by a worker, which may be left behind if it gets stuck.
    always_delegates: bool,
    repairing: Rc<RefCell<HashSet<JobRef>>>,
    metrics: Rc<RefCell<Metrics>>,
    /// These users had jobs in the last pass.
    visited: RefCell<HashSet<u32>>,
}

impl Daemon {
    /// Makes a daemon, which does nothing until it is asked for a pass.
    pub fn new(
        user_runs: UserRuns,
        engine: Engine,
        settings: Settings,
        scope: Scope,
        log: impl Fn(&str) + 'static,
    ) -> Self {
        let holds = match scope {
            Scope::Own => HoldStore::of_user(&user_runs),
            Scope::Site(_) => HoldStore::public(&settings.site_folder),
        };
        let (repairing, metrics) = Default::default();
        Self {
            user_runs,
            engine,
            settings,
            scope,
            holds,
            log: Box::new(log),
            always_delegates: false,
            repairing,
            metrics,
            visited: RefCell::default(),
        }
    }

    /// Gives the engine with which it repairs.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }
}
