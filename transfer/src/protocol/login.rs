//! What a tool needs to log in, kept in a URI's user part: `hsi://ann;auth=keytab;keytab=%2Fk@/file`.
//! It names methods and files, and never holds a secret.

use std::ffi::OsStr;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use crate::Location;

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'_').remove(b'.').remove(b'-');

/// A user's name, and named values.
#[derive(Debug)]
pub struct Login(String);

impl Login {
    /// Starts with `user`, which may be empty.
    pub fn new(user: &str) -> Self {
        Self(percent_encode(user.as_bytes(), ESCAPED).to_string())
    }

    pub(crate) fn of(location: &Location) -> Self {
        Self(location.host().1.rsplit_once('@').map_or("", |(login, _)| login).into())
    }

    /// Adds the value that a tool's placeholder `{login.NAME}` stands for.
    pub fn add(&mut self, name: &str, value: &OsStr) {
        self.0 += &format!(";{name}={}", percent_encode(value.as_encoded_bytes(), ESCAPED));
    }

    /// Gives a URI's authority.
    pub fn at(&self, host: &str) -> String {
        if self.0.is_empty() { host.into() } else { format!("{}@{host}", self.0) }
    }

    pub(crate) fn user(&self) -> Vec<u8> {
        percent_decode_str(self.0.split(';').next().unwrap_or_default()).collect()
    }

    /// Gives the value called `name`, or nothing.
    pub(crate) fn value(&self, name: &str) -> Vec<u8> {
        let value =
            self.0.split(';').skip(1).find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        percent_decode_str(value.unwrap_or_default()).collect()
    }
}
