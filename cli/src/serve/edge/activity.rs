//! What a connection waits for, which decides when it times out and whether it is shed.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ropewalk_api::{JsonLimits, KeepConnection};

/// A client that takes less than this has not read.
const PROGRESS_BYTES: usize = 16 << 10;

/// What a connection waits for its client to do, and since when.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Wait {
    /// To shake hands, or to send a request's headers.
    Request(Instant),
    /// To finish a small body.
    Body(Instant),
    /// To read an answer.
    Reading(Instant),
}

/// A connection's requests under way.
pub struct Activity {
    json: JsonLimits,
    state: Mutex<State>,
}

struct State {
    idle_since: Instant,
    /// Since when the socket has taken no more.
    blocked_since: Option<Instant>,
    requests: u64,
    open: Vec<Progress>,
}

struct Progress {
    number: u64,
    began: Instant,
    awaits_body: bool,
    received_bytes: usize,
    answered: bool,
    unsent_bytes: usize,
    sent_at: Instant,
    sent_since_bytes: usize,
}

/// One request, until the last byte of its answer has left or the client has.
pub struct Exchange {
    activity: Arc<Activity>,
    number: u64,
}

impl Activity {
    pub fn new(now: Instant, json: JsonLimits) -> Arc<Self> {
        let state = State { idle_since: now, blocked_since: None, requests: 0, open: Vec::new() };
        Arc::new(Self { json, state: Mutex::new(state) })
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Also gives whether other requests are under way.
    pub fn begin(self: &Arc<Self>, now: Instant) -> (Exchange, bool) {
        let mut state = self.state();
        state.requests += 1;
        let number = state.requests;
        state.open.push(Progress {
            number,
            began: now,
            awaits_body: false,
            received_bytes: 0,
            answered: false,
            unsent_bytes: 0,
            sent_at: now,
            sent_since_bytes: 0,
        });
        (Exchange { activity: self.clone(), number }, state.open.len() > 1)
    }

    pub fn has_been_used(&self) -> bool {
        self.state().requests > 0
    }

    pub fn note_blocked(&self, since: Option<Instant>) {
        self.state().blocked_since = since;
    }

    /// `None` while the server has work to do for any request.
    pub fn wait(&self, now: Instant) -> Option<Wait> {
        let state = self.state();
        let idle = match state.blocked_since {
            Some(since) if state.requests > 0 => Wait::Reading(since),
            _ => Wait::Request(state.idle_since),
        };
        state.open.iter().try_fold(idle, |most, request| Some(most.max(request.wait(now, self.json)?)))
    }
}

impl Progress {
    fn wait(&self, now: Instant, json: JsonLimits) -> Option<Wait> {
        // A handler that reads on beyond the limits of JSON has accepted an upload, and minds it itself.
        let is_small = self.received_bytes <= json.bytes_max && now < self.began + json.patience;
        if self.unsent_bytes > 0 {
            Some(Wait::Reading(self.sent_at))
        } else {
            (self.awaits_body && !self.answered && is_small).then_some(Wait::Body(self.began))
        }
    }
}

impl Wait {
    pub fn lasted(self, now: Instant) -> Duration {
        let (Self::Request(since) | Self::Body(since) | Self::Reading(since)) = self;
        now.saturating_duration_since(since)
    }
}

impl Exchange {
    /// For the request's body, which may outlive the exchange.
    pub fn receiver(&self) -> impl Fn(bool, usize) + Send + Sync + Unpin + use<> {
        let (activity, number) = (self.activity.clone(), self.number);
        move |awaits_more, bytes| {
            if let Some(request) = activity.state().open.iter_mut().find(|request| request.number == number) {
                request.awaits_body = awaits_more;
                request.received_bytes = request.received_bytes.saturating_add(bytes);
            }
        }
    }

    /// Its body then counts as an upload's, however little of it has come.
    pub fn keeper(&self) -> KeepConnection {
        let note = self.receiver();
        KeepConnection(Arc::new(move || note(false, usize::MAX)))
    }

    pub fn note_answered(&self) {
        self.change(|request| request.answered = true);
    }

    pub fn note_queued(&self, now: Instant, bytes: usize) {
        self.change(|request| {
            if request.unsent_bytes == 0 {
                request.sent_at = now;
            }
            request.unsent_bytes += bytes;
        });
    }

    pub fn note_sent(&self, now: Instant, bytes: usize) {
        self.change(|request| {
            request.unsent_bytes = request.unsent_bytes.saturating_sub(bytes);
            request.sent_since_bytes += bytes;
            if request.sent_since_bytes >= PROGRESS_BYTES {
                (request.sent_at, request.sent_since_bytes) = (now, 0);
            }
        });
    }

    fn change(&self, change: impl FnOnce(&mut Progress)) {
        if let Some(request) =
            self.activity.state().open.iter_mut().find(|request| request.number == self.number)
        {
            change(request);
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        let mut state = self.activity.state();
        state.open.retain(|request| request.number != self.number);
        state.idle_since = Instant::now();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_body_trickles_until_its_size_or_age_shows_it_to_be_an_upload() {
        let (start, json) = (Instant::now(), JsonLimits::default());
        let activity = Activity::new(start, json);
        assert_eq!(activity.wait(start), Some(Wait::Request(start)));
        let (exchange, _) = activity.begin(start);
        assert_eq!(activity.wait(start), None);
        exchange.receiver()(true, json.bytes_max);
        assert_eq!(activity.wait(start), Some(Wait::Body(start)));
        assert_eq!(activity.wait(start + json.patience), None);
        exchange.receiver()(true, 1);
        assert_eq!(activity.wait(start), None);
    }

    #[test]
    fn a_body_that_its_handler_has_accepted_never_trickles() {
        let start = Instant::now();
        let activity = Activity::new(start, JsonLimits::default());
        let (exchange, _) = activity.begin(start);
        exchange.keeper().0();
        exchange.receiver()(true, 1);
        assert_eq!(activity.wait(start), None);
    }

    #[test]
    fn reading_a_byte_at_a_time_is_not_reading() {
        let (start, later) = (Instant::now(), Instant::now() + Duration::from_secs(60));
        let activity = Activity::new(start, JsonLimits::default());
        let (exchange, _) = activity.begin(start);
        exchange.note_queued(start, 1 << 20);
        exchange.note_sent(later, 1);
        assert_eq!(activity.wait(later), Some(Wait::Reading(start)));
        exchange.note_sent(later, PROGRESS_BYTES);
        assert_eq!(activity.wait(later), Some(Wait::Reading(later)));
        let (_working, shared) = activity.begin(later);
        assert_eq!((activity.wait(later), shared), (None, true));
    }
}
