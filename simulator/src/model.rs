//! What a job log does not say.

use std::time::Duration;

use restage_base::Error;
use restage_planner::TimingSettings;

use crate::text::whole_seconds;
use crate::{Failures, Seconds};

/// What a job log does not say: the storage, the files, the rates and the failures.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Model {
    /// Scratch has this many OSTs.
    pub osts: u32,
    /// They take the OSTs in turn, and one that fails takes all of its OSTs along.
    pub io_nodes: u32,
    /// So many bytes in a row go to one OST.
    pub stripe_size: u64,
    /// The storage nodes fail in this way.
    pub failures: Failures,
    /// Jobs read their input at the start, so a failure does not reach one that runs.
    pub spares_running: bool,
    /// Medians. Each job has one input file, and output in the same proportion.
    pub input_size: u64,
    /// Each job's results have this many bytes.
    pub output_size: u64,
    /// The geometric standard deviation of the sizes, which are log-normal.
    pub spread: f64,
    /// Bytes a second, of each transfer.
    pub bandwidth: u64,
    /// Bytes a second, of a copy or a read within scratch.
    pub local_bandwidth: u64,
    /// How long a person takes to notice that something is theirs to do.
    pub owner_delay: Duration,
    /// Owners do nothing about a failure, so a job that needs them waits until the node is back.
    pub waits_for_node: bool,
    /// An operator begins a repair in place this long after an OST was found lost.
    pub operator_delay: Duration,
    /// How many data jobs run at once.
    pub data_slots: u32,
    /// The daemon has these settings. `requeue` and `repair_running` decide what becomes of a
    /// job that runs: without the latter, an operator repairs its input in place.
    pub recovery: restage_recovery::Settings,
    /// `-begin auto` has these settings.
    pub just_in_time: TimingSettings,
}

impl Default for Model {
    fn default() -> Self {
        Self {
            osts: 64,
            io_nodes: 64,
            stripe_size: 1 << 20,
            failures: Failures::Drawn {
                between: Failures::DEFAULT_BETWEEN,
                repair: Failures::DEFAULT_REPAIR,
            },
            spares_running: false,
            input_size: 2 << 30,
            output_size: 2 << 30,
            spread: 4.0,
            bandwidth: 100_000_000,
            local_bandwidth: 1_000_000_000,
            owner_delay: Duration::ZERO,
            waits_for_node: false,
            operator_delay: Duration::ZERO,
            data_slots: 16,
            recovery: Default::default(),
            just_in_time: Default::default(),
        }
    }
}

/// What helps a job that runs when its input loses an OST.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rescue {
    None,
    Requeue,
    InPlace,
}

impl Model {
    /// The daemon requeues only after a repair of its own, so a repair in place comes first.
    pub(crate) fn rescue(&self) -> Rescue {
        match (self.recovery.repair_running, self.recovery.requeue) {
            (false, _) => Rescue::InPlace,
            (true, true) => Rescue::Requeue,
            (true, false) => Rescue::None,
        }
    }

    /// Gives the time that an owner takes to act on a failure, or `None` if owners never do.
    pub(crate) fn owner_reaction(&self) -> Option<Seconds> {
        (!self.waits_for_node).then(|| whole_seconds(self.owner_delay))
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let (between, named) = match &self.failures {
            Failures::Drawn { between, .. } => (*between, 0),
            Failures::Logged(log) => (Duration::MAX, log.node_count()),
        };
        let rules = [
            ((1..=65536).contains(&self.osts), "there must be 1 to 65536 OSTs".into()),
            (
                (1..=self.osts).contains(&self.io_nodes),
                format!("{} OSTs can have 1 to {0} I/O nodes", self.osts),
            ),
            (
                named <= self.io_nodes,
                format!("the failure log has {named} I/O nodes, and the model {}", self.io_nodes),
            ),
            (between.as_secs() >= 3600, "failures must be at least an hour apart".into()),
            (
                (1 << 16..1 << 32).contains(&self.stripe_size),
                "a stripe must be at least 64 KiB, and less than 4 GiB".into(),
            ),
            ((1.0..=100.0).contains(&self.spread), "the spread must be 1 to 100".into()),
            (self.bandwidth.min(self.local_bandwidth) > 0, "a bandwidth cannot be 0".into()),
            (self.data_slots > 0, "the data queue needs a slot".into()),
        ];
        rules.into_iter().find(|rule| !rule.0).map_or(Ok(()), |rule| Err(Error::Usage(rule.1)))
    }

    pub(crate) fn transfer_time(&self, bytes: u64) -> Seconds {
        whole_seconds(Duration::from_secs(bytes.div_ceil(self.bandwidth)))
    }

    /// The remains are copied while the lost bytes are fetched, and then the whole is read back.
    pub(crate) fn repair_time(&self, size: u64, lost: u64) -> Seconds {
        let local =
            |bytes: u64| whole_seconds(Duration::from_secs(bytes.div_ceil(self.local_bandwidth)));
        self.transfer_time(lost).max(local(size - lost)) + local(size)
    }
}
