//! The daemon's figures, as a text file for Prometheus's node exporter.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use restage_lfs_ext::lustre::Osts;
use restage_lfs_ext::stored::{self, Durability};
use restage_planner::EventKind;

use crate::{Outcome, Report};

const DESCRIPTIONS: [(&str, &str); 15] = [
    ("passes_total", "Passes made."),
    ("last_pass_timestamp_seconds", "When the last pass ended."),
    ("pass_duration_seconds", "How long it took."),
    ("pass_errors", "What it could not check or do."),
    ("watched_jobs", "Waiting and running jobs with staged input."),
    ("held_jobs", "Jobs that restage holds."),
    ("awaiting_admission", "Stage-ins that wait for room on scratch."),
    ("admissions_total", "Stage-ins admitted."),
    ("holds_total", "Holds placed."),
    ("releases_total", "Holds released."),
    ("requeues_total", "Running jobs requeued."),
    ("repairs_total", "Files repaired."),
    ("repair_failures_total", "Repairs of a file that failed."),
    ("fetched_bytes_total", "Bytes that repairs fetched."),
    ("saved_bytes_total", "Bytes that staging again would have fetched on top."),
];

#[derive(Default)]
pub(super) struct Metrics {
    /// The lost OSTs are listed by mount.
    pub lost: BTreeMap<String, Osts>,
    pub watched: usize,
    pub awaiting_admission: usize,
    values: BTreeMap<&'static str, f64>,
}

impl Metrics {
    fn increase(&mut self, name: &'static str, amount: u64) {
        *self.values.entry(name).or_default() += amount as f64;
    }

    pub(super) fn count(&mut self, event: EventKind) {
        match event {
            EventKind::Held => self.increase("holds_total", 1),
            EventKind::Released => self.increase("releases_total", 1),
            EventKind::Requeued => self.increase("requeues_total", 1),
            _ => {}
        }
    }

    pub(super) fn count_admission(&mut self) {
        self.increase("admissions_total", 1);
    }

    pub(super) fn add(&mut self, report: &Report) {
        for finding in &report.findings {
            self.increase("repairs_total", (finding.outcome == Outcome::Repaired).into());
            self.increase("repair_failures_total", (finding.outcome == Outcome::Failed).into());
            self.increase("fetched_bytes_total", finding.bytes_fetched);
            self.increase("saved_bytes_total", finding.bytes_saved);
        }
    }

    pub(super) fn end_pass(&mut self, duration: Duration, held: usize, errors: usize) {
        self.increase("passes_total", 1);
        self.values.extend([
            ("last_pass_timestamp_seconds", chrono::Utc::now().timestamp() as f64),
            ("pass_duration_seconds", duration.as_secs_f64()),
            ("pass_errors", errors as f64),
            ("watched_jobs", self.watched as f64),
            ("held_jobs", held as f64),
            ("awaiting_admission", self.awaiting_admission as f64),
        ]);
    }

    pub(super) fn write(&self, path: &Path) -> io::Result<()> {
        let mut text = String::new();
        for (name, help) in DESCRIPTIONS {
            let (kind, value) = (
                if name.ends_with("_total") { "counter" } else { "gauge" },
                self.values.get(name).unwrap_or(&0.0),
            );
            let _ = writeln!(
                text,
                "# HELP restage_{name} {help}\n# TYPE restage_{name} {kind}\nrestage_{name} {value}"
            );
        }
        text +=
            "# HELP restage_lost_osts OSTs that do not answer.\n# TYPE restage_lost_osts gauge\n";
        for (mount, osts) in &self.lost {
            let _ = writeln!(text, "restage_lost_osts{{mount={mount:?}}} {}", osts.len());
        }
        stored::replace(path, Durability::Cached, |out| out.write_all(text.as_bytes()))?;
        std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o644))
    }
}
