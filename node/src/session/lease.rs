//! How long a session keeps its reservation without a sign of life.

use std::time::{Duration, Instant};

/// Until the client has shown that it reads, and after it has read to the end.
const UNUSED: Duration = Duration::from_secs(10);
/// Between requests.
const BETWEEN: Duration = Duration::from_secs(20);
/// With a response open that the client is not reading, as a browser does in a pause.
const STUCK: Duration = Duration::from_secs(60);
/// In a pause that the player has announced.
const PAUSED: Duration = Duration::from_secs(300);
/// The most that a player's own buffer adds: it has no reason to call before that has played.
const LEAD_MAX: Duration = Duration::from_secs(120);
/// A player asks for a segment every few seconds. One that is silent for this long has paused or left.
const QUIET: Duration = Duration::from_secs(10);
/// A client that took a block this recently is taken to be playing.
const LIVELY: Duration = Duration::from_secs(2);
/// More than the sockets of a client that never reads can swallow.
const SWALLOWED_BYTES_MAX: u64 = 6 << 20;
/// A socket that takes more after being full for this long is being read.
const FULL_TIME_MIN: Duration = Duration::from_millis(500);

/// What a session's client has lately done.
#[derive(Debug, Clone)]
pub(super) struct Lease {
    renewed: Instant,
    lead: Duration,
    pub responses: usize,
    /// Whether it has asked for media.
    pub mid_play: bool,
    /// Whether its last response reached the end.
    pub finished: bool,
    pub paused: bool,
    /// Whether it has shown that it reads what it is sent.
    pub reads: bool,
    /// Whether a response has been sent in full.
    pub served: bool,
    sent_bytes: u64,
}

impl Lease {
    pub fn new(now: Instant) -> Self {
        Self {
            renewed: now,
            lead: Duration::ZERO,
            responses: 0,
            mid_play: false,
            finished: false,
            paused: false,
            reads: false,
            served: false,
            sent_bytes: 0,
        }
    }

    pub fn renew(&mut self, now: Instant) {
        self.renewed = now;
    }

    /// A response has had `bytes` taken, which took `time`, and is asked for more.
    pub fn note_taken(&mut self, bytes: u64, time: Duration) {
        self.sent_bytes += bytes;
        self.reads |= self.sent_bytes > SWALLOWED_BYTES_MAX || time > FULL_TIME_MIN;
    }

    pub fn note_lead(&mut self, lead_s: f64) {
        self.lead = Duration::from_secs_f64(lead_s.clamp(0.0, LEAD_MAX.as_secs_f64()));
    }

    pub fn length(&self) -> Duration {
        match self {
            Self { paused: true, .. } => PAUSED,
            Self { reads: false, .. } => UNUSED,
            Self { responses: 1.., .. } => STUCK + self.lead,
            Self { mid_play: true, finished: false, .. } => BETWEEN + self.lead,
            _ => UNUSED,
        }
    }

    pub fn renewed(&self) -> Instant {
        self.renewed
    }

    pub fn has_lapsed(&self, now: Instant) -> bool {
        now > self.renewed + self.length()
    }

    /// Whether it has played, and stopped asking without a word.
    pub fn is_quiet(&self, now: Instant) -> bool {
        self.mid_play && self.responses == 0 && !self.paused && now > self.renewed + QUIET
    }

    pub fn is_playing(&self, now: Instant) -> bool {
        self.mid_play && now <= self.renewed + LIVELY
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_lasts_as_long_as_the_client_has_reason_to_be_quiet() {
        let start = Instant::now();
        let lapses_after_s =
            |lease: &Lease| (0..).find(|&s| lease.has_lapsed(start + Duration::from_secs(s + 1))).unwrap();
        let mut lease = Lease::new(start);
        assert_eq!(lapses_after_s(&lease), 10);
        lease.mid_play = true;
        lease.note_lead(30.0);
        lease.note_taken(4 << 20, Duration::from_millis(1));
        assert_eq!(lapses_after_s(&lease), 10, "its sockets may have swallowed that");
        lease.note_taken(1, Duration::from_secs(1));
        assert_eq!(lapses_after_s(&lease), 50);
        lease.responses = 1;
        lease.note_lead(7200.0);
        assert_eq!(lapses_after_s(&lease), 180);
        lease.paused = true;
        lease.renew(start + Duration::from_secs(100));
        assert_eq!(lapses_after_s(&lease), 400);
    }
}
