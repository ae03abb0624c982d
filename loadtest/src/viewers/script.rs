//! When one viewer seeks, pauses and leaves. Times count from when it first asked.

use fastrand::Rng;

use super::Run;
use super::audience::{Part, Span};
use super::buffer::Buffer;

#[derive(Debug, Clone, Copy)]
pub(super) enum Action {
    Seek(f64),
    Leave,
}

pub(super) struct Script<'a> {
    pub pauses: usize,
    run: &'a Run,
    rng: Rng,
    arrival_s: f64,
    seek_at_s: f64,
    toggle_at_s: f64,
    leave_at_s: f64,
}

impl<'a> Script<'a> {
    pub fn new(run: &'a Run, part: &Part, mut rng: Rng) -> Self {
        let mut first = |does: bool, every: Span| if does { every.draw(&mut rng) } else { f64::INFINITY };
        let seek_at_s = match run.habits.seek_at_s.filter(|_| part.seeks) {
            Some(at_s) => at_s - part.arrival_s,
            None => first(part.seeks, run.audience.seek_every_s),
        };
        let toggle_at_s = first(part.pauses, run.audience.pause_every_s);
        Self {
            pauses: 0,
            run,
            rng,
            arrival_s: part.arrival_s,
            seek_at_s,
            toggle_at_s,
            leave_at_s: f64::INFINITY,
        }
    }

    /// Its stay begins.
    pub fn admit(&mut self, now_s: f64) {
        if let Some(stay_s) = self.run.habits.stay_s {
            self.leave_at_s = now_s - stay_s * self.rng.f64().ln();
        }
    }

    /// Pauses or resumes `buffer` if it is time to, and says what else the viewer does now.
    pub fn poll(&mut self, now_s: f64, buffer: &mut Buffer) -> Option<Action> {
        let audience = &self.run.audience;
        if buffer.filling_for_s().is_some() {
            return None;
        }
        if buffer.has_ended() || now_s >= self.leave_at_s {
            return Some(Action::Leave);
        }
        if now_s >= self.seek_at_s && buffer.is_playing() {
            // Far enough from the end to keep loading the server until the next seek, or the end of the run.
            let playing_s;
            (self.seek_at_s, playing_s) = match self.run.habits.seek_at_s {
                Some(_) => (f64::INFINITY, self.run.length_s() - self.arrival_s - now_s),
                None => (now_s + audience.seek_every_s.draw(&mut self.rng), audience.seek_every_s.1),
            };
            let latest_s = buffer.duration_s() - playing_s - audience.buffer_s - 1.0;
            return Some(Action::Seek(self.rng.f64() * latest_s.max(0.0)));
        }
        if now_s >= self.toggle_at_s {
            let pausing = buffer.is_playing();
            buffer.set_paused(pausing);
            self.pauses += usize::from(pausing);
            self.toggle_at_s =
                now_s + if pausing { audience.pause_s } else { audience.pause_every_s }.draw(&mut self.rng);
        }
        None
    }
}
