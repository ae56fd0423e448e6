//! The released interface of `restage_nodes`.

use restage_nodes::{
    Broadcast, Eviction, Hub, HubEvent, Line, NodeReport, Report, Settings, Store, Ticket, Usage,
    agent, host_name, remove_tree,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::fmt::Debug;
use std::net::IpAddr;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::Path;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

const _: fn() -> String = host_name;

fn broadcast_fields<'a>(
    Broadcast { site, engine, settings, sources, destination, may_link, warn }: &Broadcast<'a>,
) {
    let _: &&'a restage_planner::Site = site;
    let _: &&'a restage_transfer::Engine = engine;
    let _: &&'a Settings = settings;
    let _: &&'a [restage_transfer::Transfer] = sources;
    let _: &&'a Path = destination;
    let _: &bool = may_link;
    let _: &&'a dyn Fn(&str) = warn;
}
async fn broadcast_run(a: &Broadcast<'_>) -> Result<Report, restage_planner::Error> {
    Broadcast::run(a).await
}

implements!(NodeReport: Debug + Default + Send + Serialize + Sync);
fn node_report_fields(
    NodeReport { name, error, dropped, received_bytes, cached_bytes, .. }: &NodeReport,
) {
    let _: &String = name;
    let _: &Option<String> = error;
    let _: &Option<String> = dropped;
    let _: &u64 = received_bytes;
    let _: &u64 = cached_bytes;
}

implements!(Report: Debug + Send + Serialize + Sync);
fn report_fields(Report { files, bytes, origin_bytes, errors, nodes, .. }: &Report) {
    let _: &u64 = files;
    let _: &u64 = bytes;
    let _: &u64 = origin_bytes;
    let _: &Vec<String> = errors;
    let _: &Vec<NodeReport> = nodes;
}

async fn call_agent(a: &Ticket, b: &str) -> std::io::Result<()> {
    agent(a, b).await
}

implements!(Eviction: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn eviction_variants(value: &Eviction) {
    match value {
        Eviction::Lru => {}
        Eviction::Lfu => {}
        Eviction::Fifo => {}
        Eviction::Random => {}
        _ => {}
    }
}
const _: fn(Eviction, Usage, i64) -> i64 = Eviction::rank;

implements!(Usage: Clone + Copy + Debug + Default + Send + Sync);
fn usage_fields(Usage { added, last_used, uses }: &Usage) {
    let _: &i64 = added;
    let _: &i64 = last_used;
    let _: &u64 = uses;
}

const _: fn(&Path) = remove_tree;

implements!(Hub<()>: Send + Sync);
fn hub_open<In: DeserializeOwned + Send + 'static>(
    a: &Settings,
    b: Option<&str>,
) -> std::io::Result<Hub<In>> {
    Hub::open(a, b)
}
fn hub_ticket<'s, In: DeserializeOwned + Send + 'static>(a: &'s Hub<In>) -> &'s Ticket {
    Hub::ticket(a)
}
async fn hub_next<In: DeserializeOwned + Send + 'static>(a: &mut Hub<In>) -> HubEvent<In> {
    Hub::next(a).await
}
fn hub_is_quiet<In: DeserializeOwned + Send + 'static>(a: &Hub<In>) -> bool {
    Hub::is_quiet(a)
}
fn hub_send<In: DeserializeOwned + Send + 'static>(a: &Hub<In>, b: usize, c: &impl Serialize) {
    Hub::send(a, b, c)
}
fn hub_close<In: DeserializeOwned + Send + 'static>(a: &mut Hub<In>, b: usize) {
    Hub::close(a, b)
}

implements!(HubEvent<()>: Send + Sync);
fn hub_event_variants<In>(value: &HubEvent<In>) {
    match value {
        HubEvent::Said(f0, f1) => {
            let _: &usize = f0;
            let _: &In = f1;
        }
        HubEvent::Gone(f0, f1) => {
            let _: &usize = f0;
            let _: &std::io::Error = f1;
        }
    }
}

implements!(Line<()>: Send + Sync);
async fn line_open<In: DeserializeOwned + Send + 'static>(a: &Ticket) -> std::io::Result<Line<In>> {
    Line::open(a).await
}
fn line_address<In: DeserializeOwned + Send + 'static>(a: &Line<In>) -> IpAddr {
    Line::address(a)
}
fn line_send<In: DeserializeOwned + Send + 'static>(a: &Line<In>, b: &impl Serialize) {
    Line::send(a, b)
}
async fn line_receive<In: DeserializeOwned + Send + 'static>(
    a: &mut Line<In>,
) -> std::io::Result<In> {
    Line::receive(a).await
}
async fn line_close<In: DeserializeOwned + Send + 'static>(a: Line<In>) {
    Line::close(a).await
}

implements!(Settings: Clone + Debug + Default + DeserializeOwned + Send + Serialize + Sync);
fn settings_fields(
    Settings {
        folder,
        cache_size,
        eviction,
        pull_threshold,
        slots,
        bandwidth,
        interface,
        stall_timeout,
        start_timeout,
        ..
    }: &Settings,
) {
    let _: &PathBuf = folder;
    let _: &restage_transfer::Size = cache_size;
    let _: &Eviction = eviction;
    let _: &restage_transfer::Size = pull_threshold;
    let _: &NonZeroUsize = slots;
    let _: &Option<restage_transfer::Size> = bandwidth;
    let _: &Option<String> = interface;
    let _: &Duration = stall_timeout;
    let _: &Duration = start_timeout;
}

implements!(Store: Send + Sync);
const _: fn(&Ticket, &str) -> std::io::Result<Arc<Store>> = Store::open;
const _: fn(&Store, &Ticket, IpAddr) -> std::io::Result<SocketAddr> = Store::serve;
const _: fn(&Store) -> PathBuf = Store::work_folder;
const _: fn(&Store, restage_lfs_ext::Digest) -> PathBuf = Store::path;
const _: fn(&Store, restage_lfs_ext::Digest, u64) -> bool = Store::take_up;
const _: fn(&Store, &Path, restage_lfs_ext::Digest, u64) -> std::io::Result<()> = Store::insert;
const _: fn(&Store, &Path, restage_lfs_ext::Digest, u64) -> std::io::Result<()> = Store::import;
async fn store_fetch(
    a: &Arc<Store>,
    b: &mut Vec<(restage_lfs_ext::Digest, u64)>,
    c: SocketAddr,
) -> std::io::Result<()> {
    Store::fetch(a, b, c).await
}
const _: fn(&Store, restage_lfs_ext::Digest, restage_lfs_ext::Mtime) = Store::date;
const _: fn(&Store, restage_lfs_ext::Digest) = Store::condemn;
const _: fn(&Store, restage_lfs_ext::Digest) = Store::release;

implements!(Ticket: Clone + DeserializeOwned + Send + Serialize + Sync + restage_lfs_ext::stored::Format);
fn ticket_fields(Ticket { settings, .. }: &Ticket) {
    let _: &Settings = settings;
}
const _: fn(&Path) -> std::io::Result<Ticket> = Ticket::read;
const _: fn(&Ticket, &Path) -> std::io::Result<()> = Ticket::write;
