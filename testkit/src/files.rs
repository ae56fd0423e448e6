//! Makes, damages and compares files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::Sandbox;

/// Bytes that no compressor can shrink, the same for the same seed.
pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Zeroes a range as a failing disk would: the file's time stays.
pub fn corrupt(path: &Path, offset: u64, length: usize) {
    let file = File::options().write(true).open(path).unwrap();
    let modified = file.metadata().unwrap().modified().unwrap();
    file.write_all_at(&vec![0; length], offset).unwrap();
    file.set_modified(modified).unwrap();
}

/// Makes a file look `days` old.
pub fn age(path: &Path, days: u64) {
    File::open(path)
        .unwrap()
        .set_modified(SystemTime::now() - Duration::from_secs(days * 86_400))
        .unwrap();
}

/// All that lies below `top`, each with a description that is equal for a faithful copy.
pub fn tree(top: &Path) -> BTreeMap<PathBuf, String> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(top).unwrap_or_else(|error| panic!("{}: {error}", top.display())) {
        let entry = entry.unwrap();
        let (path, name, facts) =
            (entry.path(), PathBuf::from(entry.file_name()), entry.metadata().unwrap());
        let description = if facts.is_symlink() {
            format!("link to {:?}", fs::read_link(&path).unwrap())
        } else if facts.is_dir() {
            found.extend(
                tree(&path).into_iter().map(|(below, description)| (name.join(below), description)),
            );
            "folder".into()
        } else {
            let kind = if facts.permissions().mode() & 0o100 == 0 { "file" } else { "program" };
            format!("{kind} {}", &blake3::hash(&fs::read(&path).unwrap()).to_hex()[..16])
        };
        found.insert(name, description);
    }
    found
}

/// A certificate for `address` and its key, signed by the authority in the sandbox's `ca.pem`.
pub fn certificate(sandbox: &Sandbox, address: &str) -> (PathBuf, PathBuf) {
    let new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";
    let names = format!("-addext subjectAltName=IP:{address} -addext basicConstraints=CA:FALSE");
    sandbox.sh(&format!("{new} -subj /CN=authority -keyout ca.key -out ca.pem")).succeeds();
    sandbox.sh(&format!("{new} -subj /CN=server {names} -CA ca.pem -CAkey ca.key -keyout server.key -out server.pem")).succeeds();
    (sandbox.path("server.pem"), sandbox.path("server.key"))
}
