//! What the commands work with, built once from the configuration.

use std::path::Path;

use restage_base::{Error, Size};
use restage_lfs_ext::HintStore;
use restage_planner::{Submission, UserRuns};
use restage_recovery::{Daemon, Scope};
use restage_transfer::Engine;

use crate::config::{self, Config};
use crate::{signals, terminal};

pub(crate) struct Context {
    pub user_runs: UserRuns,
    pub engine: Engine,
    pub nodes: restage_nodes::Settings,
    /// The checks at submit time use this one, as nobody wants to sit through retries there.
    without_retries: Engine,
    recovery: restage_recovery::Settings,
}

impl Context {
    pub(crate) fn load() -> Result<Self, Error> {
        Self::limited(None)
    }

    /// Loads the context with a bandwidth that replaces the configured one.
    pub(crate) fn limited(bandwidth: Option<Size>) -> Result<Self, Error> {
        let mut config = Config::load()?;
        config.transfer.bandwidth = bandwidth.or(config.transfer.bandwidth);
        Self::new(&config::state_folder(config.spool.as_deref())?, config, true)
    }

    pub(crate) fn with_state(state: &Path) -> Result<Self, Error> {
        Self::new(state, Config::load()?, true)
    }

    /// Loads it for a worker of the site's daemon. It comes with what is wrong with the user's own
    /// configuration.
    pub(crate) fn for_site_worker() -> Result<(Self, Option<String>), Error> {
        let (config, trouble) = Config::load_for_site()?;
        if !config.recovery.user_programs {
            restage_transfer::internal::forbid_user_programs();
        }
        let state = config::state_folder(config.spool.as_deref())?;
        Ok((Self::new(&state, config, trouble.is_none())?, trouble))
    }

    fn new(state: &Path, config: Config, has_home: bool) -> Result<Self, Error> {
        let Config { data_jobs, scheduler, transfer, hints, recovery, spool, cache, nodes, .. } =
            config;
        let others = config::other_state_folders(state, spool.as_deref(), has_home);
        let mut settings = restage_planner::Settings::default();
        (settings.data_jobs, settings.scheduler, settings.spool) = (data_jobs, scheduler, spool);
        (settings.admission, settings.just_in_time) = (config.admission, config.just_in_time);

        settings.keep_runs = config.keep_runs.map_or(settings.keep_runs, |time| time.0);
        restage_lfs_ext::lustre::set_probe_deadline(recovery.probe_deadline);
        let retired = config.lustre.retired.into_iter();
        let retired =
            retired.map(|(name, osts)| (name, osts.into_iter().map(|ost| ost.0).collect()));
        restage_lfs_ext::internal::set_retired(retired.collect());
        let store = HintStore::new(state).also_reading(others.first().cloned());
        let store = if hints.attributes { store } else { store.without_attributes() };
        let mut without_retries = transfer.clone();
        without_retries.retries = 0;
        let engine = Engine::new(transfer, store.clone()).with_cache(cache);
        settings.schemes = engine.schemes();
        let user_runs =
            UserRuns::new(state, settings, engine.cache().clone()).with_other_folders(others);
        Ok(Self {
            user_runs,
            engine,
            nodes,
            without_retries: Engine::new(without_retries, store),
            recovery,
        })
    }

    /// Whether this is root, at a site that has a spool.
    pub(crate) fn oversees_site(&self) -> bool {
        self.user_runs.settings().spool.is_some() && rustix::process::geteuid().is_root()
    }

    pub(crate) fn daemon(
        self,
        for_site: bool,
        log: impl Fn(&str) + 'static,
    ) -> Result<Daemon, Error> {
        let scope = match (for_site, self.user_runs.settings().spool.clone()) {
            (false, _) => Scope::Own,
            (true, _) if !rustix::process::geteuid().is_root() => {
                return Err(Error::Usage("--site is for root".into()));
            }
            (true, None) => {
                return Err(Error::Usage(
                    "--site needs `spool` in /etc/restage/config.yaml".into(),
                ));
            }
            (true, Some(spool)) => Scope::Site(spool),
        };
        Ok(Daemon::new(self.user_runs, self.engine, self.recovery, scope, log))
    }

    pub(crate) fn submission(&self, no_check: bool) -> Submission<'_> {
        Submission {
            engine: (!no_check).then_some(&self.without_retries),
            warn: &|warning| terminal::warn(warning),
            relay: &|line| terminal::note(line),
            catch_signals: &signals::flag,
        }
    }
}
