//! Packs files of this host into one archive.
//!
//! The archive is written to a hidden file first: beside its destination if that is on this host, and else
//! beside its source, from where it is sent as any other file is.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use restage_base::{ByteRange, blocking, lock};
use restage_lfs_ext::internal::{WriteGuard, check_close, real_prefix, sync_mirrors};
use restage_lfs_ext::lustre::{self, Guard, Shape, Striping};
use restage_lfs_ext::{Blocks, FileStat, open_regular};

use super::draft::Draft;
use super::work_folder::WorkFolder;
use crate::Location;
use crate::archive::write::{Add, write};
use crate::archive::{Format, Member, MemberKind};
use crate::engine::copy::Copy;
use crate::engine::download::lock_for_writing;
use crate::engine::file_copy::{FileCopy, Outcome, Purpose};
use crate::engine::finish::Finish;
use crate::engine::folders::Folder;
use crate::engine::matches::require_names;
use crate::engine::safety::evidence::local_view;
use crate::engine::safety::safeguard::Protection;
use crate::engine::walk::{Found, Item};
use crate::error::{Class, Error, Result};
use crate::progress::event::{Departed, Event};
use crate::progress::meter::FileMeter;
use crate::protocol::{Entry, EntryKind};
use crate::syntax::filter::Filter;
use crate::{Engine, Transfer};

impl Engine {
    /// Gives what `transfer` packs, sorted by the paths in the archive. As with tar, the archive itself is
    /// left out.
    pub(crate) async fn to_pack(
        &self,
        found: Found,
        transfer: &Transfer,
        filter: &Filter,
    ) -> Result<Vec<Item>> {
        let mut items = match found {
            Found::File(item) => {
                vec![Item { path: transfer.source.name().unwrap_or_default().into(), ..item }]
            }
            Found::Many { items, unmatched, .. } => {
                require_names(unmatched, transfer)?;
                self.all_below(items, filter).await?
            }
        };
        for item in &items {
            if let EntryKind::Unfit(reason) = &item.entry.kind {
                return Err(item.unfit(reason));
            }
        }
        let archive = transfer.destination.clone();
        let leave_out = move || {
            let (name, archive, count) = (archive.name(), local_view(&archive), items.len());
            items.retain(|item| {
                item.sources[0].name() != name
                    || archive.is_none()
                    || local_view(&item.sources[0]) != archive
            });
            (items.is_empty() && count > 0, items)
        };
        match blocking(leave_out).await {
            (true, _) => Err(Error::new(
                Class::Unusable,
                &transfer.source,
                "there is nothing to pack but the archive itself",
            )),
            (_, items) => Ok(items),
        }
    }
}

impl Copy<'_> {
    pub(crate) async fn pack(&self, found: Found) -> Result<()> {
        let (to, filter) = (&self.transfer.destination, self.transfer.filter()?);
        let format = to.name().and_then(|name| Format::named(&name));
        let format = format.ok_or_else(|| {
            Error::new(Class::Destination, to, "its name tells no kind of archive")
        })?;
        let mut items = self.engine.to_pack(found, self.transfer, &filter).await?;
        self.report_unmatched(&filter);
        for item in &items {
            match &item.entry.kind {
                EntryKind::Link(target) => self.note_if_stranded(item, target, &filter),
                EntryKind::Special => self.skip_special(item),
                _ => {}
            }
        }
        items.retain(|item| item.entry.kind != EntryKind::Special);
        let folder = Folder::new(to.parent().unwrap_or_else(|| to.clone()), None, None);
        self.make(&folder).await?;
        if let Some(reason) = self.settle_archive(&items).await? {
            self.keep(&reason);
            return Ok(());
        }
        let (work, items) = (self.work_folder(&folder).await?, Arc::new(items));
        let sent = self.send(format, &items, &work).await;
        work.remove().await;
        if let Outcome::Kept(reason) = sent? {
            self.keep(&reason);
            return Ok(());
        }
        self.report_packed(&items);
        self.report_stranded_links();
        Ok(())
    }

    async fn work_folder(&self, destination: &Folder) -> Result<WorkFolder> {
        let take = async |place: &Path| {
            WorkFolder::take(place, &self.transfer.destination, self.observer).await
        };
        if destination.location.local_path().is_some() {
            return take(&destination.path()).await;
        }
        let source = self.transfer.reads().next().and_then(|source| source.local_path());
        let source = blocking(move || real_prefix(&source.unwrap_or_default())).await;
        // Neither may be writable, and the source may be no folder.
        for place in source.parent().into_iter().chain([&*source]) {
            if let Ok(work) = take(place).await {
                return Ok(work);
            }
        }
        take(&std::env::temp_dir()).await
    }

    async fn send(
        &self,
        format: Format,
        items: &Arc<Vec<Item>>,
        work: &WorkFolder,
    ) -> Result<Outcome> {
        let (to, wanted) = (&self.transfer.destination, Arc::new(()));
        let files = items.iter().filter(|item| item.entry.kind == EntryKind::File);
        let meter = FileMeter::new(self.engine.meter.clone(), 0);
        meter.set(0, files.filter_map(|item| item.entry.version.size).sum());
        let packer =
            Packer { items: items.clone(), meter, wanted: Arc::downgrade(&wanted), failure: None };
        let (draft, name, striping) =
            (work.path().join("archive"), to.local_path(), self.transfer.striping);
        let (owned, place) = (
            draft.clone(),
            name.clone().or(work.path().parent().map(PathBuf::from)).unwrap_or_default(),
        );
        let file = blocking(move || packer.write(format, &owned, &place, striping)).await?;
        let Some(path) = name else {
            let from = Location::local(&draft);
            let entry = Entry { mode: None, ..self.engine.host(&from)?.stat(&from).await? };
            let upload = FileCopy {
                meter: Arc::new(FileMeter::new(self.engine.meter.clone(), 0)),
                drafting: self.litter.drafting(to),
                ..FileCopy::plain(self.engine, self.observer, vec![from], entry)
            };
            let outcome = Box::pin(upload.upload(to, false)).await;
            lock(self.summary).bytes += upload.meter.moved();
            // Its files have been counted as they were packed.
            upload.meter.set(0, 0);
            return outcome;
        };
        let writing = |error| Error::writing(&path, &error);
        let blocks = blocking(move || Blocks::of_file(&file, FileStat::of_open(&file)?.size))
            .await
            .map_err(writing)?;
        lock(self.summary).bytes += blocks.size();
        let draft = Draft { path: draft, blocks, mode: None, is_sparse: false };
        let (lock_file, present) = lock_for_writing(&path, self.observer).await?;
        let protection =
            Protection::of(&path, present.is_some(), Purpose::Output, self.safeguard).await;
        if let Some(reason) = draft.objection(protection, &path)? {
            return Ok(Outcome::Kept(reason));
        }
        work.confirm().map_err(writing)?;
        let owned = path.clone();
        let publish = move || {
            draft.seal(&owned, Finish::Output(None), true)?;
            lock_file.confirm()?;
            draft.rename(&owned, present.is_some())
        };
        blocking(publish).await.map_err(writing).map(|()| Outcome::Copied(None))
    }

    /// Counts the files, and tells the observer where each has its copy now.
    fn report_packed(&self, items: &[Item]) {
        for item in items {
            let version = &item.entry.version;
            let departed = match item.entry.kind {
                EntryKind::Folder => Some(Departed::Folder),
                EntryKind::Link(_) => Some(Departed::Link),
                _ => {
                    lock(self.summary).copied += 1;
                    self.engine.meter.change(|all| {
                        (all.files_total, all.files_done) =
                            (all.files_total + 1, all.files_done + 1)
                    });
                    version
                        .size
                        .zip(version.mtime)
                        .map(|(size, mtime)| Departed::File { size, mtime })
                }
            };
            self.written(&item.sources[0], &self.transfer.destination.member(&item.path), departed);
        }
        if let Some(top) = self
            .transfer
            .source
            .local_path()
            .filter(|_| self.purpose == Purpose::Output && self.transfer.glob.is_none())
            && items.iter().all(|item| item.sources[0] != self.transfer.source)
        {
            (self.observer)(Event::Departed(
                &top.components().collect::<PathBuf>(),
                &self.transfer.destination.member("".as_ref()),
                Departed::Folder,
            ));
        }
    }
}

/// Writes the archive, on a thread of its own.
struct Packer {
    items: Arc<Vec<Item>>,
    meter: FileMeter,
    /// It ends when the transfer is given up.
    wanted: Weak<()>,
    /// A source has failed like this. Any other failure is the destination's.
    failure: Option<Error>,
}

impl Packer {
    /// Writes it to `draft`, which errors call `name`.
    fn write(
        mut self,
        format: Format,
        draft: &Path,
        name: &Path,
        striping: Striping,
    ) -> Result<File> {
        let mut fill = || {
            let file = lustre::create(draft, 0o666, Shape::Asked(striping), u64::MAX)?;
            let guard = WriteGuard::of(&file, true)?;
            let out = BufWriter::with_capacity(
                1 << 20,
                Output { file: &file, guard: &guard, position: 0 },
            );
            let items = self.items.clone();
            write(format, out, |add| items.iter().try_for_each(|item| self.add(item, add)))?;
            guard.check_all(&file).and_then(|()| check_close(&file))?;
            if guard.is_needed() {
                sync_mirrors(&file, draft)?;
            }
            Ok(file)
        };
        fill().map_err(|error: io::Error| {
            self.failure.unwrap_or_else(|| Error::writing(name, &error))
        })
    }

    fn add(&mut self, item: &Item, add: Add<'_>) -> io::Result<()> {
        let Item { sources, path, entry } = item;
        let member = |kind| Member {
            path: path.clone(),
            kind,
            mode: entry.mode,
            mtime: entry.version.mtime,
        };
        match &entry.kind {
            EntryKind::Folder => return add(&member(MemberKind::Folder), &mut io::empty()),
            EntryKind::Link(target) => {
                return add(&member(MemberKind::Link(target.clone())), &mut io::empty());
            }
            _ => {}
        }
        let opened = open_regular(&sources[0].local_path().unwrap_or_default())
            .and_then(|(file, status)| Ok((Guard::of(&file)?, file, status)));
        let (guard, file, status) =
            opened.map_err(|error| self.fail(Error::reading(&sources[0], &error)))?;
        let member = Member {
            mtime: Some(status.mtime),
            ..member(MemberKind::File { size: status.size, is_sparse: false })
        };
        let mut content = Content {
            packer: self,
            source: &sources[0],
            file: &file,
            guard,
            rest: ByteRange::between(0, status.size),
        };
        add(
            &member,
            &mut io::BufReader::with_capacity(status.size.min(1 << 20) as usize, &mut content),
        )?;
        let is_whole = content.rest.length == 0
            && FileStat::of_open(&file).is_ok_and(|now| now.is_unchanged_since(&status));
        if is_whole { Ok(()) } else { Err(self.fail(Error::changed(&sources[0]))) }
    }

    fn fail(&mut self, error: Error) -> io::Error {
        io::Error::other(self.failure.insert(error).clone())
    }
}

/// A file that is being packed. It does not touch an OST that is lost.
struct Content<'a> {
    packer: &'a mut Packer,
    source: &'a Location,
    file: &'a File,
    guard: Guard,
    rest: ByteRange,
}

impl Read for Content<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.packer.wanted.strong_count() == 0 {
            return Err(io::Error::other("it was given up"));
        }
        let length = self.rest.length.min(buffer.len() as u64);
        let read = self
            .guard
            .check(ByteRange { length, ..self.rest })
            .and_then(|()| self.file.take(length).read(buffer));
        let count = read.map_err(|error| self.packer.fail(Error::reading(self.source, &error)))?;
        self.rest = ByteRange::between(self.rest.offset + count as u64, self.rest.end());
        self.packer.meter.advance(count as u64);
        Ok(count)
    }
}

/// The archive's file. It does not touch an OST that is lost.
struct Output<'a> {
    file: &'a File,
    guard: &'a WriteGuard,
    position: u64,
}

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.guard
            .check(self.file, ByteRange { offset: self.position, length: bytes.len() as u64 })?;
        let count = self.file.write_at(bytes, self.position)?;
        self.position += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Output<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.file.seek(SeekFrom::Start(self.position))?;
        self.position = self.file.seek(to)?;
        Ok(self.position)
    }
}
