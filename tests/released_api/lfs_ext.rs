//! The released interface of `restage_lfs_ext`.

use restage_lfs_ext::{
    Arrival, BlockDigest, BlockHasher, Blocks, ByteRange, Claim, Digest, HintStore, Hints, Kind,
    Mtime, OsText, ProcessId, Status, counted, freshen, is_work_file, lustre, open_own,
    open_regular, os_text, printable, read_file, read_kernel_file, read_range, real_path, redact,
    start_write_back, stored, touch, umask, user_folder, user_name, work_file,
};
use serde::Deserializer;
use serde::Serialize;
use serde::Serializer;
use serde::de::DeserializeOwned;
use std::collections::BTreeMap;
use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::ffi::OsString;
use std::fmt::Debug;
use std::fmt::Display;
use std::fs::File;
use std::hash::Hash;
use std::path::Path;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

implements!(lustre::Shape<'static>: Clone + Copy + Debug + Default + Send + Sync);
fn lustre_shape_variants<'a>(value: &lustre::Shape<'a>) {
    match value {
        lustre::Shape::Asked(f0) => {
            let _: &lustre::Striping = f0;
        }
        lustre::Shape::Like(f0) => {
            let _: &&'a lustre::Layout = f0;
        }
    }
}

implements!(lustre::Striping: Clone + Copy + Debug + Default + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn lustre_striping_fields(lustre::Striping { count, size }: &lustre::Striping) {
    let _: &Option<u16> = count;
    let _: &Option<u32> = size;
}

const _: fn(&Path, u32, lustre::Shape<'_>, u64) -> std::io::Result<File> = lustre::create;

implements!(lustre::DamagedFile: Debug + Send + Sync);
const _: fn(&Path) -> std::io::Result<lustre::DamagedFile> = lustre::DamagedFile::open;
const _: fn(&lustre::DamagedFile) -> &Status = lustre::DamagedFile::status;
const _: fn(&lustre::DamagedFile) -> &lustre::Osts = lustre::DamagedFile::lost;
const _: fn(&lustre::DamagedFile) -> &lustre::Guard = lustre::DamagedFile::guard;
const _: fn(&lustre::DamagedFile) -> Option<&lustre::Layout> = lustre::DamagedFile::layout;
const _: fn(&lustre::DamagedFile, &Blocks, bool) -> Vec<ByteRange> =
    lustre::DamagedFile::unreadable;
const _: fn(&lustre::DamagedFile, &Blocks, &[ByteRange]) -> std::io::Result<Vec<ByteRange>> =
    lustre::DamagedFile::find_damage;
fn lustre_damaged_file_read(
    a: &lustre::DamagedFile,
    b: ByteRange,
    c: impl FnMut(u64, &[u8]) -> std::io::Result<()>,
) -> std::io::Result<Vec<ByteRange>> {
    lustre::DamagedFile::read(a, b, c)
}
const _: fn(&lustre::DamagedFile, &Path) -> bool = lustre::DamagedFile::is_still_at;
const _: fn(&lustre::DamagedFile) -> Vec<(OsString, Vec<u8>)> = lustre::DamagedFile::attributes;

implements!(lustre::Guard: Clone + Debug + Default + Send + Sync);
const _: fn(&File) -> std::io::Result<lustre::Guard> = lustre::Guard::of;
const _: fn(&lustre::Guard, Duration) -> std::io::Result<lustre::Osts> = lustre::Guard::lost;
const _: fn(&lustre::Guard) -> std::io::Result<()> = lustre::Guard::check_all;
const _: fn(&lustre::Guard, ByteRange) -> std::io::Result<()> = lustre::Guard::check;

implements!(lustre::Component: Clone + Debug + Eq + PartialEq + Send + Sync);
fn lustre_component_fields(
    lustre::Component { mirror, is_stale, start, end, stripe_size, pool, store, .. }: &lustre::Component,
) {
    let _: &u16 = mirror;
    let _: &bool = is_stale;
    let _: &u64 = start;
    let _: &u64 = end;
    let _: &u64 = stripe_size;
    let _: &Option<String> = pool;
    let _: &lustre::Store = store;
}
const _: fn(&lustre::Component) -> &[lustre::OstIndex] = lustre::Component::osts;
const _: fn(&lustre::Component, u64) -> Option<usize> = lustre::Component::stripe_at;

implements!(lustre::Layout: Clone + Debug + Eq + PartialEq + Send + Sync);
fn lustre_layout_fields(lustre::Layout { components, .. }: &lustre::Layout) {
    let _: &Vec<lustre::Component> = components;
}
const _: fn(&[u8]) -> Result<lustre::Layout, &'static str> = lustre::Layout::decode;
const _: fn(&lustre::Layout) -> lustre::Osts = lustre::Layout::osts;
const _: fn(&lustre::Layout, &lustre::Osts, u64) -> Vec<ByteRange> = lustre::Layout::lost_ranges;
const _: fn(Vec<lustre::OstIndex>, u64) -> lustre::Layout = lustre::Layout::striped;
const _: fn(&lustre::Layout, &lustre::Osts, u64, usize) -> lustre::Layout =
    lustre::Layout::placed_on;

implements!(lustre::OstIndex: Clone + Copy + Debug + DeserializeOwned + Display + Eq + Hash + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
fn lustre_ost_index_fields(lustre::OstIndex(f0): &lustre::OstIndex) {
    let _: &u32 = f0;
}
fn lustre_ost_index_list<'a>(a: impl IntoIterator<Item = &'a lustre::OstIndex>) -> String {
    lustre::OstIndex::list(a)
}

fn lustre_osts(a: lustre::Osts) -> BTreeSet<lustre::OstIndex> {
    a
}

implements!(lustre::Store: Clone + Debug + Eq + PartialEq + Send + Sync);
fn lustre_store_variants(value: &lustre::Store) {
    match value {
        lustre::Store::Osts(f0) => {
            let _: &Vec<lustre::OstIndex> = f0;
        }
        lustre::Store::Unwritten { stripe_count } => {
            let _: &u16 = stripe_count;
        }
        lustre::Store::Mdt => {}
        lustre::Store::Extension => {}
        lustre::Store::Released { stripe_count } => {
            let _: &u16 = stripe_count;
        }
        _ => {}
    }
}

implements!(lustre::Mount: Debug + Send + Sync);
const _: fn(&Path) -> std::io::Result<Option<Arc<lustre::Mount>>> = lustre::Mount::of;
const _: fn() -> Vec<Arc<lustre::Mount>> = lustre::Mount::all;
const _: fn(&lustre::Mount) -> &str = lustre::Mount::name;
const _: fn(&lustre::Mount) -> String = lustre::Mount::id;
const _: fn(&Path) -> std::io::Result<Option<Result<lustre::Layout, &'static str>>> =
    lustre::Mount::layout;
const _: fn(&Arc<lustre::Mount>, Duration) -> std::io::Result<lustre::Health> =
    lustre::Mount::probe;
fn lustre_mount_assume_lost(a: &lustre::Mount, b: impl IntoIterator<Item = lustre::OstIndex>) {
    lustre::Mount::assume_lost(a, b)
}

implements!(lustre::Health: Clone + Debug + Default + Eq + PartialEq + Send + Sync);
fn lustre_health_fields(lustre::Health { healthy, lost, .. }: &lustre::Health) {
    let _: &lustre::Osts = healthy;
    let _: &BTreeMap<lustre::OstIndex, String> = lost;
}

const _: fn(Duration) = lustre::set_probe_deadline;

#[derive(serde::Serialize, serde::Deserialize)]
struct Own;
impl stored::Format for Own {
    const VERSION: u32 = 1;
}

implements!(stored::Durability: Clone + Copy + Debug + Eq + PartialEq + Send + Sync);
fn stored_durability_variants(value: &stored::Durability) {
    match value {
        stored::Durability::Synced => {}
        stored::Durability::Cached => {}
    }
}

fn stored_encode<T: stored::Format>(a: &T) -> std::io::Result<Vec<u8>> {
    stored::encode(a)
}

fn stored_decode<T: stored::Format>(a: &[u8]) -> std::io::Result<T> {
    stored::decode(a)
}

fn stored_read<T: stored::Format>(a: &Path) -> std::io::Result<Option<T>> {
    stored::read(a)
}

fn stored_write<T: stored::Format>(a: &Path, b: &T, c: stored::Durability) -> std::io::Result<()> {
    stored::write(a, b, c)
}

fn stored_publish<T: stored::Format>(a: &Path, b: u32, c: &T) -> std::io::Result<()> {
    stored::publish(a, b, c)
}

fn stored_replace(
    a: &Path,
    b: stored::Durability,
    c: impl FnOnce(&mut dyn std::io::Write) -> std::io::Result<()>,
) -> std::io::Result<()> {
    stored::replace(a, b, c)
}

const _: fn(&Path) -> std::io::Result<File> = stored::open_to_extend;

const _: fn(&Path) -> std::io::Result<()> = stored::create_private_folder;

const _: fn(&Path) -> std::io::Result<()> = stored::sync_folder;

const _: fn(&Path, std::io::Error) -> std::io::Error = stored::at;

fn block_digest(a: BlockDigest) -> [u8; 32] {
    a
}

implements!(BlockHasher: Debug + Send + Sync);
const _: fn(u64) -> BlockHasher = BlockHasher::new;
const _: fn(&BlockHasher) -> u64 = BlockHasher::block_size;
const _: fn(&BlockHasher) -> u64 = BlockHasher::block_count;
const _: fn(&BlockHasher, u64, &[u8]) -> Vec<BlockDigest> = BlockHasher::update;
const _: fn(&BlockHasher, &File, &[BlockDigest]) = BlockHasher::adopt;
const _: fn(&BlockHasher) -> Vec<ByteRange> = BlockHasher::missing;
const _: fn(&BlockHasher) -> Option<Blocks> = BlockHasher::finish;

implements!(Blocks: Clone + Debug + Eq + PartialEq + Send + Sync);
const _: fn(u64, Digest) -> Blocks = Blocks::undivided;
const _: fn(&File, u64) -> std::io::Result<Blocks> = Blocks::of_file;
const _: fn(&Blocks) -> Digest = Blocks::digest;
const _: fn(&Blocks) -> u64 = Blocks::size;
const _: fn(&Blocks) -> u64 = Blocks::block_size;
fn blocks_covering(a: &Blocks, b: ByteRange) -> impl Iterator<Item = ByteRange> + use<> {
    Blocks::covering(a, b)
}
const _: fn(&Blocks, &File, ByteRange, &lustre::Guard) -> std::io::Result<Vec<ByteRange>> =
    Blocks::find_damage;
const _: fn(&Blocks) -> Vec<ByteRange> = Blocks::zeros;

implements!(Digest: Clone + Copy + Debug + DeserializeOwned + Display + Eq + From<blake3::Hash> + Hash + PartialEq + Send + Serialize + Sync + TryFrom<String>);
const _: fn(Digest) -> String = Digest::to_hex;

fn call_read_range(
    a: &File,
    b: ByteRange,
    c: &mut Vec<u8>,
    d: impl FnMut(u64, &[u8]),
) -> std::io::Result<()> {
    read_range(a, b, c, d)
}

implements!(Claim: Debug + Send + Sync);
const _: fn(&Path) -> std::io::Result<Option<Claim>> = Claim::try_take;
const _: fn(&Path, Duration) -> std::io::Result<Option<Claim>> = Claim::try_take_if_silent;
const _: fn(&Path) -> bool = Claim::is_marked;
const _: fn(&Claim) -> std::io::Result<()> = Claim::confirm;
const _: fn(&Claim) = Claim::release;

const _: fn(&OsStr) -> bool = is_work_file;

const _: fn(&Path, &str) -> PathBuf = work_file;

const _: fn(&File) -> std::io::Result<Mtime> = freshen;

const _: fn(&Path) -> std::io::Result<(File, Status)> = open_own;

const _: fn(&Path) -> std::io::Result<(File, Status)> = open_regular;

const _: fn(&Path) -> std::io::Result<Vec<u8>> = read_file;

fn call_read_kernel_file(a: impl AsRef<Path>) -> std::io::Result<Vec<u8>> {
    read_kernel_file(a)
}

const _: fn(&Path) -> std::io::Result<PathBuf> = real_path;

const _: fn(&File, ByteRange) = start_write_back;

const _: fn(&Path) = touch;

implements!(Arrival: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync + stored::Format);
fn arrival_fields(Arrival { size, mtime, validator, digest, is_sparse }: &Arrival) {
    let _: &u64 = size;
    let _: &Mtime = mtime;
    let _: &Option<String> = validator;
    let _: &Digest = digest;
    let _: &bool = is_sparse;
}
const _: fn(&Arrival, &Status) -> bool = Arrival::describes;

implements!(HintStore: Clone + Debug + Send + Sync);
const _: fn(&Path) -> HintStore = HintStore::new;
const _: fn(&HintStore) -> HintStore = HintStore::without_attributes;
const _: fn(&HintStore) -> &Path = HintStore::state_folder;
const _: fn(&HintStore, &Path) -> std::io::Result<Option<Hints>> = HintStore::read;
const _: fn(&HintStore, &Path) -> std::io::Result<Option<Hints>> = HintStore::read_for_missing;
const _: fn(&HintStore, &File, &Path, &Hints) -> std::io::Result<()> = HintStore::write;
const _: fn(&HintStore, &Path, Vec<String>) -> std::io::Result<()> = HintStore::set_sources;
const _: fn(&HintStore, &Path, Vec<String>) -> std::io::Result<Hints> = HintStore::protect;
const _: fn(&HintStore, &Path) -> std::io::Result<()> = HintStore::remove;
const _: fn(&HintStore, &Path) = HintStore::forget;
const _: fn(&HintStore, &Blocks) -> std::io::Result<()> = HintStore::write_blocks;
const _: fn(&HintStore, &Arrival) -> Blocks = HintStore::read_blocks;

implements!(Hints: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn hints_fields(Hints { sources, arrival }: &Hints) {
    let _: &Vec<String> = sources;
    let _: &Option<Arrival> = arrival;
}

const _: fn(&Path, u32) -> std::io::Result<PathBuf> = user_folder;

const _: fn(u32) -> String = user_name;

implements!(ProcessId: Clone + Debug + DeserializeOwned + Display + Eq + PartialEq + Send + Serialize + Sync);
const _: fn() -> &'static ProcessId = ProcessId::current;
const _: fn(u32) -> ProcessId = ProcessId::of;
const _: fn(&ProcessId) = ProcessId::terminate;
const _: fn(&ProcessId) -> Option<bool> = ProcessId::is_running;

const _: fn() -> u32 = umask;

implements!(ByteRange: Clone + Copy + Debug + DeserializeOwned + Eq + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
fn byte_range_fields(ByteRange { offset, length }: &ByteRange) {
    let _: &u64 = offset;
    let _: &u64 = length;
}
const _: fn(u64, u64) -> ByteRange = ByteRange::between;
const _: fn(ByteRange) -> u64 = ByteRange::end;
fn byte_range_merge(a: impl IntoIterator<Item = ByteRange>) -> Vec<ByteRange> {
    ByteRange::merge(a)
}
const _: fn(&[ByteRange], u64) -> Vec<ByteRange> = ByteRange::complement;
const _: fn(&[ByteRange], &[ByteRange]) -> Vec<ByteRange> = ByteRange::without;
const _: fn(&[ByteRange]) -> u64 = ByteRange::total;

const _: fn(&str) -> String = redact;

implements!(Kind: Clone + Copy + Debug + Eq + PartialEq + Send + Sync);
fn kind_variants(value: &Kind) {
    match value {
        Kind::File => {}
        Kind::Folder => {}
        Kind::Link => {}
        Kind::Special => {}
    }
}
const _: fn(&Path) -> Option<Kind> = Kind::of;

implements!(Mtime: Clone + Copy + Debug + DeserializeOwned + Eq + Ord + PartialEq + PartialOrd + Send + Serialize + Sync);
fn mtime_fields(Mtime(f0, f1): &Mtime) {
    let _: &i64 = f0;
    let _: &u32 = f1;
}
const _: fn(Mtime, Mtime) -> bool = Mtime::matches;

implements!(Status: Clone + Copy + Debug + Eq + PartialEq + Send + Sync);
fn status_fields(
    Status {
        kind,
        size,
        stored,
        atime,
        mtime,
        ctime,
        mode,
        uid,
        gid,
        device,
        inode,
        links,
        is_damaged,
        ..
    }: &Status,
) {
    let _: &Kind = kind;
    let _: &u64 = size;
    let _: &u64 = stored;
    let _: &Mtime = atime;
    let _: &Mtime = mtime;
    let _: &Mtime = ctime;
    let _: &u32 = mode;
    let _: &u32 = uid;
    let _: &u32 = gid;
    let _: &u64 = device;
    let _: &u64 = inode;
    let _: &u64 = links;
    let _: &bool = is_damaged;
}
const _: fn(&Path) -> std::io::Result<Status> = Status::of;
const _: fn(&Path) -> std::io::Result<Status> = Status::of_target;
const _: fn(&File) -> std::io::Result<Status> = Status::of_open;
const _: fn(&Status, &Status) -> bool = Status::is_unchanged_since;

implements!(OsText: Clone + Debug + DeserializeOwned + Eq + PartialEq + Send + Serialize + Sync);
fn os_text_fields(OsText(f0): &OsText) {
    let _: &OsString = f0;
}

const _: fn(u64, &str) -> String = counted;

fn os_text_serialize<S: Serializer>(a: &impl AsRef<OsStr>, b: S) -> Result<S::Ok, S::Error> {
    os_text::serialize(a, b)
}

fn os_text_deserialize<'de, D, T>(a: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: From<OsString>,
{
    os_text::deserialize(a)
}

fn call_printable(a: impl AsRef<OsStr>) -> String {
    printable(a)
}
