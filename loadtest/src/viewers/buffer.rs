//! A player's buffer, in seconds of media. It does no I/O and is handed the time.

/// Keeps rounding between bytes and seconds from holding playback back.
const ROUNDING_S: f64 = 1e-6;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Phase {
    Filling { since_s: f64 },
    Playing,
    Paused,
}

/// Where playback stands and how much is held beyond it.
#[derive(Debug)]
pub struct Buffer {
    start_s: f64,
    most_s: f64,
    duration_s: f64,
    phase: Phase,
    clock_s: f64,
    position_s: f64,
    received_s: f64,
    /// Time spent dry while playing. Starting and seeking are not part of it.
    pub stalled_s: f64,
    /// How long each filling took: first the start, then each seek.
    pub waits_s: Vec<f64>,
}

impl Buffer {
    /// A player that was asked to play at time zero, starts once it holds `start_s`, and holds at
    /// most `most_s`.
    pub fn new(start_s: f64, most_s: f64, duration_s: f64) -> Self {
        Self {
            start_s,
            most_s,
            duration_s,
            phase: Phase::Filling { since_s: 0.0 },
            clock_s: 0.0,
            position_s: 0.0,
            received_s: 0.0,
            stalled_s: 0.0,
            waits_s: Vec::new(),
        }
    }

    /// The media has arrived up to this point in the title.
    pub fn receive(&mut self, up_to_s: f64) {
        self.received_s = self.received_s.max(up_to_s);
    }

    /// Plays on until `now_s`.
    pub fn advance(&mut self, now_s: f64) {
        match self.phase {
            Phase::Playing => {
                let due_s = (self.position_s + now_s - self.clock_s).min(self.duration_s);
                self.position_s = due_s.min(self.received_s);
                self.stalled_s += due_s - self.position_s;
            }
            Phase::Filling { since_s } => {
                if self.received_s + ROUNDING_S >= (self.position_s + self.start_s).min(self.duration_s) {
                    self.waits_s.push(now_s - since_s);
                    self.phase = Phase::Playing;
                }
            }
            Phase::Paused => {}
        }
        self.clock_s = now_s;
    }

    /// Drops what is held and fills again from `to_s`.
    pub fn seek(&mut self, to_s: f64) {
        (self.position_s, self.received_s) = (to_s, to_s);
        self.phase = Phase::Filling { since_s: self.clock_s };
    }

    /// Stops or restarts playback. It has no effect while filling.
    pub fn set_paused(&mut self, paused: bool) {
        if self.filling_for_s().is_none() {
            self.phase = if paused { Phase::Paused } else { Phase::Playing };
        }
    }

    /// Whether the picture is meant to be moving.
    pub fn is_playing(&self) -> bool {
        self.phase == Phase::Playing
    }

    /// How long the present start or seek has taken so far.
    pub fn filling_for_s(&self) -> Option<f64> {
        match self.phase {
            Phase::Filling { since_s } => Some(self.clock_s - since_s),
            _ => None,
        }
    }

    /// The point in the title beyond which the player reads nothing for now.
    pub fn wanted_s(&self) -> f64 {
        self.position_s + self.most_s
    }

    /// The title's length.
    pub fn duration_s(&self) -> f64 {
        self.duration_s
    }

    /// Media held and not yet played.
    pub fn held_s(&self) -> f64 {
        self.received_s - self.position_s
    }

    /// Whether the title has been played to its end.
    pub fn has_ended(&self) -> bool {
        self.is_playing() && self.position_s >= self.duration_s
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs from second `from` to second `to`, with media arriving at `speed` times real time.
    fn feed(buffer: &mut Buffer, from: u32, to: u32, speed: f64) {
        for tick in from * 64 + 1..=to * 64 {
            buffer.receive((buffer.received_s + speed / 64.0).min(buffer.wanted_s()));
            buffer.advance(f64::from(tick) / 64.0);
        }
    }

    fn full_at_ten_seconds() -> Buffer {
        let mut buffer = Buffer::new(1.0, 10.0, 600.0);
        feed(&mut buffer, 0, 10, 4.0);
        buffer
    }

    #[test]
    fn a_fast_server_starts_playback_early_and_fills_the_buffer_to_its_limit() {
        let buffer = full_at_ten_seconds();
        assert_eq!((buffer.waits_s.as_slice(), buffer.stalled_s), ([0.25].as_slice(), 0.0));
        assert!((9.9..=10.0).contains(&buffer.held_s()));
    }

    #[test]
    fn an_outage_stalls_for_as_long_as_it_outlasts_the_buffer() {
        let mut buffer = full_at_ten_seconds();
        let held_s = buffer.held_s();
        feed(&mut buffer, 10, 23, 0.0);
        feed(&mut buffer, 23, 30, 4.0);
        assert_eq!(buffer.stalled_s, 13.0 - held_s);
    }

    #[test]
    fn a_server_at_half_speed_stalls_half_the_time_once_the_first_second_is_spent() {
        let mut buffer = Buffer::new(1.0, 10.0, 600.0);
        feed(&mut buffer, 0, 24, 0.5);
        assert_eq!((buffer.waits_s[0], buffer.stalled_s), (2.0, 10.0));
    }

    #[test]
    fn the_wait_after_a_seek_is_not_a_stall() {
        let mut buffer = full_at_ten_seconds();
        buffer.seek(300.0);
        feed(&mut buffer, 10, 13, 0.0);
        assert_eq!((buffer.held_s(), buffer.filling_for_s()), (0.0, Some(3.0)));
        feed(&mut buffer, 13, 20, 2.0);
        assert_eq!((buffer.waits_s[1], buffer.stalled_s), (3.5, 0.0));
    }

    #[test]
    fn a_paused_player_uses_nothing() {
        let mut buffer = full_at_ten_seconds();
        let held_s = buffer.held_s();
        buffer.set_paused(true);
        feed(&mut buffer, 10, 100, 0.0);
        buffer.set_paused(false);
        feed(&mut buffer, 100, 101, 0.0);
        assert_eq!((buffer.held_s(), buffer.stalled_s), (held_s - 1.0, 0.0));
    }

    #[test]
    fn a_title_shorter_than_the_start_threshold_plays_and_ends_without_a_stall() {
        let mut buffer = Buffer::new(1.0, 10.0, 0.5);
        buffer.receive(0.5);
        buffer.advance(0.1);
        buffer.advance(5.0);
        assert!(buffer.has_ended());
        assert_eq!(buffer.stalled_s, 0.0);
    }
}
