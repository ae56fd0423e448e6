//! A workflow as JSON, and as a graph.

use std::collections::BTreeSet;

use restage_base::{Size, printable};
use serde_json::json;

use crate::graph::{Extract, Mount, Task, Volume, Work, Workflow};

/// Above this many pairs of jobs, barriers are shown as such.
const MOST_PAIRS: usize = 4_000_000;

impl Workflow {
    /// Describes the workflow for programs.
    pub fn to_json(&self) -> serde_json::Value {
        self.json_of(usize::MAX)
    }

    /// Describes only the first `most` jobs and volumes, and counts all.
    #[doc(hidden)]
    pub fn outline(&self, most: usize) -> (serde_json::Value, [usize; 2]) {
        (self.json_of(most), [self.job_count(), self.volumes.len()])
    }

    /// Whether a source has no size yet.
    #[doc(hidden)]
    pub fn has_unsized_source(&self) -> bool {
        self.volumes.iter().any(|volume| volume.size.is_none())
    }

    /// Whether the first `most` jobs have few enough children behind barriers to name them one by one.
    fn can_spell_out(&self, most: usize) -> bool {
        let barriers = self.tasks.iter().filter(|task| task.is_barrier());
        let pairs =
            barriers.map(|barrier| barrier.parents.len().min(most) * barrier.children.len());
        pairs.sum::<usize>() <= MOST_PAIRS
    }

    fn children_shown(&self, task: usize, spells_out: bool) -> Vec<usize> {
        if spells_out {
            return self.jobs_after(task);
        }
        let children = self.tasks[task].children.iter().copied();
        children.filter(|child| self.tasks[*child].is_job()).collect()
    }

    fn json_of(&self, most: usize) -> serde_json::Value {
        let names = |tasks: &[usize]| -> Vec<_> {
            tasks.iter().map(|task| &self.tasks[*task].name).collect()
        };
        let spells_out = self.can_spell_out(most);
        let job = |index: usize| {
            let task = &self.tasks[index];
            let Work::Job { program, arguments, .. } = &task.work else { return None };
            let command = std::iter::once(self.programs[*program].path.as_os_str())
                .chain(arguments.iter().map(|word| &**word));
            let mount = |mount: &Mount| json!({"volume": self.volumes[mount.volume].name, "path": printable(&mount.path), "writes": mount.writes});
            Some(json!({
                "name": task.name,
                "command": command.map(printable).collect::<Vec<_>>(),
                "children": names(&self.children_shown(index, spells_out)),
                "mounts": task.mounts.iter().map(mount).collect::<Vec<_>>(),
            }))
        };
        let volume = |volume: &Volume| {
            let extract = |extract: &Extract| json!({"path": printable(&extract.path.0), "destination": extract.shown()});
            json!({
                "name": volume.name,
                "source": volume.source.as_ref().map(|transfer| transfer.source().to_string()),
                "size": volume.size,
                "extracts": volume.extracts.iter().map(extract).collect::<Vec<_>>(),
            })
        };
        let mut all = json!({
            "jobs": self.order.iter().copied().filter_map(job).take(most).collect::<Vec<_>>(),
            "volumes": self.volumes.iter().take(most).map(volume).collect::<Vec<_>>(),
        });
        if !spells_out {
            let barrier = |task: &Task| json!({"parents": names(&task.parents), "children": names(&task.children)});
            all["barriers"] =
                self.tasks.iter().filter(|task| task.is_barrier()).map(barrier).collect();
        }
        all
    }

    /// Draws the workflow for Graphviz. Jobs are boxes, and volumes cylinders.
    pub fn to_dot(&self) -> String {
        let quoted = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"");
        let mut lines = BTreeSet::new();
        let spells_out = self.can_spell_out(usize::MAX);
        for barrier in self.tasks.iter().filter(|task| task.is_barrier() && !spells_out) {
            let (point, name) = (&barrier.name, |job: &usize| &self.tasks[*job].name);
            lines.insert(format!("\"{point}\" [shape=point]"));
            lines.extend(
                barrier
                    .parents
                    .iter()
                    .map(|job| format!("\"job {}\" -> \"{point}\" [penwidth=2]", name(job))),
            );
            lines.extend(
                barrier
                    .children
                    .iter()
                    .map(|job| format!("\"{point}\" -> \"job {}\" [penwidth=2]", name(job))),
            );
        }
        for (index, task) in self.tasks.iter().enumerate().filter(|(_, task)| task.is_job()) {
            let job = &task.name;
            lines.insert(format!("\"job {job}\" [label=\"{job}\", shape=box]"));
            let children =
                self.children_shown(index, spells_out).into_iter().map(|child| &self.tasks[child]);
            lines.extend(
                children
                    .map(|child| format!("\"job {job}\" -> \"job {}\" [penwidth=2]", child.name)),
            );
            for mount in &task.mounts {
                let (volume, path) =
                    (&self.volumes[mount.volume].name, quoted(&printable(&mount.path)));
                let (job, volume) = (format!("job {job}"), format!("volume {volume}"));
                let (from, to) = if mount.input.is_some() { (volume, job) } else { (job, volume) };
                let direction =
                    if mount.input.is_some() && mount.writes { "both" } else { "forward" };
                lines.insert(format!(
                    "\"{from}\" -> \"{to}\" [label=\" {path}\", style=dashed, dir={direction}]"
                ));
            }
        }
        for Volume { name, source, size, extracts, .. } in &self.volumes {
            let from =
                source.as_ref().map_or("scratch".into(), |from| quoted(&from.source().to_string()));
            let size = size.map(|size| format!("\\n{}", Size(size))).unwrap_or_default();
            lines.insert(format!(
                "\"volume {name}\" [label=\"{name}\\n{from}{size}\", shape=cylinder]"
            ));
            for extract in extracts {
                let (to, path) = (quoted(&extract.shown()), quoted(&printable(&extract.path.0)));
                lines.insert(format!("\"to {to}\" [label=\"{to}\", shape=note]"));
                lines.insert(format!(
                    "\"volume {name}\" -> \"to {to}\" [label=\" {path}\", style=dotted]"
                ));
            }
        }
        let body: String =
            lines.into_iter().flat_map(|line| ["  ".into(), line, ";\n".into()]).collect();
        format!("digraph workflow {{\n{body}}}")
    }
}
