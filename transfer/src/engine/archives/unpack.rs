//! Unpacks an archive into a folder on this host.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures::StreamExt;
use restage_base::{blocking, lock, printable};
use restage_lfs_ext::internal::real_prefix;
use restage_lfs_ext::{FileStat, Hints, Mtime, StagedMetadata, open_regular};

use super::draft::{Draft, Drafts, Outline};
use super::input::{Consumer, Pass};
use super::work_folder::WorkFolder;
use crate::Location;
use crate::archive::read::{Stop, check_expansion};
use crate::archive::{Member, MemberKind};
use crate::engine::batch::syncer::{FEWEST_FILES, Syncer};
use crate::engine::copy::Copy;
use crate::engine::download::{keep, lock_for_writing, uris_from};
use crate::engine::file_copy::{FileCopy, Outcome, Purpose};
use crate::engine::finish::Finish;
use crate::engine::folders::Folder;
use crate::engine::safety::evidence::local_view;
use crate::engine::safety::safeguard::Protection;
use crate::engine::walk::{Found, Item};
use crate::error::{Class, Error, Result};
use crate::progress::event::{Event, Storage};
use crate::progress::meter::FileMeter;
use crate::protocol::{Entry, EntryKind};
use crate::syntax::filter::Filter;

/// So many new files share one sync, where the file system allows that.
const IN_A_BATCH: usize = 4096;
const FILES_AT_ONCE: usize = 16;

enum Unpacked {
    File(Arc<File>),
    Folder(Entry),
    Link(OsString),
    Special,
}

struct File {
    draft: Draft,
    /// Its content is stored under this path, which for a hard link is not its own.
    member: PathBuf,
    mtime: Option<Mtime>,
}

/// Writes the members that are wanted to drafts. As with tar, the last of one name counts.
struct Unpacker {
    destination: PathBuf,
    filter: Arc<Filter>,
    drafts: Drafts,
    members: BTreeMap<PathBuf, Unpacked>,
    written: u64,
}

impl Consumer for Unpacker {
    fn take(&mut self, member: Member, content: &mut dyn Read, limit: u64) -> Result<(), Stop> {
        let Member { path, kind, mode, mtime } = member;
        if !self.filter.admits(&path, kind == MemberKind::Folder) {
            return Ok(());
        }
        let mut write = |member: PathBuf, outline: Outline, content: &mut dyn Read| {
            self.written = self.written.saturating_add(outline.size);
            check_expansion(self.written, limit)?;
            let draft = self.drafts.write(&self.destination.join(&path), outline, content)?;
            Ok::<_, Stop>(Unpacked::File(Arc::new(File { draft, member, mtime })))
        };
        let unpacked = match kind {
            MemberKind::File { size, is_sparse } => {
                write(path.clone(), Outline { size, mode, is_sparse }, content)?
            }
            // All names of a file share its hints, so each name gets a file of its own.
            MemberKind::HardLink(target) => {
                match self.members.get(&target) {
                    Some(Unpacked::File(file)) => {
                        let (mut content, status) = open_regular(&file.draft.path)?;
                        let outline =
                            Outline { size: status.size, mode, is_sparse: file.draft.is_sparse };
                        write(file.member.clone(), outline, &mut content)?
                    }
                    Some(Unpacked::Link(target)) => Unpacked::Link(target.clone()),
                    _ => {
                        let (path, target) = (printable(path), printable(target));
                        return Err(io::Error::other(format!("{path} is a hard link to {target}, which is not among the files unpacked")).into());
                    }
                }
            }
            MemberKind::Folder => {
                let mut entry = Entry { mode, ..Entry::bare(EntryKind::Folder) };
                entry.version.mtime = mtime;
                Unpacked::Folder(entry)
            }
            MemberKind::Link(target) => Unpacked::Link(target),
            MemberKind::Special => Unpacked::Special,
        };
        self.members.insert(path, unpacked);
        Ok(())
    }
}

/// An archive that has been read and verified.
struct Archive<'a> {
    /// The one that has served comes first.
    sources: Vec<Location>,
    validator: Option<String>,
    work: &'a WorkFolder,
}

/// A draft on its way to its name.
struct Landing {
    path: PathBuf,
    file: Arc<File>,
}

impl Copy<'_> {
    /// Unpacks the file, or each that a glob has matched.
    pub(crate) async fn unpack_all(&self, found: Found) -> Result<()> {
        let filter = Arc::new(self.transfer.filter()?);
        let top = Folder::new(
            self.transfer.destination.clone(),
            None,
            Some(Entry::bare(EntryKind::Folder)),
        );
        for archive in found.archives(self.transfer)? {
            self.make(&top).await?;
            let work = WorkFolder::take(&top.path(), &archive.sources[0], self.observer).await?;
            let unpacked = self.unpack(archive, &top, &filter, &work).await;
            work.remove().await;
            match unpacked {
                Err(error) if error.class() == Class::Missing => {
                    self.engine.skip_if_optional(self.transfer, error, self.observer).await?
                }
                Err(error) => self.fail(error),
                Ok(()) => {}
            }
        }
        self.report_unmatched(&filter);
        Ok(())
    }

    async fn unpack(
        &self,
        item: Item,
        top: &Arc<Folder>,
        filter: &Arc<Filter>,
        work: &WorkFolder,
    ) -> Result<()> {
        let (syncers, folder) = (self.batches.syncers.clone(), work.path().to_owned());
        let syncer = blocking(move || syncers.of(&folder)).await;
        let meter = Arc::new(FileMeter::new(self.engine.meter.clone(), 0));
        let read = self.read(item, top, filter, work, &meter).await;
        lock(self.summary).bytes += meter.moved();
        let (archive, members) = read?;
        check_places(&members, &archive.sources[0], top.path()).await?;
        let syncer = syncer.filter(|_| members.len() >= FEWEST_FILES);
        let (mut folders, mut landings) =
            (HashMap::from([(PathBuf::new(), top.clone())]), Vec::new());
        // A folder comes before what is in it. One that cannot be made, or is a link, is reported once.
        let mut refused: Option<&Path> = None;
        for (path, unpacked) in &members {
            if refused.is_some_and(|folder| path.starts_with(folder)) {
                continue;
            }
            let entry = if let Unpacked::Folder(entry) = unpacked { Some(entry) } else { None };
            let is_new = match self.make_folders(path, entry, &mut folders).await {
                Ok(is_new) => is_new,
                Err((folder, error)) => {
                    refused = Some(folder);
                    self.fail(error);
                    continue;
                }
            };
            let item = |kind| Item {
                sources: vec![archive.sources[0].member(path)],
                path: path.clone(),
                entry: Entry::bare(kind),
            };
            match unpacked {
                Unpacked::File(file) => {
                    landings.push(Landing { path: top.path().join(path), file: file.clone() })
                }
                Unpacked::Folder(_) => {}
                Unpacked::Link(target) => {
                    let (item, to) =
                        (item(EntryKind::Link(target.clone())), top.location.join(path));
                    self.link(&item, target, &to, is_new, filter)
                        .await
                        .unwrap_or_else(|error| self.fail(error));
                }
                Unpacked::Special => self.skip_special(&item(EntryKind::Special)),
            }
        }
        self.engine.meter.change(|all| all.files_total += landings.len() as u64);
        for batch in landings.chunks(IN_A_BATCH) {
            self.land(batch, &archive, syncer.as_deref()).await?;
        }
        Ok(())
    }

    /// Writes the drafts. An archive that is to be cached is first fetched as any other file is.
    async fn read<'w>(
        &self,
        item: Item,
        top: &Folder,
        filter: &Arc<Filter>,
        work: &'w WorkFolder,
        meter: &Arc<FileMeter>,
    ) -> Result<(Archive<'w>, BTreeMap<PathBuf, Unpacked>)> {
        let unpacker = || Unpacker {
            destination: top.path(),
            filter: filter.clone(),
            drafts: Drafts::new(&work.path().join("drafts-"), self.transfer.striping),
            members: BTreeMap::new(),
            written: 0,
        };
        let mut pass = Pass {
            sources: &item.sources,
            checksums: &self.transfer.checksums,
            limit: self.transfer.unpack_limit,
            spool: work.path(),
            meter: meter.clone(),
            observer: self.observer,
        };
        let (copy, mut cached) = ([Location::local(&work.path().join("archive"))], None);
        if self.purpose == Purpose::Input && self.engine.cache.serves(self.transfer) {
            cached =
                Some(self.fetch_through_cache(&item, work.path().join("archive"), meter).await?);
            let uncounted = Arc::new(FileMeter::new(Arc::default(), 0));
            pass = Pass { sources: &copy, checksums: &[], meter: uncounted, ..pass };
        }
        let passed = self
            .engine
            .pass(pass, unpacker)
            .await
            .map_err(|error| error.renamed(&copy[0], &item.sources[0]))?;
        let (uris, validator) = match cached.flatten() {
            Some(Hints { sources, arrival }) => {
                (sources, arrival.and_then(|arrival| arrival.validator))
            }
            None => (uris_from(&item.sources, passed.source), passed.version.label()),
        };
        let sources = uris.iter().filter_map(|uri| uri.parse().ok()).collect();
        Ok((Archive { sources, validator, work }, passed.consumer.members))
    }

    async fn fetch_through_cache(
        &self,
        item: &Item,
        to: PathBuf,
        meter: &Arc<FileMeter>,
    ) -> Result<Option<Hints>> {
        let file = FileCopy {
            purpose: Purpose::Input,
            checksums: &self.transfer.checksums,
            is_cached: true,
            meter: meter.clone(),
            ..FileCopy::plain(self.engine, self.observer, item.sources.clone(), item.entry.clone())
        };
        let outcome = Box::pin(file.download(to.clone())).await?;
        self.count_if_cached(&outcome, meter.done());
        let store = self.engine.hints.clone();
        blocking(move || store.forget(&to)).await;
        match outcome {
            Outcome::Copied(hints) | Outcome::Cached(hints) | Outcome::Unchanged(hints) => {
                Ok(hints)
            }
            Outcome::Kept(error) => Err(error),
        }
    }

    /// Makes the folders above `path`, and `path` itself if it has an `entry`. Tells whether the last is
    /// new. An error comes with the folder that it is about.
    async fn make_folders<'p>(
        &self,
        path: &'p Path,
        entry: Option<&Entry>,
        known: &mut HashMap<PathBuf, Arc<Folder>>,
    ) -> Result<bool, (&'p Path, Error)> {
        let mut missing = Vec::new();
        let mut folders = path.ancestors().skip(usize::from(entry.is_none()));
        let found = folders.find_map(|folder| {
            known.get(folder).cloned().or_else(|| {
                missing.push(folder);
                None
            })
        });
        let Some(mut parent) = found else { return Ok(false) };
        for folder in missing.into_iter().rev() {
            let entry =
                entry.filter(|_| folder == path).cloned().unwrap_or(Entry::bare(EntryKind::Folder));
            parent =
                Folder::new(self.transfer.destination.join(folder), Some(&parent), Some(entry));
            self.make(&parent).await.map_err(|error| (folder, error))?;
            known.insert(folder.into(), parent.clone());
        }
        self.make(&parent).await.map_err(|error| (path, error))
    }

    /// Gives the drafts their names. Those whose names are free need no lock, and are synced together.
    async fn land(
        &self,
        batch: &[Landing],
        archive: &Archive<'_>,
        syncer: Option<&Syncer>,
    ) -> Result<()> {
        let seal =
            async |landing| (landing, self.seal_if_free(landing, archive, syncer.is_none()).await);
        let sealed: Vec<_> =
            futures::stream::iter(batch).map(seal).buffered(FILES_AT_ONCE).collect().await;
        let is_durable = match syncer {
            Some(syncer) => syncer.sync(|| false).await,
            None => true,
        };
        archive.work.confirm().map_err(|error| Error::writing(archive.work.path(), &error))?;
        let publish = async |(landing, sealed): (&Landing, Option<Sealed>)| {
            let (file, path) = (landing.file.clone(), landing.path.clone());
            let outcome = match sealed.filter(|_| is_durable) {
                Some(sealed) if blocking(move || file.draft.rename(&path, false)).await.is_ok() => {
                    Ok(self.copied(&landing.path, sealed))
                }
                _ => self.replace(landing, archive).await,
            };
            match outcome {
                Ok(outcome) => {
                    self.engine.meter.change(|all| all.files_done += 1);
                    let sources = vec![archive.sources[0].member(&landing.file.member)];
                    let item =
                        Item { sources, path: PathBuf::new(), entry: Entry::bare(EntryKind::File) };
                    self.report(
                        &item,
                        Some(&landing.path),
                        || Location::local(&landing.path),
                        outcome,
                        false,
                    );
                }
                Err(error) => self.fail(error),
            }
        };
        futures::stream::iter(sealed).for_each_concurrent(FILES_AT_ONCE, publish).await;
        Ok(())
    }

    /// Gives `None` if the file must take its name under a lock. That also names the cause of a failure.
    async fn seal_if_free(
        &self,
        Landing { path, file }: &Landing,
        archive: &Archive<'_>,
        is_synced: bool,
    ) -> Option<Sealed> {
        let protection = Protection::of(path, false, self.purpose, self.safeguard).await;
        matches!(protection, Protection::None).then_some(())?;
        let (finish, path, file) = (self.finish_for(file, archive), path.clone(), file.clone());
        blocking(move || {
            FileStat::of(&path)
                .is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
                .then_some(())?;
            file.draft.seal(&path, finish, is_synced).ok()
        })
        .await
    }

    async fn replace(
        &self,
        Landing { path, file }: &Landing,
        archive: &Archive<'_>,
    ) -> Result<Outcome> {
        let (lock_file, present) = lock_for_writing(path, self.observer).await?;
        let finish = self.finish_for(file, archive);
        if let (Some(present), Finish::Input { store: Some(store), sources, validator }) =
            (present, &finish)
        {
            let (store, path, digest) = (store.clone(), path.clone(), file.draft.blocks.digest());
            let (sources, validator) = (sources.clone(), validator.clone());
            let reuse = move || {
                let earlier = store.read(&path).ok()??;
                let arrival = earlier
                    .arrival
                    .clone()
                    .filter(|arrival| arrival.identifies(&present) && arrival.digest == digest)?;
                let now = Hints { sources, arrival: Some(StagedMetadata { validator, ..arrival }) };
                keep(&store, &path, &[], Some([earlier, now])).ok()
            };
            if let Some(hints) = blocking(reuse).await {
                return Ok(Outcome::Unchanged(hints));
            }
        }
        let protection =
            Protection::of(path, present.is_some(), self.purpose, self.safeguard).await;
        if let Some(reason) = file.draft.objection(protection, path)? {
            return Ok(Outcome::Kept(reason));
        }
        let (file, owned) = (file.clone(), path.clone());
        let publish = move || {
            let sealed = file.draft.seal(&owned, finish, true)?;
            lock_file.confirm()?;
            file.draft.rename(&owned, present.is_some()).map(|()| sealed)
        };
        Ok(self
            .copied(path, blocking(publish).await.map_err(|error| Error::writing(path, &error))?))
    }

    fn copied(&self, path: &Path, (hints, storage): Sealed) -> Outcome {
        if let Some(storage) = storage.filter(|_| hints.is_some()) {
            (self.observer)(Event::Stored(path, &storage));
        }
        Outcome::Copied(hints)
    }

    fn finish_for(&self, file: &File, archive: &Archive<'_>) -> Finish {
        match self.purpose {
            Purpose::Input => Finish::Input {
                store: Some(self.engine.hints.clone()),
                sources: archive
                    .sources
                    .iter()
                    .map(|source| source.member(&file.member).uri())
                    .collect(),
                validator: archive.validator.clone(),
            },
            Purpose::Output => Finish::Output(file.mtime),
        }
    }
}

type Sealed = (Option<Hints>, Option<Storage>);

/// Fails if a member would be written through a link, or over the archive itself.
async fn check_places(
    members: &BTreeMap<PathBuf, Unpacked>,
    archive: &Location,
    destination: PathBuf,
) -> Result<()> {
    let refusal =
        |reason| Err(Error::new(Class::Unusable, format_args!("cannot unpack {archive}"), reason));
    for ((outer, unpacked), inner) in members.iter().zip(members.keys().skip(1)) {
        if !matches!(unpacked, Unpacked::Folder(_)) && inner.starts_with(outer) {
            return refusal(format!(
                "it holds {}, but {} is no folder",
                printable(inner),
                printable(outer)
            ));
        }
    }
    let owned = archive.clone();
    let own = blocking(move || {
        Some(local_view(&owned)?.strip_prefix(real_prefix(&destination)).ok()?.to_owned())
    })
    .await;
    match own.filter(|path| members.contains_key(path)) {
        Some(path) => refusal(format!("its member {} would replace it", printable(path))),
        None => Ok(()),
    }
}
