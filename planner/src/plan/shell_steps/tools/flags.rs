//! Splits a tool's arguments into options and operands.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use restage_base::printable;

/// Blank-separated options, each written with its dashes.
pub(crate) struct Known {
    pub plain: &'static str,
    pub with_value: &'static str,
}

pub(crate) struct Arguments<'a> {
    pub options: Vec<(&'static str, &'a OsStr)>,
    pub operands: Vec<&'a OsStr>,
}

impl Known {
    pub(crate) fn split<'a>(&self, arguments: &'a [OsString]) -> Result<Arguments<'a>, String> {
        let mut split = Arguments { options: Vec::new(), operands: Vec::new() };
        let mut arguments = arguments.iter().map(|argument| argument.as_bytes());
        while let Some(argument) = arguments.next() {
            if argument == b"--" {
                split.operands.extend(arguments.by_ref().map(OsStr::from_bytes));
            } else if argument.len() < 2 || argument[0] != b'-' {
                split.operands.push(OsStr::from_bytes(argument));
            } else {
                self.option(argument, &mut arguments, &mut split)?;
            }
        }
        Ok(split)
    }

    fn option<'a>(
        &self,
        argument: &'a [u8],
        following: &mut impl Iterator<Item = &'a [u8]>,
        split: &mut Arguments<'a>,
    ) -> Result<(), String> {
        let find = |list: &'static str, name: &[u8]| {
            list.split_whitespace().find(|known| known.as_bytes() == name)
        };
        let is_whole = |name| find(self.plain, name).or(find(self.with_value, name)).is_some();
        let mut rest = &argument[1..];
        while !rest.is_empty() {
            let (name, attached) = match argument.split_once_str("=") {
                Some((name, value)) if name.starts_with(b"--") => (name.to_vec(), Some(value)),
                _ if argument.starts_with(b"--") || is_whole(argument) => (argument.to_vec(), None),
                _ => (vec![b'-', rest[0]], Some(&rest[1..]).filter(|value| !value.is_empty())),
            };
            if let Some(name) = find(self.with_value, &name) {
                let value =
                    attached.or_else(|| following.next()).ok_or(format!("{name} has no value"))?;
                split.options.push((name, OsStr::from_bytes(value)));
                break;
            }
            let unknown = || {
                format!("the option {} may change what arrives", printable(name.to_os_str_lossy()))
            };
            split.options.push((find(self.plain, &name).ok_or_else(unknown)?, OsStr::new("")));
            rest = if name.len() == 2 { &rest[1..] } else { &[] };
        }
        Ok(())
    }
}

impl<'a> Arguments<'a> {
    /// Gives the values of the options called any of `names`.
    pub(crate) fn values(&self, names: &[&str]) -> impl Iterator<Item = &'a OsStr> {
        self.options.iter().filter(|(name, _)| names.contains(name)).map(|(_, value)| *value)
    }

    /// Tells if any of the blank-separated `options` is given. They decide how the source is reached, and
    /// a repair would have to do without them. `mend` says where it would find the same.
    pub(crate) fn login(&self, options: &str, mend: &str) -> Option<String> {
        let given = self
            .options
            .iter()
            .find(|(name, _)| options.split_whitespace().any(|own| own == *name));
        given.map(|(name, _)| lost_login(name, mend))
    }

    pub(crate) fn last(&self, names: &[&str]) -> Option<&'a OsStr> {
        self.values(names).last()
    }
}

pub(crate) fn lost_login(option: &str, mend: &str) -> String {
    format!("a repair would have to do without {}; {mend}", printable(option))
}
