//! Passes over all waiting runs: observe, decide, and act on the scheduler.

mod actions;
mod admission;
mod adoption;
pub(crate) mod all_runs;
mod check;
mod continuous;
mod gate;
pub(crate) mod holds;
mod metrics;
mod passes;
mod pool;
mod sweep;
mod usage;
mod user_task;
mod visit;
mod watchlist;
mod worker;

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use restage_planner::UserRuns;
use restage_transfer::Engine;

pub use self::all_runs::AllRuns;
use self::holds::HoldStore;
use self::metrics::Metrics;
pub use self::user_task::{serve, serve_despite};
pub use self::worker::{become_user, spool_folder};
use crate::Settings;

const USERS_AT_ONCE: usize = 16;
/// A worker that repairs nothing gets this long, on top of the probe's deadline if it looks at files.
const LOOKING: Duration = Duration::from_secs(120);

/// The site's daemon knows a user by their id. There is none for this process's own user.
type User = Option<u32>;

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

    metrics: Rc<RefCell<Metrics>>,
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

        Self {
            user_runs,
            engine,
            settings,
            scope,
            holds,
            log: Box::new(log),
            always_delegates: false,
            metrics: Rc::default(),
        }
    }

    /// Gives the engine with which it repairs.
    pub fn engine(&self) -> &Engine {
        &self.engine
    }
}
