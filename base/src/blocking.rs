//! File-system calls block, so they run beside the tasks that serve the network.

use std::any::Any;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::task::JoinHandle;

/// Starts `work` at once, not when the result is first awaited.
pub fn blocking<T, F>(work: F) -> impl Future<Output = T> + Send + use<T, F>
where
    T: Send + 'static,
    F: FnOnce() -> T + Send + 'static,
{
    let task = start(Box::new(move || Box::new(work())));
    async {
        match task.await.map_err(|error| error.try_into_panic()) {
            Ok(result) => *result.downcast().expect("the result has the type that `work` gives"),
            Err(Ok(panic)) => std::panic::resume_unwind(panic),
            // The runtime is shutting down, and drops this task too.
            Err(Err(_)) => std::future::pending().await,
        }
    }
}

type Returned = Box<dyn Any + Send>;

/// All work has one type here, or each of the hundreds of callers would get its own copy of tokio's task.
#[inline(never)]
fn start(work: Box<dyn FnOnce() -> Returned + Send>) -> JoinHandle<Returned> {
    tokio::task::spawn_blocking(work)
}

/// A panic elsewhere ends the program anyway.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
