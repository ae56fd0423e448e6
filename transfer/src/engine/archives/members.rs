//! Reads an archive again, to bring back files that were unpacked from it or to show what it holds.

use std::collections::{HashMap, HashSet};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use restage_lfs_ext::lustre::Striping;
use restage_lfs_ext::{Digest, StagedMetadata};

use super::draft::{Drafts, Outline, hash};
use super::input::{Consumer, Pass};
use super::work_folder::WorkFolder;
use crate::archive::read::Stop;
use crate::archive::{Member, MemberKind};
use crate::engine::safety::safeguard::Content;
use crate::error::Result;
use crate::progress::meter::FileMeter;
use crate::{Engine, Location};

/// What each of an archive's files and links holds.
#[derive(Default)]
pub(crate) struct Index(pub HashMap<PathBuf, Content>);

impl Consumer for Index {
    fn take(&mut self, member: Member, content: &mut dyn Read, _limit: u64) -> Result<(), Stop> {
        let content = match member.kind {
            MemberKind::File { size, .. } => {
                Content::File(size, hash(content, size, |_, _| Ok(()))?.digest())
            }
            MemberKind::Link(target) => Content::Link(target),
            MemberKind::HardLink(target) => {
                self.0.get(&target).cloned().unwrap_or(Content::Unknown)
            }
            MemberKind::Folder | MemberKind::Special => return Ok(()),
        };
        self.0.insert(member.path, content);
        Ok(())
    }
}

/// Copies of members that were read for a repair. They are removed when this is dropped.
pub struct Recovered {
    _work: WorkFolder,
    copies: HashMap<Digest, PathBuf>,
    /// So many bytes of the archive were read for them.
    pub bytes: u64,
}

impl Recovered {
    /// Gives the copy with this content, if the archive still has it.
    pub fn copy_of(&self, digest: Digest) -> Option<Location> {
        self.copies.get(&digest).map(|path| Location::local(path))
    }
}

/// Writes the members that are wanted to drafts, and stops when it has them all.
struct Finder {
    /// These are their paths and sizes.
    wanted: Arc<HashSet<(PathBuf, u64)>>,
    missing: HashSet<Digest>,
    folder: PathBuf,
    drafts: Drafts,
    copies: HashMap<Digest, PathBuf>,
}

impl Consumer for Finder {
    fn take(&mut self, member: Member, content: &mut dyn Read, _limit: u64) -> Result<(), Stop> {
        if let MemberKind::File { size, is_sparse } = member.kind
            && self.wanted.contains(&(member.path, size))
        {
            let draft = self.drafts.write(
                &self.folder,
                Outline { size, mode: Some(0o600), is_sparse },
                content,
            )?;
            if self.missing.remove(&draft.blocks.digest()) {
                self.copies.insert(draft.blocks.digest(), draft.path);
            }
        }
        if self.missing.is_empty() { Err(Stop::Satisfied) } else { Ok(()) }
    }
}

impl Engine {
    /// Reads all of an archive. The folder `spool` may have to hold a copy of it meanwhile.
    pub(crate) async fn index(
        &self,
        sources: &[Location],
        limit: Option<u64>,
        spool: &Path,
    ) -> Result<Index> {
        let meter = Arc::new(FileMeter::new(Arc::default(), 0));
        let pass = Pass { sources, checksums: &[], limit, spool, meter, observer: &|_| {} };
        Ok(self.pass(pass, Index::default).await?.consumer)
    }

    /// Reads the archive that `sources` have once, and keeps copies of the `wanted` members in `folder`.
    /// Each is given by its path and by what arrived of it.
    #[doc(hidden)]
    pub async fn recover(
        &self,
        sources: &[Location],
        wanted: &[(PathBuf, StagedMetadata)],
        folder: &Path,
    ) -> Result<Recovered> {
        let work = WorkFolder::take(folder, &sources[0], &|_| {}).await?;
        let meter = Arc::new(FileMeter::new(self.meter.clone(), 0));
        let paths = Arc::new(
            wanted
                .iter()
                .map(|(path, arrival)| (path.clone(), arrival.size))
                .collect::<HashSet<_>>(),
        );
        let (mut copies, mut failure) = (HashMap::new(), None);
        // A mirror may still have the version that the first source has lost.
        for (index, source) in sources.iter().enumerate() {
            let digests = wanted.iter().map(|(_, arrival)| arrival.digest);
            let missing: HashSet<_> =
                digests.filter(|digest| !copies.contains_key(digest)).collect();
            if missing.is_empty() {
                break;
            }
            let finder = || Finder {
                wanted: paths.clone(),
                missing: missing.clone(),
                folder: folder.into(),
                drafts: Drafts::new(&work.path().join(format!("{index}-")), Striping::default()),
                copies: HashMap::new(),
            };
            let pass = Pass {
                sources: std::slice::from_ref(source),
                checksums: &[],
                // Only what has been on this disk before is written.
                limit: Some(u64::MAX),
                spool: work.path(),
                meter: meter.clone(),
                observer: &|_| {},
            };
            match self.pass(pass, finder).await {
                Ok(passed) => copies.extend(passed.consumer.copies),
                Err(error) => failure = crate::Error::of_all(failure.into_iter().chain([error])),
            }
        }
        match failure {
            Some(error) if copies.is_empty() => Err(error),
            _ => Ok(Recovered { _work: work, copies, bytes: meter.moved() }),
        }
    }
}
