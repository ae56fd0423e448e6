//! A worker's side: it does the tasks that it is given, and decides nothing.

use std::collections::{HashMap, VecDeque};
use std::fs::File;
use std::io;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::future::abortable;
use futures::stream::FuturesUnordered;
use futures::{Stream, StreamExt};
use restage_base::{ByteRange, blocking, lock};
use restage_lfs_ext::internal::{WriteGuard, commit_before_folder};
use restage_lfs_ext::{BlockHasher, FileStat, LockFile, open_own};

use super::message::{
    Answer, Done, Down, Fetched, Note, Order, Part, Ranges, Task, Up, Upload, WorkFile,
};
use crate::engine::batch::row::{self, Spot, Writer};
use crate::engine::batch::syncer::Syncers;
use crate::engine::fetch::{RangeMode, Sink, fetch};
use crate::engine::file_copy::{FileCopy, Outcome};
use crate::engine::reader::Reader;
use crate::engine::upload::stream::Fault;
use crate::engine::walk::Item;
use crate::error::{Class, Error, Result};
use crate::progress::event::{Event, Observer};
use crate::protocol::Version;
use crate::{Engine, Location};

const REPORT_EVERY: Duration = Duration::from_millis(500);
const CONFIRM_EVERY: Duration = Duration::from_millis(100);

impl Engine {
    /// Works for a coordinator until its `orders` end.
    #[doc(hidden)]
    pub async fn work(&self, orders: impl Stream<Item = Order>, answer: &(dyn Fn(Answer) + Sync)) {
        let (requests, mut asked) = tokio::sync::mpsc::unbounded_channel();
        self.throttle.delegate_to(requests);
        let (mut orders, syncers) = (std::pin::pin!(orders), Syncers::default());
        let (mut tasks, mut handles, mut waiting) =
            (FuturesUnordered::new(), HashMap::new(), VecDeque::new());
        let perform = async |id, task: Box<Task>| {
            let done = self
                .perform(*task, &syncers, &move |note| answer(Answer(Up::Note(id, note))))
                .await;
            answer(Answer(Up::Done(id, done)));
        };
        loop {
            tokio::select! {
                order = orders.next() => match order {
                    Some(Order(Down::Start(id, task))) => {
                        let (task, handle) = abortable(perform(id, task));
                        tasks.push(task);
                        handles.insert(id, handle);
                    }
                    // Each task ends with this, even one that is done.
                    Some(Order(Down::Cancel(id))) => handles.remove(&id).into_iter().for_each(|task| task.abort()),
                    Some(Order(Down::Grant)) => drop(waiting.pop_front().map(|waiter: tokio::sync::oneshot::Sender<()>| waiter.send(()))),
                    None => return,
                },
                Some((bytes, waiter)) = asked.recv() => {
                    waiting.push_back(waiter);
                    answer(Answer(Up::Ask(bytes)));
                }
                Some(_) = tasks.next() => {}
            }
        }
    }

    async fn perform(&self, task: Task, syncers: &Syncers, tell: &(dyn Fn(Note) + Sync)) -> Done {
        let observer = |event: Event<'_>| match event {
            Event::Retrying(error) => tell(Note::Retrying(error.clone())),
            Event::Warning(error) => tell(Note::Warning(error.clone())),
            _ => {}
        };
        let (source, version) = match &task {
            Task::Ranges(Ranges { source, version, .. })
            | Task::Part(Part { source, version, .. }) => (source, version),
            Task::Upload(Upload { sources, entry, .. }) => (&sources[0], &entry.version),
            Task::Row(_, files) => (&files[0].sources[0], &files[0].entry.version),
        };
        if !self.sees(source, version).await {
            return Done::Declined;
        }
        let done = match task {
            Task::Ranges(ranges) => self.fetch_ranges(ranges).await.map(Done::Ranges),
            Task::Row(spot, files) => self.write_drafts(spot, files, syncers, &observer).await,
            Task::Upload(upload) => {
                Some(Done::Upload(Box::pin(self.upload_for(upload, &observer, tell)).await))
            }
            Task::Part(part) => Some(Done::Part(self.put_part(part).await)),
        };
        done.unwrap_or(Done::Declined)
    }

    /// Whether a path on this node leads to the version that the coordinator has listed.
    async fn sees(&self, source: &Location, listed: &Version) -> bool {
        let (Ok(host), "file") = (self.host(source), source.scheme()) else { return true };
        host.endpoint.stat(source).await.is_ok_and(|here| here.version.agrees_with(listed))
    }

    async fn fetch_ranges(
        &self,
        Ranges { source, version, ranges, file, is_hashed, is_verified }: Ranges,
    ) -> Option<Fetched> {
        let hasher = version.size.filter(|_| is_hashed).map(BlockHasher::new);
        let share = Arc::new(blocking(move || Share::open(file, hasher)).await?);
        let read = async {
            let (host, is_whole) =
                (self.host(&source)?, Some(ByteRange::total(&ranges)) == version.size);
            let mut reader = Reader::new(host.clone(), source, version).verified(is_verified);
            // Each node would read all that comes before its share.
            let fetched = host.once(async {
                if ranges[0].offset > 0 {
                    reader.request(ranges[0]).await?;
                }
                if reader.ignores_ranges() && !is_whole {
                    return Ok(true);
                }
                fetch(&mut reader, &ranges, &share, RangeMode::Exact).await.map(|()| false)
            });
            fetched.await
        };
        let read: Result<bool> = read.await;
        let shared = share.clone();
        Some(match blocking(move || shared.commit()).await {
            Ok(()) => Fetched {
                ignores_ranges: matches!(read, Ok(true)),
                error: read.err(),
                ..std::mem::take(&mut lock(&share.fetched))
            },
            Err(error) => Fetched { error: Some(error), ..Fetched::default() },
        })
    }

    async fn write_drafts(
        &self,
        spot: Spot,
        files: Vec<Item>,
        syncers: &Syncers,
        observer: Observer<'_>,
    ) -> Option<Done> {
        let (store, syncers) = (self.hints.clone(), syncers.clone());
        let writer =
            blocking(move || spot.is_locked().then(|| Writer::new(spot, store, Some(syncers))))
                .await?;
        let (writer, moved) = (Arc::new(writer), AtomicU64::new(0));
        let count = |bytes| _ = moved.fetch_add(bytes, Relaxed);
        let prepare = async |item: Item| self.order(Arc::new(item), observer, &count).await;
        let (mut results, mut orders) = (Vec::new(), Vec::new());
        for order in futures::future::join_all(files.into_iter().map(prepare)).await {
            results.push(order.map(|order| order.map(|order| orders.push(order))));
        }
        let _thread = self.writers.acquire().await;
        let mut written =
            row::write(&writer, orders, &count).await.into_iter().map(|(_, written)| written);
        drop(_thread);
        let is_durable = writer.sync(|| false).await;
        let draft = |result: Result<Option<()>>| {
            Ok(result?.and_then(|()| written.next()?).filter(|_| is_durable))
        };
        Some(Done::Row(moved.load(Relaxed), results.into_iter().map(draft).collect()))
    }

    async fn upload_for(
        &self,
        upload: Upload,
        observer: Observer<'_>,
        tell: &(dyn Fn(Note) + Sync),
    ) -> Result<bool> {
        let Upload { sources, entry, checksums, drafting, to, is_folder_new } = upload;
        let file = FileCopy {
            checksums: &checksums,
            drafting,
            ..FileCopy::plain(self, observer, sources, entry)
        };
        let (mut sending, mut told) = (std::pin::pin!(file.upload(&to, is_folder_new)), 0);
        loop {
            let outcome = tokio::time::timeout(REPORT_EVERY, &mut sending).await;
            let moved = file.meter.moved();
            tell(Note::Progress {
                done: file.meter.done(),
                moved: moved - std::mem::replace(&mut told, moved),
            });
            if let Ok(outcome) = outcome {
                return Ok(matches!(outcome?, Outcome::Copied(_)));
            }
        }
    }

    async fn put_part(
        &self,
        Part { source, version, range, to, id, index }: Part,
    ) -> Result<String, Fault> {
        let (host, target) =
            (self.host(&source).map_err(Fault::Source)?, self.host(&to).map_err(Fault::Target)?);
        let part = host
            .once(Reader::new(host.clone(), source, version).read_all(range))
            .await
            .map_err(Fault::Source)?;
        let parts = target
            .endpoint
            .multipart()
            .ok_or_else(|| Error::new(Class::Unusable, &to, "it takes no parts"));
        target
            .once(parts.map_err(Fault::Target)?.put(&to, &id, index, part))
            .await
            .map_err(Fault::Target)
    }
}

/// This worker's part of a work file.
struct Share {
    file: File,
    work_file: WorkFile,
    guard: WriteGuard,
    hasher: Option<BlockHasher>,
    fetched: Mutex<Fetched>,
    /// At this time the file still had its hidden name.
    confirmed: Mutex<Instant>,
}

impl Share {
    /// Gives `None` unless the path leads to the coordinator's file.
    fn open(work_file: WorkFile, hasher: Option<BlockHasher>) -> Option<Self> {
        LockFile::is_held_by(&work_file.name, &work_file.holder).then_some(())?;
        let (file, _) =
            open_own(&work_file.path).ok().filter(|(_, status)| status.inode == work_file.inode)?;
        let guard = WriteGuard::of(&file, true).ok()?;
        Some(Self {
            file,
            work_file,
            guard,
            hasher,
            fetched: Mutex::default(),
            confirmed: Mutex::new(Instant::now()),
        })
    }

    /// Fails once the file has been published. A worker that was stopped may not know yet that it has been
    /// given up, and the job may have written to the file since.
    fn confirm(&self) -> io::Result<()> {
        let mut confirmed = lock(&self.confirmed);
        if confirmed.elapsed() > CONFIRM_EVERY {
            let asked = Instant::now();
            if FileStat::of(&self.work_file.path)?.inode != self.work_file.inode {
                return Err(io::Error::other("the job has gone on without this worker"));
            }
            *confirmed = asked;
        }
        Ok(())
    }

    fn commit(&self) -> Result<()> {
        let committed =
            self.guard.check_all(&self.file).and_then(|()| commit_before_folder(&self.file));
        committed.map_err(|error| Error::writing(&self.work_file.name, &error))
    }
}

impl Sink for Share {
    fn write(&self, offset: u64, chunks: &[Bytes]) -> Result<()> {
        let range =
            ByteRange { offset, length: chunks.iter().map(|chunk| chunk.len() as u64).sum() };
        let written = self
            .guard
            .check(&self.file, range)
            .and_then(|()| self.confirm())
            .and_then(|()| self.work_file.zeros.write(&self.file, offset, chunks));
        written.map_err(|error| Error::writing(&self.work_file.name, &error))?;
        let (mut position, mut digests) = (offset, Vec::new());
        for chunk in chunks {
            digests.extend(self.hasher.iter().flat_map(|hasher| hasher.update(position, chunk)));
            position += chunk.len() as u64;
        }
        let mut fetched = lock(&self.fetched);
        fetched.digests.extend((offset / self.alignment()..).zip(digests));
        fetched.written = ByteRange::merge(fetched.written.iter().copied().chain([range]));
        Ok(())
    }

    fn alignment(&self) -> u64 {
        self.hasher.as_ref().map_or(4096, BlockHasher::block_size)
    }
}
