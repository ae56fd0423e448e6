//! The released interface of `restage_transfer`.

use bytes::Bytes;
use chrono::DateTime;
use chrono::Utc;
use futures::stream::BoxStream;
use restage_transfer::{
    Arrived, Bytestream, Cache, CacheSettings, Cached, Class, Departed, Engine, Error, Event,
    Listed, Listing, Location, Meter, Operand, Pace, Peers, Progress, Pruning, Purpose, Resident,
    Settings, Size, Source, Summary, Survey, SyntaxError, Throttle, Transfer, blocking, closest,
    evict, lock,
};
use serde::Serialize;
use serde::de::DeserializeOwned;
use std::ffi::OsStr;
use std::ffi::OsString;
use std::fmt::Debug;
use std::fmt::Display;
use std::fs::File;
use std::future::Future;
use std::hash::Hash;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::Path;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::Mutex;
use std::sync::MutexGuard;
use std::time::Duration;

fn call_blocking<T, F>(a: F) -> impl Future<Output = T> + Send + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> T + Send + 'static,
{
    blocking(a)
}

fn call_lock<T>(a: &Mutex<T>) -> MutexGuard<'_, T> {
    lock(a)
}

implements!(Cache: Send + Sync);
fn cache_pin<'a>(a: &Cache, b: &str, c: impl Iterator<Item = &'a Transfer>) -> std::io::Result<()> {
    Cache::pin(a, b, c)
}
const _: fn(&Cache, &str) = Cache::unpin;
const _: fn(&Cache) -> Vec<String> = Cache::holders;
const _: fn(&Cache) -> std::io::Result<Vec<Cached>> = Cache::list;
const _: fn(&Cache, Pruning) -> std::io::Result<(Vec<Cached>, Size)> = Cache::prune;
const _: fn(&Cache, &Cached) -> std::io::Result<()> = Cache::verify;
const _: fn(&Cache) -> &CacheSettings = Cache::settings;
const _: fn(&Cache) -> std::io::Result<&Path> = Cache::folder;
const _: fn(&Cache, &Transfer) -> bool = Cache::serves;
const _: fn(&Cache, &Path) -> bool = Cache::shares_storage_with;
const _: fn(&Cache, restage_lfs_ext::Digest, u64) -> Option<Location> = Cache::location_of;

implements!(CacheSettings: Clone + Debug + Default + DeserializeOwned + Send + Sync);
fn cache_settings_fields(
    CacheSettings { default, folder, group, limit, links, .. }: &CacheSettings,
) {
    let _: &bool = default;
    let _: &Option<PathBuf> = folder;
    let _: &Option<String> = group;
    let _: &Size = limit;
    let _: &bool = links;
}

implements!(Cached: Clone + Debug + Send + Serialize + Sync);
fn cached_fields(Cached { sources, size, digest, fetched, last_used, is_needed, .. }: &Cached) {
    let _: &Vec<String> = sources;
    let _: &u64 = size;
    let _: &restage_lfs_ext::Digest = digest;
    let _: &Option<DateTime<Utc>> = fetched;
    let _: &Option<DateTime<Utc>> = last_used;
    let _: &bool = is_needed;
}
const _: fn(&Cached) -> std::io::Result<()> = Cached::remove;

implements!(Pruning: Clone + Copy + Debug + Default + Send + Sync);
fn pruning_fields(Pruning { down_to, unused_for, dry_run, .. }: &Pruning) {
    let _: &Option<Size> = down_to;
    let _: &Option<Duration> = unused_for;
    let _: &bool = dry_run;
}

implements!(Resident: Clone + Copy + Debug + Default + Send + Sync);
fn resident_fields(Resident { size, last_used, is_needed }: &Resident) {
    let _: &u64 = size;
    let _: &i64 = last_used;
    let _: &bool = is_needed;
}

const _: fn(&[Resident], u64) -> Option<Vec<usize>> = evict;

implements!(Purpose: Clone + Copy + Debug + Eq + PartialEq + Send + Sync);
fn purpose_variants(value: &Purpose) {
    match value {
        Purpose::Input => {}
        Purpose::Output => {}
    }
}

implements!(Engine: Send + Sync);
async fn engine_copy(
    a: &Engine,
    b: &Transfer,
    c: Purpose,
    d: &'_ (dyn Fn(Event<'_>) + Sync),
) -> Summary {
    Engine::copy(a, b, c, d).await
}
const _: fn(Settings, restage_lfs_ext::HintStore) -> Engine = Engine::new;
const _: fn(Engine, CacheSettings) -> Engine = Engine::with_cache;
const _: fn(&Engine) -> &Arc<Cache> = Engine::cache;
const _: fn(&Engine) -> &Arc<Meter> = Engine::meter;
const _: fn(&Engine) -> &restage_lfs_ext::HintStore = Engine::hints;
async fn engine_list(a: &Engine, b: &Transfer) -> Result<Listing, Error> {
    Engine::list(a, b).await
}
async fn engine_source(a: &Engine, b: &Location, c: bool) -> Result<Source, Error> {
    Engine::source(a, b, c).await
}
async fn engine_survey(a: &Engine, b: &Transfer, c: Duration) -> Result<Survey, Error> {
    Engine::survey(a, b, c).await
}
async fn engine_knock(a: &Engine, b: &Location) -> Result<(), Error> {
    Engine::knock(a, b).await
}
async fn engine_size_of(a: &Engine, b: &Location) -> Option<u64> {
    Engine::size_of(a, b).await
}

implements!(Settings: Clone + Debug + Default + DeserializeOwned + Send + Sync);
fn settings_fields(
    Settings { retries, retry_delay, stall_timeout, connections, bandwidth, .. }: &Settings,
) {
    let _: &u32 = retries;
    let _: &Duration = retry_delay;
    let _: &Duration = stall_timeout;
    let _: &NonZeroUsize = connections;
    let _: &Option<Size> = bandwidth;
}

implements!(Class: Clone + Copy + Debug + Eq + PartialEq + Send + Sync);
fn class_variants(value: &Class) {
    match value {
        Class::Missing => {}
        Class::Login => {}
        Class::Denied => {}
        Class::Unreachable => {}
        Class::Interrupted => {}
        Class::Busy(f0) => {
            let _: &Option<Duration> = f0;
        }
        Class::Changed => {}
        Class::Unusable => {}
        Class::Destination => {}
        _ => {}
    }
}

implements!(Error: Clone + Debug + Display + Send + Sync + std::error::Error);
const _: fn(&Error) -> Class = Error::class;

implements!(Arrived<'static>: Debug + Send + Sync);
fn arrived_variants<'a>(value: &Arrived<'a>) {
    match value {
        Arrived::File(f0) => {
            let _: &&'a restage_lfs_ext::Hints = f0;
        }
        Arrived::Folder => {}
        Arrived::Link(f0) => {
            let _: &&'a OsString = f0;
        }
    }
}

implements!(Departed: Clone + Copy + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn departed_variants(value: &Departed) {
    match value {
        Departed::File { size, mtime } => {
            let _: &u64 = size;
            let _: &restage_lfs_ext::Mtime = mtime;
        }
        Departed::Folder => {}
        Departed::Link => {}
    }
}

implements!(Event<'static>: Debug + Display + Send + Sync);
fn event_variants<'a>(value: &Event<'a>) {
    match value {
        Event::Arrived(f0, f1) => {
            let _: &&'a Path = f0;
            let _: &Arrived<'a> = f1;
        }
        Event::Made(f0) => {
            let _: &&'a Path = f0;
        }
        Event::Departed(f0, f1, f2) => {
            let _: &&'a Path = f0;
            let _: &&'a Location = f1;
            let _: &Departed = f2;
        }
        Event::Retrying(f0) => {
            let _: &&'a Error = f0;
        }
        Event::Sharing(f0) => {
            let _: &&'a Location = f0;
        }
        Event::Uncached(f0) => {
            let _: &&'a Error = f0;
        }
        Event::Waiting(f0) => {
            let _: &&'a Path = f0;
        }
        Event::Skipped(f0) => {
            let _: &&'a Error = f0;
        }
        Event::Failed(f0) => {
            let _: &&'a Error = f0;
        }
        _ => {}
    }
}
fn event_is_routine(a: &Event<'_>) -> bool {
    Event::is_routine(a)
}

implements!(Summary: Debug + Default + Display + Send + Sync);
fn summary_fields(Summary { copied, cached, unchanged, bytes, failed, failures, .. }: &Summary) {
    let _: &u64 = copied;
    let _: &u64 = cached;
    let _: &u64 = unchanged;
    let _: &u64 = bytes;
    let _: &u64 = failed;
    let _: &Vec<Error> = failures;
}

implements!(Listed: Clone + Send + Sync);
fn listed_variants(value: &Listed) {
    match value {
        Listed::File(f0) => {
            let _: &Source = f0;
        }
        Listed::Folder(f0) => {
            let _: &Option<u32> = f0;
        }
        Listed::Link(f0) => {
            let _: &OsString = f0;
        }
        Listed::Special => {}
    }
}

implements!(Listing: Send + Sync);
fn listing_variants(value: &Listing) {
    match value {
        Listing::File(f0) => {
            let _: &Source = f0;
        }
        Listing::Tree(f0) => {
            let _: &Vec<(PathBuf, Listed)> = f0;
        }
    }
}

implements!(Location: Clone + Debug + DeserializeOwned + Display + Eq + FromStr + Hash + PartialEq + Send + Serialize + Sync + TryFrom<String>);
const _: fn(&Path) -> Location = Location::local;
const _: fn(&str, &str, &[u8]) -> Location = Location::on;
const _: fn(&OsStr, &Path) -> Result<Location, String> = Location::parse;
const _: fn(&Location) -> String = Location::uri;
const _: fn(&Location) -> Option<PathBuf> = Location::local_path;
const _: fn(&Location) -> bool = Location::names_folder;
const _: fn(&Location) -> Option<OsString> = Location::name;
const _: fn(&Location, &Path) -> Location = Location::join;
const _: fn(&Location) -> Option<Location> = Location::parent;
const _: fn(&Location, &Location) -> bool = Location::contains;
const _: fn(&Location) -> String = Location::server;

implements!(Meter: Debug + Default + Send + Sync);
const _: fn(&Meter) -> Progress = Meter::progress;
const _: fn(&Meter, u64) = Meter::count_file;

implements!(Progress: Clone + Copy + Debug + Default + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn progress_fields(
    Progress {
        files_total,
        files_done,
        bytes_total,
        bytes_done,
        bytes_moved,
        files_cached,
        bytes_cached,
        ..
    }: &Progress,
) {
    let _: &u64 = files_total;
    let _: &u64 = files_done;
    let _: &u64 = bytes_total;
    let _: &u64 = bytes_done;
    let _: &u64 = bytes_moved;
    let _: &u64 = files_cached;
    let _: &u64 = bytes_cached;
}

implements!(Pace: Clone + Copy + Debug + Default + DeserializeOwned + PartialEq + Send + Serialize + Sync + restage_lfs_ext::stored::Format);
const _: f64 = Pace::ASSUMED_SECONDS_PER_FILE;
const _: fn(&Path, &Location) -> Pace = Pace::of;
const _: fn(Pace, u64, u64, Size) -> Duration = Pace::time_for;

implements!(Peers: Send + Sync);
const _: fn(Duration, Option<Size>) -> Peers = Peers::new;
const _: fn(&Peers, SocketAddr, &str, &str, u64) -> Result<Source, Error> = Peers::source;

implements!(Size: Clone + Copy + Debug + Default + DeserializeOwned + Display + Eq + FromStr + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
fn size_fields(Size(f0): &Size) {
    let _: &u64 = f0;
}

fn bytestream(a: Bytestream) -> BoxStream<'static, Result<Bytes, Error>> {
    a
}

implements!(Source: Clone + Send + Sync);
const _: fn(&Source) -> &Location = Source::location;
const _: fn(&Source) -> Option<u64> = Source::size;
const _: fn(&Source) -> Option<&str> = Source::validator;
const _: fn(&Source) -> Option<restage_lfs_ext::Mtime> = Source::mtime;
const _: fn(&Source, u64) -> Bytestream = Source::stream;
const _: fn(&Source) -> Option<u32> = Source::mode;
const _: fn(&Source) -> u64 = Source::fetched;
async fn source_fetch(
    a: &mut Source,
    b: &[restage_lfs_ext::ByteRange],
    c: &Arc<File>,
    d: &Path,
) -> Result<(), Error> {
    Source::fetch(a, b, c, d).await
}

implements!(Survey: Clone + Copy + Debug + Default + Eq + PartialEq + Send + Sync);
fn survey_fields(Survey { files, bytes, bytes_present, is_complete, .. }: &Survey) {
    let _: &u64 = files;
    let _: &u64 = bytes;
    let _: &u64 = bytes_present;
    let _: &bool = is_complete;
}

implements!(Operand: Clone + Debug + Default + Eq + From<OsString> + PartialEq + Send + Sync);
const _: fn(&mut Operand, &[u8], bool) = Operand::push;
const _: fn(&Operand) -> &OsStr = Operand::text;

implements!(SyntaxError: Clone + Debug + Display + Eq + PartialEq + Send + Sync + std::error::Error);
fn syntax_error_fields(SyntaxError { operand, message, mend, .. }: &SyntaxError) {
    let _: &usize = operand;
    let _: &String = message;
    let _: &Option<String> = mend;
}

implements!(Transfer: Clone + Debug + DeserializeOwned + Display + Eq + PartialEq + Send + Serialize + Sync);
const _: fn(&Operand, &Operand, &[Operand], &Path) -> Result<Transfer, SyntaxError> =
    Transfer::parse;
const _: fn(&Path, &Path) -> Transfer = Transfer::local;
const _: fn(Transfer, &Path) -> Transfer = Transfer::with_destination;
const _: fn(&Transfer) -> &Location = Transfer::source;
const _: fn(&Transfer) -> &Location = Transfer::destination;
const _: fn(&Transfer) -> Vec<String> = Transfer::keys;
const _: fn(&Transfer) -> bool = Transfer::asks_for_cache;
const _: fn(&Transfer) -> bool = Transfer::is_optional;
fn transfer_reads(a: &Transfer) -> impl Iterator<Item = Location> {
    Transfer::reads(a)
}
const _: fn(&Transfer, &Transfer) -> bool = Transfer::conflicts_with;

fn call_closest<'a>(a: &str, b: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    closest(a, b)
}

implements!(Throttle: Send + Sync);
const _: fn(Option<Size>) -> Throttle = Throttle::new;
async fn throttle_pay(a: &Throttle, b: usize) {
    Throttle::pay(a, b).await
}
