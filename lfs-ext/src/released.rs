//! The paths under which earlier releases exported what has since moved or been renamed.

pub use restage_base::{ByteRange, OsText, counted, os_text, printable, redact};

pub use crate::{
    FileKind as Kind, FileStat as Status, LockFile as Claim, StagedMetadata as Arrival,
    is_temp_file as is_work_file, set_mtime_now as freshen, temp_sibling as work_file,
};
