//! Checks that the order of the jobs leaves no doubt about what each finds in a volume.

use std::collections::{BTreeSet, HashSet};

use restage_base::{Error, printable};

use super::expand;
use crate::graph::{Item, Mount, Task, Work, Workflow};

/// A task, and which of its mounts.
type Use = (usize, usize);

pub(super) fn arrange(workflow: &mut Workflow) -> Result<(), Error> {
    let mut parents = vec![Vec::new(); workflow.tasks.len()];
    for (parent, task) in workflow.tasks.iter_mut().enumerate() {
        task.children.sort_unstable();
        task.children.dedup();
        task.children.iter().for_each(|child| parents[*child].push(parent));
    }
    workflow.order = sorted(workflow, &parents)?;
    let (mut ranks, mut uses) = (vec![0; parents.len()], vec![Vec::new(); workflow.volumes.len()]);
    for (rank, &task) in workflow.order.iter().enumerate() {
        check_mount_points(workflow, &workflow.tasks[task])?;
        ranks[task] = rank;
        for (at, mount) in workflow.tasks[task].mounts.iter().enumerate() {
            uses[mount.volume].push((task, at));
        }
    }
    for uses in &uses {
        check_order(workflow, uses, &parents, &ranks)?;
    }
    for (task, parents) in workflow.tasks.iter_mut().zip(parents) {
        task.parents = parents;
    }
    uses.iter().enumerate().try_for_each(|(volume, uses)| add_items(workflow, volume, uses))
}

fn sorted(workflow: &Workflow, parents: &[Vec<usize>]) -> Result<Vec<usize>, Error> {
    let mut waiting: Vec<_> = parents.iter().map(Vec::len).collect();
    let mut ready: Vec<_> = (0..parents.len()).rev().filter(|task| waiting[*task] == 0).collect();
    let mut order = Vec::new();
    while let Some(task) = ready.pop() {
        order.push(task);
        for &child in workflow.tasks[task].children.iter().rev() {
            waiting[child] -= 1;
            ready.extend((waiting[child] == 0).then_some(child));
        }
    }
    let Some(mut task) = waiting.iter().position(|count| *count > 0) else { return Ok(order) };
    // Each task that is left has a parent that is left, so the way back must meet itself.
    let (mut way, mut seen) = (Vec::new(), HashSet::new());
    while seen.insert(task) {
        way.push(task);
        task = parents[task].iter().copied().find(|parent| waiting[*parent] > 0).unwrap_or(task);
    }
    let ring =
        [task].into_iter().chain(way.iter().rev().copied().take_while(|other| *other != task));
    let jobs = ring.map(|task| &workflow.tasks[task]).filter(|task| task.is_job());
    let mut names: Vec<_> = jobs.map(|job| &*job.name).collect();
    names.push(names[0]);
    let (parent, child, mut line) = (names[names.len() - 2], names[0], 0);
    expand::Outline::of(&workflow.text)?.statements(&mut |number, words| {
        let mut lists = words[1..].split(|word| word.eq_ignore_ascii_case("child"));
        let mut has = |name| lists.next().is_some_and(|list| list.iter().any(|word| word == name));
        if words[0].eq_ignore_ascii_case("parent") && has(parent) && has(child) {
            line = number;
        }
        Ok(())
    })?;
    Err(workflow.text.refuse(
        line,
        format!("these jobs wait for each other: {}", names.join(" -> ")),
        None,
    ))
}

fn check_mount_points(workflow: &Workflow, task: &Task) -> Result<(), Error> {
    if task.mounts.len() < 2 {
        return Ok(());
    }
    let (mut mounts, mut volumes): (Vec<_>, _) = (task.mounts.iter().collect(), HashSet::new());
    if let Some(mount) = mounts.iter().find(|mount| !volumes.insert(mount.volume)) {
        let message =
            format!("job {} mounts {} twice", task.name, workflow.volumes[mount.volume].name);
        return Err(workflow.text.refuse(mount.line, message, None));
    }
    mounts.sort_by_key(|mount| &mount.path);
    match mounts.windows(2).find(|pair| pair[1].path.starts_with(&pair[0].path)) {
        Some(&[outer, inner]) => {
            let message = format!(
                "job {} has a volume at {} already (line {})",
                task.name,
                printable(&outer.path),
                outer.line
            );
            Err(workflow.text.refuse(inner.line, message, None))
        }
        _ => Ok(()),
    }
}

/// Each writer must come after all users since the last writer, and before all up to the next.
fn check_order(
    workflow: &Workflow,
    uses: &[Use],
    parents: &[Vec<usize>],
    ranks: &[usize],
) -> Result<(), Error> {
    let mount = |(task, at): Use| &workflow.tasks[task].mounts[at];
    for (at, &writer) in uses.iter().enumerate().filter(|(_, one)| mount(**one).writes) {
        let later = &uses[at + 1..];
        let later = &later[..later
            .iter()
            .position(|one| mount(*one).writes)
            .map_or(later.len(), |next| next + 1)];
        let earlier = &uses[..at];
        let earlier = &earlier
            [earlier.iter().rposition(|one| mount(*one).writes).map_or(0, |last| last + 1)..];
        let after = unreached(
            writer.0,
            later,
            |task| &workflow.tasks[task].children,
            |task| later.last().is_some_and(|last| ranks[task] <= ranks[last.0]),
        );
        let before = || {
            unreached(
                writer.0,
                earlier,
                |task| &parents[task],
                |task| earlier.first().is_some_and(|first| ranks[task] >= ranks[first.0]),
            )
        };
        if let Some(other) = after.or_else(before) {
            let [a, b] = [writer, other].map(|one| &workflow.tasks[one.0].name);
            let volume = &workflow.volumes[mount(writer).volume].name;
            let (what, mend) = match mount(other).writes {
                true => (
                    format!("jobs {a} and {b} both write to {volume}"),
                    ", or end the mount of one that only reads with `ro`",
                ),
                false => (format!("job {a} writes to {volume} and job {b} reads it"), ""),
            };
            let help = format!("add `parent {a} child {b}`{mend}");
            return Err(workflow.text.refuse(
                mount(other).line,
                format!("{what}, but neither comes first"),
                Some(help),
            ));
        }
    }
    Ok(())
}

/// Gives the first of `goals` to which no way leads from `start`. `next` gives sorted lists.
///
/// It goes deep first and stops at the last goal, so that passing a barrier does not cost a look at
/// all that is behind it.
fn unreached<'a>(
    start: usize,
    goals: &[Use],
    next: impl Fn(usize) -> &'a Vec<usize>,
    is_of_use: impl Fn(usize) -> bool,
) -> Option<Use> {
    let mut open: BTreeSet<_> = goals.iter().map(|goal| goal.0).collect();
    let (mut seen, mut way, mut entered) = (HashSet::new(), Vec::new(), Some(start));
    while let Some(task) = entered.take() {
        let neighbours = next(task);
        if open.len() < neighbours.len() {
            open.retain(|goal| neighbours.binary_search(goal).is_err());
        } else {
            neighbours.iter().for_each(|neighbour| _ = open.remove(neighbour));
        }
        if open.is_empty() {
            return None;
        }
        way.push(neighbours.iter().copied());
        while entered.is_none()
            && let Some(rest) = way.last_mut()
        {
            entered = rest.find(|other| is_of_use(*other) && seen.insert(*other));
            if entered.is_none() {
                way.pop();
            }
        }
    }
    goals.iter().copied().find(|goal| open.contains(&goal.0))
}

/// Extracting is a task too, which comes after all of the volume's jobs.
fn add_items(workflow: &mut Workflow, index: usize, uses: &[Use]) -> Result<(), Error> {
    let Workflow { text, volumes, tasks, items, order, .. } = workflow;
    let (volume, mut uses) = (&mut volumes[index], uses.to_vec());
    if !volume.extracts.is_empty() {
        let (task, line) = (tasks.len(), volume.line);
        uses.iter().for_each(|(user, _)| tasks[*user].children.push(task));
        let mounts = vec![Mount {
            volume: index,
            line,
            path: "".into(),
            writes: false,
            input: None,
            output: None,
        }];
        let extraction = Task::new(format!("extract {}", volume.name), line, Work::Extract);
        let writers = uses.iter().filter(|(user, at)| tasks[*user].mounts[*at].writes);
        let parents = writers.map(|writer| writer.0).next_back().into_iter().collect();
        tasks.push(Task { mounts, parents, ..extraction });
        order.push(task);
        uses.push((task, 0));
    }
    let add = |items: &mut Vec<Item>, own: &mut Vec<usize>, maker: Option<usize>| {
        own.push(items.len());
        let version = if maker.is_some() { own.len() } else { 0 };
        items.push(Item { volume: index, version, maker, users: Vec::new(), heir: None });
        items.len() - 1
    };
    let mut current = volume.source.is_some().then(|| add(items, &mut volume.items, None));
    for (task, at) in uses {
        let Task { name, mounts, .. } = &mut tasks[task];
        let mount = &mut mounts[at];
        match current {
            Some(item) => {
                items[item].users.push(task);
                items[item].heir = mount.writes.then_some(task);
            }
            None if mount.writes => {}
            None => {
                return Err(text.refuse(
                    mount.line,
                    format!("no job has written to {} before {name}", volume.name),
                    None,
                ));
            }
        }
        mount.input = current;
        mount.output = mount.writes.then(|| add(items, &mut volume.items, Some(task)));
        current = mount.output.or(current);
    }
    Ok(())
}
