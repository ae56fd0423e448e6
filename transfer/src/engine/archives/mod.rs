//! Carries out `unpack=yes` and `pack=yes`, and answers for a file whose source is an archive's member.
//!
//! An archive is unpacked into numbered drafts in a hidden folder. No name of the archive's is used
//! before all of it has been read and verified, so a bad archive changes nothing.

mod draft;
mod input;
pub(crate) mod members;
mod pack;
mod unpack;
mod work_folder;
