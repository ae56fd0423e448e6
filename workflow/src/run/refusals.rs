//! A scheduler refuses jobs while it restarts, or while a user has as many as are allowed. Neither
//! should end a workflow that has run for a day.

use std::time::{Duration, Instant};

use restage_base::Error;

use super::coordinator::Coordinator;
use super::journal::{Entry, WorkKind};
use crate::task::start_marker::{Handle, claim};

/// The workflow fails after this many refusals in a row, while nothing is running. The pauses
/// between them add up to three minutes.
const MOST: u32 = 9;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Refusals {
    has_submitted: bool,
    in_a_row: u32,
    pause_until: Option<Instant>,
}

impl Coordinator<'_> {
    pub(super) fn may_submit(&self) -> bool {
        self.refusals.pause_until.is_none_or(|until| until <= Instant::now())
    }

    /// Tells whether it is with the scheduler. If not, it is due again.
    pub(super) fn note_submission(
        &mut self,
        serial: u64,
        result: Result<Handle, Error>,
    ) -> Result<bool, Error> {
        // A command that has timed out may have submitted the job all the same.
        let handle = match result {
            Ok(handle) => handle,
            Err(error) => match claim(&self.folders.record, serial, None)? {
                Some(handle) => handle,
                None => return self.put_off(serial, &error).map(|()| false),
            },
        };
        self.refusals = Refusals { has_submitted: true, ..Refusals::default() };
        self.batch.adopt(serial, handle.clone());
        self.journal.add(Entry::Submitted { serial, handle })?;
        Ok(true)
    }

    fn put_off(&mut self, serial: u64, error: &Error) -> Result<(), Error> {
        let what = self.journal.history.out[&serial].what;
        self.journal.end(serial)?;
        self.batch.forget(serial);
        self.flow.repay(self.extra_space.remove(&serial).unwrap_or_default().bytes);
        match what {
            WorkKind::Worker => {}
            WorkKind::Task(task) if self.workflow.tasks[task].is_job() => {
                self.computing -= 1;
                self.jobs_due.push_back(task);
            }
            _ => {
                self.moving -= 1;
                self.transfers_due.push_back(what);
            }
        }
        let (complaint, refusals) =
            (format!("cannot start {}: {error}", self.name_of(what)), &mut self.refusals);
        refusals.in_a_row += 1;
        if self.journal.history.out.is_empty()
            && (!refusals.has_submitted || refusals.in_a_row >= MOST)
        {
            return Err(Error::Failed(complaint));
        }
        let pause =
            restage_base::time::backoff(refusals.in_a_row, Duration::from_secs(1), LONGEST_PAUSE);
        refusals.pause_until = Some(Instant::now() + pause);
        if refusals.in_a_row == 1 {
            (self.log)(&format!("{}; trying on", complaint.replace('\n', "; ")));
        }
        Ok(())
    }
}
