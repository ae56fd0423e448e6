//! What is to happen, in order of time, and within one second in the order of its planning.

use std::collections::BTreeMap;

use crate::Seconds;

/// Names an event, so that it can be called off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct EventId(Seconds, u64);

pub(crate) struct EventQueue<E> {
    events: BTreeMap<EventId, E>,
    planned: u64,
}

impl<E> EventQueue<E> {
    pub(crate) fn new() -> Self {
        Self { events: BTreeMap::new(), planned: 0 }
    }

    pub(crate) fn plan(&mut self, time: Seconds, event: E) -> EventId {
        self.planned += 1;
        let appointment = EventId(time, self.planned);
        self.events.insert(appointment, event);
        appointment
    }

    pub(crate) fn cancel(&mut self, appointment: EventId) {
        self.events.remove(&appointment);
    }

    pub(crate) fn next_time(&self) -> Option<Seconds> {
        self.events.first_key_value().map(|(appointment, _)| appointment.0)
    }

    pub(crate) fn take_due(&mut self, now: Seconds) -> Option<E> {
        self.events.first_entry().filter(|entry| entry.key().0 <= now).map(|entry| entry.remove())
    }
}
