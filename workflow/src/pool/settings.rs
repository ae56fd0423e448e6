//! How a pool grows, dispatches and evicts.

use std::num::NonZeroUsize;
use std::time::Duration;

use restage_base::{Error, Size};

use super::{Dispatch, PoolEviction};
use crate::Workflow;

/// How a pool of workers is run.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolSettings {
    /// It has at most this many workers.
    pub most_workers: NonZeroUsize,
    /// Tasks at once on each worker. By default, one for each of its processors.
    pub slots: Option<NonZeroUsize>,
    /// A worker that has been idle for this long is dismissed.
    pub idle: Duration,
    /// Jobs get their workers in this way.
    pub dispatch: Dispatch,
    /// The choice is made among this many of the first waiting jobs.
    pub window: NonZeroUsize,
    /// The caches make room in this way.
    pub eviction: PoolEviction,
    /// Its `cache_size` is each worker's.
    pub nodes: restage_nodes::Settings,
}

impl PoolSettings {
    /// Gives the default settings for a pool of this size.
    pub fn new(most_workers: NonZeroUsize, nodes: restage_nodes::Settings) -> Self {
        Self {
            most_workers,
            slots: None,
            idle: Duration::from_secs(60),
            dispatch: Dispatch::GoodCacheCompute(0.9),
            window: const { NonZeroUsize::new(1000).unwrap() },
            eviction: PoolEviction::Local(nodes.eviction),
            nodes,
        }
    }

    pub(crate) fn check(&self, workflow: &Workflow) -> Result<(), Error> {
        for task in workflow.tasks.iter().filter(|task| task.is_job()) {
            let need = task
                .inputs()
                .chain(task.outputs())
                .fold(0u64, |sum, item| sum.saturating_add(workflow.size(item)));
            if need > self.nodes.cache_size.0 {
                let (name, need, cache) = (&task.name, Size(need), self.nodes.cache_size);
                let message = format!(
                    "job {name} can never fit a worker: its volumes have {need}, and a cache {cache}"
                );
                let help = "--cache-size sets that; a volume that a job changes counts twice";
                return Err(workflow.text.refuse(task.line, message, Some(help.into())));
            }
        }
        Ok(())
    }
}
