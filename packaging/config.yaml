# restage's configuration. The site's is /etc/restage/config.yaml, and a user's
# ~/.config/restage/config.yaml changes the keys that it names. Everything is optional: to use a
# line, remove its "# " and that of its section. The values shown are the defaults, or examples
# where there is none. `restage doctor` checks the result.

## Holds each user's state folder, where the site's daemon finds it. Root's, with mode 1777, on a
## file system that all nodes mount, and not on scratch.
# spool: /shared/restage

## How long the record of a run that is over stays.
# keep_runs: 30d

# data_jobs:
##  The zero-charge queue or partition, and further sbatch or qsub arguments for its jobs.
#   queue: dataxfer
#   options: []
##  Whether a directive may be a command. A user cannot switch on what the site has switched off.
#   commands: true
##  Bytes a second, for the walltime, and for -begin auto until a host's own rate is known.
#   assumed_rate: 10M
#   default_walltime: 6h
#   max_walltime: 7d
##  A job of known size gets a node for each so many bytes, up to a number that the queue must allow.
#   bytes_per_node: 1T
#   max_nodes: 1
##  Where restage is on the data queue's nodes, if not where it is on the login nodes.
#   program: /usr/bin/restage

# scheduler:
#   timeout: 30s
##  The folder of its commands, if PATH does not have them.
#   path: /opt/pbs/bin
##  slurm or pbs, if the commands of both are there.
#   name: slurm
##  auto, openpbs or torque.
#   pbs: auto

## Stage-ins wait until their input fits. This needs the daemon.
# admission:
##  For each user, who can lower it but not raise it.
#   budget: 10T
##  For all users together.
#   site_budget: 500T
##  After this wait, a run goes before those with a higher priority.
#   patience: 6h

## For -begin auto.
# just_in_time:
#   margin: 10m
#   review: 5m

# cache:
##  Whether sources on other hosts are cached without cache=yes.
#   default: false
##  Holds one cache for each user and group. Root's, with mode 1777. Without it, each user's cache
##  is in their state folder.
#   folder: /scratch/restage-cache
##  For each cache.
#   limit: 20G
##  Share the cache of this Unix group.
#   group: genomics
##  Give jobs read-only hard links instead of copies.
#   links: false

## For bcast, and for a workflow's workers.
# nodes:
##  On each node's own disk. It gets a folder for each user. %n is the node's name.
#   folder: /var/tmp
##  For each user on each node, and what goes first: lru, lfu, fifo or random.
#   cache_size: 20G
#   eviction: lru
##  Larger files are pushed, and a node sends this many pushes at once.
#   pull_threshold: 1M
#   slots: 1
##  Bytes a second that a node sends, and that it receives.
#   bandwidth: 1G
##  The network between nodes, if not the one that their names stand for.
#   interface: ib0
#   stall_timeout: 30s
#   start_timeout: 60s

# transfer:
#   retries: 5
#   retry_delay: 250ms
#   stall_timeout: 60s
##  The most to one host.
#   connections: 32
##  Bytes a second, for each job or command.
#   bandwidth: 500M
##  auto, system or libssh2.
#   ssh: auto
##  Authorities to trust besides the system's.
#   ca_certificates: []
##  Your certificate, for servers that ask for one, and its key if that is in another file.
#   client_certificate: ~/.globus/usercert.pem
#   client_key: ~/.globus/userkey.pem
##  Hosts that may redirect from HTTPS to HTTP.
#   plain_redirects: []
##  Files with bearer tokens, by host.
#   token_files: {}
#   s3_instance_credentials: false
##  A site's own tools, by URI scheme. See protocols.md.
#   tools: {}

# hints:
##  false keeps hints in the state folder only.
#   attributes: true

# lustre:
##  OSTs that are gone for good, by file system.
#   retired: {scratch: [OST0002]}

# recovery:
##  Between the daemon's passes.
#   interval: 10s
##  How long a lost OST is given to come back, and how long one may be silent.
#   grace: 60s
#   probe_deadline: 25s
#   retry_after: 5m
##  Waiting files looked at each second, to find purged ones.
#   sweep_rate: 200
##  Runs repaired at once, and where: process, or job for the data queue.
#   parallel: 4
#   repair_in: process
##  Whether users' own tools and ssh configurations may run on the daemon's host.
#   user_programs: false
##  false leaves a running job's lost input to `restage check --in-place`.
#   repair_running: true
##  Whether a job that was running starts again after the repair.
#   requeue: false
##  For Prometheus's node exporter.
#   metrics: /var/lib/prometheus/node-exporter/restage.prom
#   site_folder: /var/lib/restage
