//! Asks whether a file's OSTs answer, before a call that would wait for them.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use restage_base::ByteRange;
use xattr::FileExt;

use super::create::HEALTH_AGE;
use super::mount::{FileSystem, Mount};
use crate::layout::{Layout, OstIndex, Osts};

/// How long an OST's answer vouches for a `stat`.
pub(crate) const STAT_AGE: Duration = Duration::from_secs(1);
/// An answer vouches for a write for this long. A client caches more than can be written in that time.
const WRITE_AGE: Duration = Duration::from_millis(20);

/// Stands between an open file and OSTs that may be lost at any time. Off Lustre it allows all.
#[derive(Clone, Debug, Default)]
pub struct Guard(Option<(Arc<Mount>, Option<Layout>)>);

impl Guard {
    /// Guards the objects that `file` has now.
    pub fn of(file: &File) -> io::Result<Self> {
        match crate::fs::stat::file_system_of_open(file)? {
            FileSystem::Lustre(mount) => {
                Ok(Self::new(mount, file.get_xattr(crate::layout::LAYOUT)?))
            }
            _ => Ok(Self(None)),
        }
    }

    pub(crate) fn new(mount: Arc<Mount>, layout: Option<Vec<u8>>) -> Self {
        Self(layout.map(|bytes| (mount, Layout::decode(&bytes).ok())))
    }

    /// Gives the file's OSTs that are lost, or all that are if its layout is unknown.
    pub fn lost(&self, age: Duration) -> io::Result<Osts> {
        Ok(match &self.0 {
            None => Osts::new(),
            Some((mount, Some(layout))) => mount.lost_among(&layout.osts(), age),
            Some((mount, None)) => mount.probe(age)?.lost.into_keys().collect(),
        })
    }

    pub(crate) fn layout(&self) -> Option<&Layout> {
        self.0.as_ref()?.1.as_ref()
    }

    /// Gives its mount, if it is on Lustre.
    pub(crate) fn mount(&self) -> Option<&Arc<Mount>> {
        self.0.as_ref().map(|(mount, _)| mount)
    }

    pub(crate) fn allows_stat(&self) -> io::Result<bool> {
        Ok(self.lost(STAT_AGE)?.is_empty())
    }

    /// Fails unless all of the file's OSTs answer now.
    pub fn check_all(&self) -> io::Result<()> {
        refuse(&self.lost(Duration::ZERO)?)
    }

    /// Fails unless the OSTs that hold `range` answer now.
    pub fn check(&self, range: ByteRange) -> io::Result<()> {
        self.check_within(range, Duration::ZERO)
    }

    fn check_within(&self, range: ByteRange, age: Duration) -> io::Result<()> {
        let Some((mount, Some(layout))) = &self.0 else { return self.check_all() };
        let mut osts = Osts::new();
        for component in layout.current().filter(|component| !component.osts().is_empty()) {
            let (start, end) = (range.offset.max(component.start), range.end().min(component.end));
            let chunks = (start / component.stripe_size..end.div_ceil(component.stripe_size))
                .filter(|_| start < end);
            let stripes = chunks
                .take(component.osts().len())
                .map(|chunk| chunk as usize % component.osts().len());
            osts.extend(stripes.map(|stripe| component.osts()[stripe]));
        }
        refuse(&mount.lost_among(&osts, age))
    }
}

/// Guards the writes to a new file, whose layout grows as it is written. Off Lustre it allows all.
#[derive(Debug, Default)]
pub struct WriteGuard(Option<(Arc<Mount>, Osts)>);

impl WriteGuard {
    /// Guards `file`. If it `is_new`, it was made to avoid the OSTs that are lost now.
    pub fn of(file: &File, is_new: bool) -> io::Result<Self> {
        let FileSystem::Lustre(mount) = crate::fs::stat::file_system_of_open(file)? else {
            return Ok(Self(None));
        };
        let avoided = if is_new { mount.probe(HEALTH_AGE)?.lost } else { Default::default() };
        Ok(Self(Some((mount, avoided.into_keys().collect()))))
    }

    /// Fails unless the OSTs answer to which a write of `range` may go.
    pub fn check(&self, file: &File, range: ByteRange) -> io::Result<()> {
        let Some((mount, avoided)) = &self.0 else { return Ok(()) };
        let guard = Guard::new(mount.clone(), file.get_xattr(crate::layout::LAYOUT)?);
        if guard.layout().is_some_and(|layout| layout.grows_in(range)) {
            let lost: Osts = mount.probe(STAT_AGE)?.lost.into_keys().collect();
            refuse(&(&lost - avoided))?;
        }
        guard.check_within(range, WRITE_AGE)
    }

    /// Fails unless all of the file's OSTs answer.
    pub fn check_all(&self, file: &File) -> io::Result<()> {
        let Some((mount, _)) = &self.0 else { return Ok(()) };
        refuse(&Guard::new(mount.clone(), file.get_xattr(crate::layout::LAYOUT)?).lost(WRITE_AGE)?)
    }

    /// Gives the largest of the file's stripe sizes, if it is on Lustre.
    pub fn stripe_size(&self, file: &File) -> Option<u64> {
        self.0.as_ref()?;
        let layout = Layout::decode(&file.get_xattr(crate::layout::LAYOUT).ok()??).ok()?;
        layout.components.iter().map(|component| component.stripe_size).max()
    }

    /// Gives the name of the file's Lustre, if it is on one, and the OSTs that it has there now.
    pub fn osts(&self, file: &File) -> io::Result<Option<(String, Osts)>> {
        let Some((mount, _)) = &self.0 else { return Ok(None) };
        let layout = file.get_xattr(crate::layout::LAYOUT)?.unwrap_or_default();
        Ok(Some((mount.name().into(), Layout::decode(&layout).map_err(io::Error::other)?.osts())))
    }

    /// Whether the file is on Lustre, so that there is anything to guard.
    pub fn is_needed(&self) -> bool {
        self.0.is_some()
    }
}

pub(crate) fn refuse(lost: &Osts) -> io::Result<()> {
    if lost.is_empty() { Ok(()) } else { Err(outage(lost)) }
}

pub(crate) fn outage(lost: &Osts) -> io::Error {
    io::Error::new(
        io::ErrorKind::HostUnreachable,
        format!("it has stripes on the lost {}", OstIndex::list(lost)),
    )
}
