//! The replicas that a process serves. One that is still arriving is sent on as it grows.

use std::collections::HashMap;
use std::fs::File;
use std::io;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures::StreamExt;
use restage_base::{blocking, lock};
use tokio::sync::Notify;

use super::server::{Body, FileSource};

const CHUNK: u64 = 512 << 10;

struct Replica {
    size: u64,
    /// There is none until the first byte has come.
    path: Option<PathBuf>,
    length: u64,
    /// Goes up when the bytes so far are thrown away.
    edition: u32,
}

#[derive(Default)]
pub(crate) struct ServedFiles {
    replicas: Mutex<HashMap<String, Replica>>,
    changes: Notify,
}

impl ServedFiles {
    /// A request for it waits for its bytes. Whoever has been sent earlier ones is cut off.
    pub(crate) fn expect(&self, name: &str, size: u64) {
        let mut replicas = lock(&self.replicas);
        let edition = replicas.get(name).map_or(0, |old| old.edition + u32::from(old.length > 0));
        replicas.insert(name.into(), Replica { size, path: None, length: 0, edition });
        self.changes.notify_waiters();
    }

    /// The first `length` of its `size` bytes are at `path`.
    pub(crate) fn offer(&self, name: &str, path: PathBuf, length: u64, size: u64) {
        let mut replicas = lock(&self.replicas);
        let edition = replicas.get(name).map_or(0, |old| old.edition);
        replicas.insert(name.into(), Replica { size, path: Some(path), length, edition });
        self.changes.notify_waiters();
    }

    /// `rename` gives the new path. No request opens the file meanwhile.
    pub(crate) fn relocate(
        &self,
        name: &str,
        rename: impl FnOnce() -> io::Result<PathBuf>,
    ) -> io::Result<PathBuf> {
        let mut replicas = lock(&self.replicas);
        let path = rename()?;
        replicas.get_mut(name).into_iter().for_each(|replica| replica.path = Some(path.clone()));
        Ok(path)
    }

    pub(crate) fn remove(&self, name: &str) {
        lock(&self.replicas).remove(name);
        self.changes.notify_waiters();
    }
}

struct Reading {
    served: Arc<ServedFiles>,
    name: String,
    offset: u64,
    /// The open file comes with the edition that it is of.
    file: Option<(Arc<File>, u32)>,
}

impl Reading {
    /// Tells how many bytes can be read now: `None` at the end.
    fn available(&mut self) -> io::Result<Option<u64>> {
        let replicas = lock(&self.served.replicas);
        let is_ours =
            |replica: &&Replica| self.file.as_ref().is_none_or(|f| f.1 == replica.edition);
        let replica = replicas.get(&self.name).filter(is_ours).ok_or(io::ErrorKind::NotFound)?;
        let count = replica.length.saturating_sub(self.offset);
        if let (None, Some(path), 1..) = (&self.file, &replica.path, count) {
            self.file = Some((Arc::new(File::open(path)?), replica.edition));
        }
        Ok((self.offset < replica.size).then_some(count))
    }

    async fn next(mut self) -> io::Result<Option<(Bytes, Self)>> {
        let served = self.served.clone();
        loop {
            let change = served.changes.notified();
            let Some(count) = self.available()? else { return Ok(None) };
            let (Some((file, _)), offset, 1..) = (self.file.clone(), self.offset, count) else {
                change.await;
                continue;
            };
            let chunk =
                blocking(move || read_some(&file, offset, count.min(CHUNK) as usize)).await?;
            self.offset += chunk.len() as u64;
            return Ok(Some((chunk.into(), self)));
        }
    }
}

/// Reads up to `most` bytes, into memory that is not zeroed first.
fn read_some(file: &File, offset: u64, most: usize) -> io::Result<Vec<u8>> {
    let mut chunk = Vec::with_capacity(most);
    rustix::io::pread(file, rustix::buffer::spare_capacity(&mut chunk), offset)?;
    chunk.truncate(most);
    if chunk.is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(chunk) }
}

impl FileSource for ServedFiles {
    fn size(&self, name: &str) -> Option<u64> {
        lock(&self.replicas).get(name).map(|replica| replica.size)
    }

    fn read(self: Arc<Self>, name: &str, offset: u64) -> Body {
        let reading = Reading { served: self, name: name.into(), offset, file: None };
        futures::stream::try_unfold(reading, Reading::next).boxed()
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_reader_follows_a_growing_file_until_it_is_thrown_away() {
        let (served, file) =
            (Arc::new(ServedFiles::default()), tempfile::NamedTempFile::new().unwrap());
        file.as_file().write_all_at(b"abcdef", 0).unwrap();
        served.expect("a", 6);
        let mut body = served.clone().read("a", 1);
        assert!(body.next().now_or_never().is_none());
        served.offer("a", file.path().into(), 3, 6);
        assert_eq!(body.next().await.unwrap().unwrap(), "bc");
        served.expect("a", 6);
        assert!(body.next().await.unwrap().is_err());
    }
}
