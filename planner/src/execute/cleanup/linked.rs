//! Files that a stage-out has sent through a link to a folder. A job links in reference data, and the
//! clean-up must not empty the folder that the link leads to.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use restage_lfs_ext::internal::real_prefix;
use restage_lfs_ext::{FileKind, FileStat};

use crate::plan::Plan;
use crate::run::Run;
use crate::script::phase::Phase;

/// Where a stage-out's source starts, up to any wildcard.
struct Base {
    written: PathBuf,
    real: PathBuf,
    is_link: bool,
}

pub(super) struct Linked {
    bases: Vec<Base>,
    submitted: SystemTime,
}

impl Linked {
    pub(super) fn of(run: &Run, plan: &Plan) -> Self {
        let base = |path: PathBuf| {
            let written: PathBuf = path.components().collect();
            let is_link = FileStat::of(&written).is_ok_and(|status| status.kind == FileKind::Link);
            Base { real: real_prefix(&written), written, is_link }
        };
        let paths =
            plan.transfers(Phase::Out).filter_map(|transfer| transfer.reads().next()?.local_path());
        let mut bases: Vec<_> = paths.map(base).collect();
        bases.sort_by(|a, b| a.written.cmp(&b.written));
        Self { bases, submitted: run.record.submitted.into() }
    }

    /// Whether `path`, whose folders resolve to `real`, lies behind a link that a glob has matched. Behind a link
    /// that the directive names itself, such as `$SCRATCH` may be, only what is older than the run is foreign.
    pub(super) fn is_foreign(&self, path: &Path, real: &Path) -> bool {
        let is_old = || {
            FileStat::of(real).is_ok_and(|status| SystemTime::from(status.ctime) < self.submitted)
        };
        let mut bases = path
            .ancestors()
            .filter_map(|above| {
                let at =
                    self.bases.binary_search_by(|base| base.written.as_path().cmp(above)).ok()?;
                Some((&self.bases[at], path.strip_prefix(above).ok()?))
            })
            .peekable();
        let is_own = |(base, below): (&Base, &Path)| {
            below.as_os_str().is_empty()
                || (base.real.join(below) == real && !(base.is_link && is_old()))
        };
        bases.peek().is_some() && !bases.any(is_own)
    }
}
