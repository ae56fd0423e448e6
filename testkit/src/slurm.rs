//! A private Slurm with the partitions `batch` and `dataxfer`. It runs as the caller, without munge
//! or cgroups, and each node is a `slurmd` on this machine.

use std::net::ToSocketAddrs;
use std::process::Command;

use crate::{Daemon, Sandbox, free_port, wait_until};

/// The nodes' daemons come first, so that they end first.
pub(crate) fn start(sandbox: &mut Sandbox, nodes: usize, extra: &str) -> Vec<Daemon> {
    if let Some(prefix) = std::env::var_os("RESTAGE_TEST_SLURM") {
        for folder in ["bin", "sbin"] {
            sandbox.add_to_path(&std::path::Path::new(&prefix).join(folder));
        }
    }
    let (home, user) = (sandbox.path("slurm"), sandbox.sh("id -un").word());
    let (folder, controller_port) = (home.display(), free_port());
    let ports: Vec<_> = (0..nodes).map(|_| free_port()).collect();
    let describe = |(number, port)| {
        format!(
            "NodeName=node{number} NodeHostname=localhost NodeAddr=127.0.0.1 Port={port} CPUs=8 RealMemory=1000\n"
        )
    };
    let (node_port, descriptions) = (ports[0], (1..).zip(&ports).map(describe).collect::<String>());
    // A worker that is cancelled needs the time to save its volumes.
    let kill_wait = if nodes > 1 { 15 } else { 2 };
    let configuration = format!(
        "ClusterName=test\nSlurmctldHost=localhost(127.0.0.1)\nSlurmctldPort={controller_port}\nSlurmdPort={node_port}\n\
         CommunicationParameters=NoCtldInAddrAny,NoInAddrAny\nSlurmUser={user}\nSlurmdUser={user}\n\
         AuthType=auth/none\nCredType=cred/none\nStateSaveLocation={folder}/state\nSlurmdSpoolDir={folder}/spool-%n\n\
         SlurmctldPidFile={folder}/slurmctld.pid\nSlurmdPidFile={folder}/slurmd-%n.pid\nPlugStackConfig={folder}/plugstack.conf\n\
         ProctrackType=proctrack/linuxproc\nTaskPlugin=task/none\nJobAcctGatherType=jobacct_gather/none\n\
         MpiDefault=none\nPriorityType=priority/basic\nMailProg=/bin/true\nSelectType=select/cons_tres\nSelectTypeParameters=CR_CPU\n\
         SlurmdParameters=config_overrides\nReturnToService=2\nKillWait={kill_wait}\n\
         SchedulerParameters=sched_interval=1,batch_sched_delay=0,sched_min_interval=0,bf_interval=1\n\
         {descriptions}\
         PartitionName=batch Nodes=ALL Default=YES MaxTime=INFINITE State=UP\n\
         PartitionName=dataxfer Nodes=ALL MaxTime=4:00:00 State=UP\n{extra}\n"
    );
    sandbox.set("SLURM_CONF", sandbox.write("slurm/slurm.conf", configuration));
    sandbox.write("slurm/plugstack.conf", "");
    // No cgroup is used, but slurmd refuses to start where it cannot detect a version.
    let is_old = sandbox.sh("slurmd -V").stdout.contains(" 22.");
    sandbox.write(
        "slurm/cgroup.conf",
        if is_old { "CgroupPlugin=cgroup/v1\n" } else { "CgroupPlugin=disabled\n" },
    );
    sandbox.sh("mkdir slurm/state").succeeds();
    let controller = Daemon::serve(
        on_loopback(sandbox, "slurmctld").args(["-D", "-c"]),
        &home.join("slurmctld.log"),
        controller_port,
    );
    let start_node = |(number, port): (usize, u16)| {
        let name = format!("node{number}");
        std::fs::create_dir(home.join(&name)).unwrap();
        Daemon::serve(
            on_loopback(sandbox, "slurmd")
                .args(["-D", "-c", "-N", &name])
                .current_dir(home.join(&name)),
            &home.join(format!("{name}.log")),
            port,
        )
    };
    let daemons = (1..).zip(ports).map(start_node).chain([controller]).collect();
    wait_until("the nodes are idle", || {
        sandbox.sh("sinfo -h -p batch -o %t").stdout.trim() == "idle"
    });
    daemons
}

/// The daemons listen on the address of the host's name. Where that is not 127.0.0.1, they get a
/// namespace in which the name is `localhost`.
fn on_loopback(sandbox: &Sandbox, program: &str) -> Command {
    let name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let first = (name, 0).to_socket_addrs().into_iter().flatten().find(|address| address.is_ipv4());
    if first.is_some_and(|address| address.ip() == std::net::Ipv4Addr::LOCALHOST) {
        return sandbox.command(program);
    }
    let mut command = sandbox.command("unshare");
    if !rustix::process::geteuid().is_root() {
        command.args(["--map-current-user", "--keep-caps"]);
    }
    command.args(["--uts", "sh", "-c", "hostname localhost && exec \"$@\"", "sh", program]);
    command
}
