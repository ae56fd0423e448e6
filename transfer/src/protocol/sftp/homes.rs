//! Finds out where `~user` is. A location keeps it as `/~user`.

use std::collections::HashMap;
use std::sync::Mutex;

use bstr::ByteSlice;
use restage_base::lock;

use super::Sftp;
use super::packet::Field::Text;
use super::packet::Kind;
use crate::Location;
use crate::error::Class;
use crate::protocol::session::Refusal;

/// The folder for which each `/~user` stands.
#[derive(Default)]
pub(super) struct Homes(Mutex<HashMap<Vec<u8>, Vec<u8>>>);

/// Gives the `/~user` with which `path` starts.
fn start_of(path: &[u8]) -> Option<&[u8]> {
    let name = path.strip_prefix(b"/~")?.split_str("/").next()?;
    Some(&path[..2 + name.len()])
}

impl Sftp {
    /// Gives the server's name for `at`.
    pub(super) fn path(&self, at: &Location) -> Vec<u8> {
        let path = at.server_path();
        let expand =
            |start: &[u8]| Some([lock(&self.homes.0).get(start)?, &path[start.len()..]].concat());
        start_of(&path).and_then(expand).unwrap_or(path)
    }

    /// Gives the start of `at`, if that names a home which is not known yet.
    pub(super) fn unknown_home(&self, at: &Location) -> Option<Vec<u8>> {
        let path = at.server_path();
        start_of(&path).filter(|start| !lock(&self.homes.0).contains_key(*start)).map(Vec::from)
    }

    pub(super) async fn find_home(&self, start: Vec<u8>) -> Result<(), Refusal> {
        const EXPAND: &str = "expand-path@openssh.com";
        let expanded = match self.has(EXPAND) {
            true => self.names(Kind::Extended, &[Text(EXPAND.as_bytes()), Text(&start[1..])]),
            false => self.names(Kind::Realpath, &[Text(&start[1..])]),
        };
        let home = match (self.entry(Kind::Lstat, &start).await, expanded.await) {
            // A folder may really have this name.
            (Ok(_), _) => Some(start.clone()),
            (_, Err(refusal)) if refusal.0 == Class::Interrupted => return Err(refusal),
            (_, names) => {
                let name = names.ok().and_then(|mut names| names.pop());
                name.map(|(name, _)| name.into_encoded_bytes())
                    .filter(|home| !home.ends_with(&start))
            }
        };
        let reason =
            format!("the server does not know {}; write the whole path", start[1..].as_bstr());
        lock(&self.homes.0).insert(start, home.ok_or(Refusal(Class::Unusable, reason))?);
        Ok(())
    }
}
