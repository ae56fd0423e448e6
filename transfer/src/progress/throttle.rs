//! One limit on the bytes a second, shared by all transfers of a process.

use std::sync::{Mutex, OnceLock};
use std::time::{Duration, Instant};

use restage_base::{Size, lock};
use tokio::sync::{mpsc, oneshot};

type Requests = mpsc::UnboundedSender<(usize, oneshot::Sender<()>)>;

/// Time that has passed unused counts for this long, which makes up for oversleeping.
const CREDIT: Duration = Duration::from_millis(50);

/// Holds several transfers together to one rate.
pub struct Throttle {
    rate: Option<f64>,
    paid_until: Mutex<Instant>,
    /// Another process keeps the account. It gets each amount, and answers when that may pass.
    delegate: OnceLock<Requests>,
}

impl Throttle {
    /// Allows `rate` bytes a second, or any rate.
    pub fn new(rate: Option<Size>) -> Self {
        Self {
            rate: rate.filter(|rate| rate.0 > 0).map(|rate| rate.0 as f64),
            paid_until: Mutex::new(Instant::now()),
            delegate: OnceLock::new(),
        }
    }

    pub(crate) fn delegate_to(&self, requests: Requests) {
        self.delegate.get_or_init(|| requests);
    }

    /// Waits until `bytes` more may pass.
    pub async fn acquire(&self, bytes: usize) {
        let Some(rate) = self.rate else { return };
        if let Some(delegate) = self.delegate.get() {
            let (answer, answered) = oneshot::channel();
            if delegate.send((bytes, answer)).is_ok() && answered.await.is_ok() {
                return;
            }
        }
        let due = {
            let (mut paid_until, now) = (lock(&self.paid_until), Instant::now());
            *paid_until = now.checked_sub(CREDIT).unwrap_or(now).max(*paid_until)
                + Duration::from_secs_f64(bytes as f64 / rate);
            *paid_until
        };
        tokio::time::sleep_until(due.into()).await;
    }
}
