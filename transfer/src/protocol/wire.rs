//! One connection with many requests under way: a task that writes them, and one that reads answers.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::FutureExt;
use restage_base::lock;
use tokio::io::{AsyncWrite, AsyncWriteExt, BufWriter};
use tokio::sync::{mpsc, oneshot};

use super::session::{Answer, Refusal};
use crate::error::Class;

/// This is the time limit for a request that makes the server work through a whole file.
const SLOW: Duration = Duration::from_secs(3600);

struct Waiter<E, R> {
    expects: E,
    is_slow: bool,
    answer: oneshot::Sender<R>,
}

struct PendingRequests<E, R> {
    next: u32,
    waiting: HashMap<u32, Waiter<E, R>>,
    heard: Instant,
    /// Why the connection is gone.
    end: Option<String>,
}

/// The side of a connection that its reader works with. `E` says what kind of answer a request
/// expects, and `R` is an answer.
pub(super) struct Inbox<E, R>(Arc<Mutex<PendingRequests<E, R>>>);

impl<E: Copy, R> Inbox<E, R> {
    pub(super) fn expected(&self, id: u32) -> io::Result<E> {
        lock(&self.0)
            .waiting
            .get(&id)
            .map(|waiter| waiter.expects)
            .ok_or_else(|| io::Error::other("the server answers what nobody asked"))
    }

    pub(super) fn deliver(&self, id: u32, answer: R) {
        let mut pending = lock(&self.0);
        pending.heard = Instant::now();
        pending
            .waiting
            .remove(&id)
            .into_iter()
            .zip([answer])
            .for_each(|(waiter, answer)| drop(waiter.answer.send(answer)));
    }
}

pub(super) struct Wire<E, R> {
    pending: Arc<Mutex<PendingRequests<E, R>>>,
    outbox: mpsc::UnboundedSender<[Bytes; 2]>,
}

impl<E: Send + 'static, R: Send + 'static> Wire<E, R> {
    /// `read` delivers answers until the connection ends.
    pub(super) fn start<F>(
        output: impl AsyncWrite + Send + Unpin + 'static,
        timeout: Duration,
        read: impl FnOnce(Inbox<E, R>) -> F,
    ) -> Self
    where
        F: Future<Output = io::Result<()>> + Send + 'static,
    {
        let pending = Arc::new(Mutex::new(PendingRequests {
            next: 0,
            waiting: HashMap::new(),
            heard: Instant::now(),
            end: None,
        }));
        let (outbox, requests) = mpsc::unbounded_channel();
        let (reading, shared) = (read(Inbox(pending.clone())), pending.clone());
        tokio::spawn(async move {
            let ended = tokio::select! {
                ended = reading => ended,
                ended = write(output, requests) => ended,
                ended = watch(&shared, timeout) => Err(ended),
            };
            let mut pending = lock(&shared);
            pending.end = Some(match ended {
                Err(error)
                    if !matches!(
                        error.kind(),
                        io::ErrorKind::UnexpectedEof | io::ErrorKind::BrokenPipe
                    ) =>
                {
                    crate::error::without_number(error)
                }
                _ => "the connection was closed".into(),
            });
            pending.waiting.clear();
        });
        Self { pending, outbox }
    }

    pub(super) fn is_alive(&self) -> bool {
        lock(&self.pending).end.is_none()
    }

    /// `request` gets the request's number, which counts up from 0, and gives its head and its data.
    pub(super) fn send(
        &self,
        expects: E,
        is_slow: bool,
        request: impl FnOnce(u32) -> [Bytes; 2],
    ) -> Answer<R> {
        let (answer, answered) = oneshot::channel();
        let mut pending = lock(&self.pending);
        if pending.end.is_none() {
            if pending.waiting.is_empty() {
                pending.heard = Instant::now();
            }
            let id = pending.next;
            pending.next = id.wrapping_add(1);
            pending.waiting.insert(id, Waiter { expects, is_slow, answer });
            let _ = self.outbox.send(request(id));
        }
        let pending = self.pending.clone();
        answered
            .map(move |answer| {
                answer.map_err(|_| {
                    Refusal(Class::Interrupted, lock(&pending).end.clone().unwrap_or_default())
                })
            })
            .boxed()
    }
}

async fn write(
    output: impl AsyncWrite + Unpin,
    mut requests: mpsc::UnboundedReceiver<[Bytes; 2]>,
) -> io::Result<()> {
    let (mut output, mut batch) = (BufWriter::with_capacity(64 << 10, output), Vec::new());
    while requests.recv_many(&mut batch, 1024).await > 0 {
        for part in batch.drain(..).flatten() {
            output.write_all(&part).await?;
        }
        output.flush().await?;
    }
    Ok(())
}

async fn watch<E, R>(pending: &Mutex<PendingRequests<E, R>>, timeout: Duration) -> io::Error {
    loop {
        tokio::time::sleep(timeout / 4).await;
        let pending = lock(pending);
        let limit = if pending.waiting.values().any(|waiter| waiter.is_slow) {
            SLOW.max(timeout)
        } else {
            timeout
        };
        if !pending.waiting.is_empty() && pending.heard.elapsed() > limit {
            return io::Error::other(format!(
                "stalled: nothing moved for {} s",
                limit.as_secs_f32()
            ));
        }
    }
}
