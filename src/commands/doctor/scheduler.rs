//! The scheduler, its data queue, and the daemon.

use restage_base::printable;
use restage_lfs_ext::FileStat;
use restage_planner::DataJobSettings;
use restage_planner::UserRuns;
use restage_scheduler::{Dialect, QueueFacts};

use super::{Finding, error, ok, warning};

pub(super) async fn examine(user_runs: &UserRuns) -> Vec<Finding> {
    let Ok(dialect) = user_runs.cluster_dialect() else {
        let text = "there is neither squeue nor qstat in PATH, so only `restage run` works";
        return vec![warning(
            "scheduler",
            text,
            "load the scheduler's module, or set scheduler.path",
        )];
    };
    let name = dialect.syntax().names().product;
    let mut findings =
        match (user_runs.submit_program(dialect), user_runs.queue().data_queue().await) {
            (Ok(program), Ok(queue)) => {
                let answers = ok(
                    "scheduler",
                    format!("{name} answers; jobs go through {}", printable(program)),
                );
                let nodes = user_runs.queue().usable_data_nodes().await;
                [answers]
                    .into_iter()
                    .chain(data_queue(&user_runs.settings().data_jobs, dialect, queue, nodes))
                    .collect()
            }
            (Err(_), _) => vec![error(
                "scheduler",
                format!("there is no {} in PATH", dialect.submit_command()),
                "set scheduler.path",
            )],
            (_, Err(failure)) => {
                let ask = dialect.syntax().names().ping;
                vec![error(
                    "scheduler",
                    format!("{name} does not answer: {failure}"),
                    format!("see whether its server runs: {ask}"),
                )]
            }
        };
    let mend = "set data_jobs.program to where restage is on the data queue's nodes";
    findings.push(match user_runs.settings().data_jobs.program() {
        Ok(path) if FileStat::of_target(&path).is_ok() => {
            ok("program", format!("data jobs run {}", printable(path)))
        }
        Ok(path) => warning(
            "program",
            format!("data jobs run {}, which this host does not have", printable(path)),
            mend,
        ),
        Err(_) => error("program", "there is no restage beside this program", mend),
    });
    findings
}

fn data_queue(
    settings: &DataJobSettings,
    dialect: Dialect,
    facts: Option<QueueFacts>,
    usable_nodes: Option<usize>,
) -> Vec<Finding> {
    const CHECK: &str = "data queue";
    let (queue, max_nodes) = (&settings.queue, settings.max_nodes.get());
    let either = |slurm: &str, pbs: &str| match dialect {
        Dialect::Slurm => format!("in slurm.conf, PartitionName={queue} {slurm}"),
        _ => format!("qmgr -c '{pbs}'"),
    };
    let Some(facts) = facts else {
        let create = either(
            "Nodes=NODES",
            &format!("create queue {queue} queue_type=execution,enabled=true,started=true"),
        );
        return vec![error(
            CHECK,
            format!("there is no queue {queue}"),
            format!("name another in data_jobs.queue, or make it: {create}"),
        )];
    };
    let set = |slurm: &str, pbs: &str| either(slurm, &format!("set queue {queue} {pbs}"));
    let mut findings = vec![match facts.is_open {
        true if usable_nodes == Some(0) => error(
            CHECK,
            format!("{queue} has no usable node: all are down, drained or offline"),
            match dialect {
                Dialect::Slurm => format!(
                    "`sinfo -R -p {queue}` says why; then scontrol update node=NODE state=resume"
                ),
                _ => "`pbsnodes -l` says why; then pbsnodes -r NODE".into(),
            },
        ),
        true => ok(CHECK, format!("{queue} takes and starts jobs")),
        false => error(
            CHECK,
            format!("{queue} does not start jobs"),
            set("State=UP", "enabled=true,started=true"),
        ),
    }];
    let allow = set(
        &format!("MaxNodes={max_nodes}"),
        &format!("resources_max.nodect={max_nodes},resources_max.ncpus={max_nodes}"),
    );
    match facts.node_limit.or(facts.is_narrow.then_some(1)) {
        None => {
            let text = format!("a job on {queue} may take many nodes, and compute there for free");
            findings.push(warning(CHECK, text, allow));
        }
        Some(limit) if limit < max_nodes => {
            let text = format!(
                "data_jobs.max_nodes is {max_nodes}, but a job on {queue} can have only {limit}"
            );
            findings.push(error(CHECK, text, format!("lower it, or allow as many: {allow}")));
        }
        Some(_) => {}
    }
    if facts.walltime_limit.is_none() {
        let text = format!("a job on {queue} may run for ever");
        findings.push(warning(CHECK, text, set("MaxTime=1-0", "resources_max.walltime=24:00:00")));
    }
    findings
}

pub(super) fn daemon(user_runs: &UserRuns) -> Finding {
    let (settings, is_root) = (user_runs.settings(), rustix::process::geteuid().is_root());
    if user_runs.queue().has_site_daemon() || (is_root && user_runs.queue().is_site_daemon_alive())
    {
        return ok("daemon", "the site's is making passes");
    }
    let start_site = "as root, systemctl enable --now restage";
    if user_runs.queue().has_own_daemon() && settings.admission.site_budget.is_some() {
        let text = "only your own is making passes, so the site's budget counts only your runs";
        return warning("daemon", text, format!("set `spool`, and {start_site}"));
    } else if user_runs.queue().has_own_daemon() {
        return ok("daemon", "your own is making passes");
    }
    let budget =
        if settings.admission.is_on() { ", and the scratch budget is not kept" } else { "" };
    let mend = if settings.spool.is_some() {
        start_site
    } else {
        "run `restage daemon`, or `restage check` from cron"
    };
    warning("daemon", format!("none is making passes: damaged input is not noticed{budget}"), mend)
}
