//! The room that a run's input takes, as measured when it is submitted.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};

use restage_base::{Size, printable};
use restage_lfs_ext::FileStat;
use restage_scheduler::NO_ID_YET;
use restage_transfer::{Cache, Transfer};

use super::{Need, Resource, space};
use crate::plan::estimate::Estimate;
use crate::plan::{Plan, Stage};
use crate::run::demand::{Demand, Part};
use crate::settings::AdmissionSettings;

/// Every pass reads the record, so only the largest transfers keep an identity of their own.
const MOST_SHARES: usize = 64;

/// The device of each folder, and one folder that exists on each device.
#[derive(Default)]
pub(super) struct Disks {
    devices: HashMap<PathBuf, u64>,
    pub folders: BTreeMap<u64, PathBuf>,
}

impl Disks {
    fn device(&mut self, folder: &Path) -> u64 {
        *self.devices.entry(folder.into()).or_insert_with(|| {
            let nearest =
                folder.ancestors().find_map(|at| Some((at, FileStat::of_target(at).ok()?.device)));
            let (nearest, device) = nearest.unwrap_or((folder, 0));
            self.folders.entry(device).or_insert_with(|| nearest.into());
            device
        })
    }
}

impl Demand {
    pub(crate) fn new(plan: &Plan, stage: &Stage, estimate: &Estimate, cache: &Cache) -> Self {
        let mut shares_storage = HashMap::new();
        let mut parts = Vec::new();
        for measured in &estimate.transfers {
            let transfer = stage.steps[measured.step].transfer();
            let Some((transfer, folder)) = transfer.zip(measured.folder.clone()) else { continue };
            let (bytes, present) = (measured.survey.bytes, measured.survey.bytes_present);
            let is_in_cache = cache.serves(transfer)
                && bytes <= cache.settings().limit.0
                && *shares_storage
                    .entry(folder.clone())
                    .or_insert_with(|| cache.shares_storage_with(&folder));
            parts.push(Part { folder, bytes, present, share: share(transfer, bytes, is_in_cache) });
        }
        let unseen = stage.size.map_or(0, |size| size.0.saturating_sub(estimate.bytes));
        let first = stage.transfers().find_map(|transfer| transfer.destination().local_path());
        parts.push(Part {
            folder: first.unwrap_or(plan.folder().into()),
            bytes: unseen,
            present: 0,
            share: None,
        });

        parts.retain(|part| part.bytes > 0);
        parts.sort_by_key(|part| std::cmp::Reverse(part.bytes));
        let (mut disks, mut rest) = (Disks::default(), BTreeMap::new());
        for part in parts.split_off(parts.len().min(MOST_SHARES)) {
            let new = || Part { bytes: 0, present: 0, share: None, ..part.clone() };
            let sum = rest.entry(disks.device(&part.folder)).or_insert_with(new);
            (sum.bytes, sum.present) =
                (sum.bytes.saturating_add(part.bytes), sum.present + part.present);
        }
        parts.extend(rest.into_values());
        Self { parts, awaits_admission: false }
    }

    /// `staged` is what the stage-in has found so far, which may be more than was measured.
    pub(super) fn needs(&self, staged: u64, disks: &mut Disks) -> Vec<Need> {
        let user = rustix::process::geteuid().as_raw();
        let budgets = [Resource::Budget { user }, Resource::SiteBudget];
        let measured = self.parts.iter().map(|part| part.bytes).fold(0, u64::saturating_add);
        let surplus = staged.saturating_sub(measured);
        let mut needs: Vec<_> =
            budgets.map(|pool| Need { pool, bytes: surplus, share: None }).into();
        for &Part { ref folder, bytes, present, share } in &self.parts {
            let device = disks.device(folder);
            needs.extend(budgets.map(|pool| Need { pool, bytes, share }));
            let on_disk = [Resource::Quota { user, device }, Resource::Disk { device }];
            needs.extend(on_disk.map(|pool| Need {
                pool,
                bytes: bytes.saturating_sub(present),
                share,
            }));
        }
        needs.retain(|need| need.bytes > 0);
        needs
    }

    /// Tells why no wait would ever make room for it.
    pub(crate) async fn hopeless(&self, settings: &AdmissionSettings) -> Option<String> {
        let mut disks = Disks::default();
        for (pool, bytes) in super::policy::totals(&self.needs(0, &mut disks)) {
            let folder = |device| &disks.folders[&device];
            let (limit, what) = match pool {
                Resource::Budget { .. } => {
                    (settings.budget, "your scratch budget (admission.budget)".into())
                }
                Resource::SiteBudget => (settings.site_budget, "the site's scratch budget".into()),
                Resource::Quota { device, .. } => (
                    space::quota(folder(device)).await.map(|space| Size(space.total)),
                    format!("your quota in {}", printable(folder(device))),
                ),
                Resource::Disk { device } => (
                    space::disk(folder(device)).await.map(|space| Size(space.total)),
                    format!("the whole file system of {}", printable(folder(device))),
                ),
            };
            if let Some(limit) = limit.filter(|limit| bytes > limit.0) {
                return Some(format!(
                    "the input can never fit: it needs {}, and {what} is {limit}",
                    Size(bytes)
                ));
            }
        }
        None
    }
}

/// A clone or a link is the same bytes wherever it lies; a copy only at the same destination.
fn share(transfer: &Transfer, bytes: u64, is_in_cache: bool) -> Option<u64> {
    let place = Some(transfer.destination().uri()).filter(|_| !is_in_cache);
    let user = rustix::process::geteuid().as_raw();
    let name = format!("{:?}", (user, transfer.source().uri(), transfer.keys(), bytes, place));
    let hash = *blake3::hash(name.as_bytes()).as_bytes().first_chunk()?;
    (!name.contains(NO_ID_YET)).then_some(u64::from_le_bytes(hash))
}
