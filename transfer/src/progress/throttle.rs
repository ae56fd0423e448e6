//! One limit on the bytes a second, shared by all transfers of a process.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use restage_base::{Size, lock};

/// Time that has passed unused counts for this long, which makes up for oversleeping.
const CREDIT: Duration = Duration::from_millis(50);

/// Holds several transfers together to one rate.
pub struct Throttle {
    rate: Option<f64>,
    paid_until: Mutex<Instant>,
}

impl Throttle {
    /// Allows `rate` bytes a second, or any rate.
    pub fn new(rate: Option<Size>) -> Self {
        Self {
            rate: rate.filter(|rate| rate.0 > 0).map(|rate| rate.0 as f64),
            paid_until: Mutex::new(Instant::now()),
        }
    }

    /// Waits until `bytes` more may pass.
    pub async fn acquire(&self, bytes: usize) {
        let Some(rate) = self.rate else { return };
        let due = {
            let (mut paid_until, now) = (lock(&self.paid_until), Instant::now());
            *paid_until = now.checked_sub(CREDIT).unwrap_or(now).max(*paid_until)
                + Duration::from_secs_f64(bytes as f64 / rate);
            *paid_until
        };
        tokio::time::sleep_until(due.into()).await;
    }
}
