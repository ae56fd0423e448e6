//! The signals that ask a program to end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::signal::unix::{SignalKind, signal};

/// From this call on, the signals to stop no longer end the process. Resolves to the name of the
/// first.
pub(crate) fn stop() -> impl Future<Output = &'static str> + Send {
    let next = |kind: SignalKind| {
        // Under nohup, a hangup is meant to be ignored.
        let stream = (!is_ignored(kind)).then(|| signal(kind).ok()).flatten();
        async move {
            match stream {
                Some(mut stream) => stream.recv().await,
                None => std::future::pending().await,
            }
        }
    };
    let [terminate, interrupt, hangup] =
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(next);
    async {
        tokio::select! {
            _ = terminate => "SIGTERM",
            _ = interrupt => "SIGINT",
            _ = hangup => "SIGHUP",
        }
    }
}

/// Drops `work` when one comes, so that it cleans up. Fails with the signal's name.
pub(crate) async fn unless_stopped<T>(work: impl Future<Output = T>) -> Result<T, &'static str> {
    tokio::select! {
        signal = stop() => Err(signal),
        result = work => Ok(result),
    }
}

/// Does as [`stop`] does, for code that asks between its steps.
pub(crate) fn flag() -> Box<dyn Fn() -> bool + Send + Sync> {
    let (stop, flag) = (stop(), Arc::new(AtomicBool::new(false)));
    let raised = flag.clone();
    tokio::spawn(async move {
        stop.await;
        raised.store(true, Ordering::Relaxed);
    });
    Box::new(move || flag.load(Ordering::Relaxed))
}

fn is_ignored(kind: SignalKind) -> bool {
    let status = restage_lfs_ext::read_kernel_file("/proc/self/status").unwrap_or_default();
    let status = String::from_utf8_lossy(&status);
    let mask = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    kind == SignalKind::hangup()
        && mask.is_some_and(|mask| mask >> (kind.as_raw_value() - 1) & 1 == 1)
}
