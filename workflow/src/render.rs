//! A workflow as JSON, and as a graph.

use std::collections::BTreeSet;

use restage_base::{Size, printable};
use serde_json::json;

use crate::graph::{Extract, Mount, Task, Volume, Work, Workflow};

impl Workflow {
    /// Describes the workflow for programs.
    pub fn to_json(&self) -> serde_json::Value {
        let name = |task: &usize| &self.tasks[*task].name;
        let job = |task: &Task| {
            let Work::Job { program, arguments } = &task.work else { return None };
            let command = std::iter::once(self.programs[*program].path.as_os_str())
                .chain(arguments.iter().map(|word| &**word));
            let mount = |mount: &Mount| json!({"volume": self.volumes[mount.volume].name, "path": printable(&mount.path), "writes": mount.writes});
            Some(json!({
                "name": task.name,
                "command": command.map(printable).collect::<Vec<_>>(),
                "children": task.children.iter().filter(|child| self.tasks[**child].is_job()).map(name).collect::<Vec<_>>(),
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
        json!({
            "jobs": self.order.iter().filter_map(|task| job(&self.tasks[*task])).collect::<Vec<_>>(),
            "volumes": self.volumes.iter().map(volume).collect::<Vec<_>>(),
        })
    }

    /// Draws the workflow for Graphviz. Jobs are boxes, and volumes cylinders.
    pub fn to_dot(&self) -> String {
        let quoted = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"");
        let mut lines = BTreeSet::new();
        for task in self.tasks.iter().filter(|task| task.is_job()) {
            let job = &task.name;
            lines.insert(format!("\"job {job}\" [label=\"{job}\", shape=box]"));
            let children = task
                .children
                .iter()
                .map(|child| &self.tasks[*child])
                .filter(|child| child.is_job());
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
