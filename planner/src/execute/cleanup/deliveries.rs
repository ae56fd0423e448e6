//! Files that a stage-out has promised to leave where the run's own input or results lie. It need
//! not have written them: it may have found them in place.

use std::path::{Path, PathBuf};

use restage_base::blocking;
use restage_lfs_ext::FileKind;
use restage_transfer::Engine;
use restage_transfer::internal::local_view;

use crate::plan::Plan;
use crate::queue::live::are_nested;
use crate::script::phase::Phase;

/// The real paths of the source and the destination of each such transfer.
pub(super) struct Deliveries(Vec<(PathBuf, PathBuf)>);

impl Deliveries {
    pub(super) async fn of(plan: &Plan, engine: &Engine) -> Self {
        let plan = plan.clone();
        let near = blocking(move || {
            let places: Vec<_> = plan.local_destinations(Phase::In).collect();
            let is_near = |to: PathBuf| places.iter().any(|at| are_nested(at, &to));
            plan.transfers(Phase::Out)
                .filter(|transfer| local_view(transfer.destination()).is_some_and(is_near))
                .filter_map(|transfer| {
                    Some((local_view(&transfer.reads().next()?)?, transfer.destination().clone()))
                })
                .collect::<Vec<_>>()
        });
        let mut deliveries = Vec::new();
        for (from, to) in near.await {
            deliveries.extend(engine.local_place(&to).await.map(|to| (from, to)));
        }
        Self(deliveries)
    }

    pub(super) fn include(&self, path: &Path) -> bool {
        self.0.iter().any(|(from, to)| match path.strip_prefix(to) {
            Ok(below) if FileKind::of(from) == Some(FileKind::Folder) => {
                FileKind::of(&from.join(below)).is_some()
            }
            Ok(below) => {
                below.as_os_str().is_empty() || from.file_name() == Some(below.as_os_str())
            }
            Err(_) => false,
        })
    }
}
