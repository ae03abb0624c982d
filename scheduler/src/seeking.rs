//! Where a reader is: viewers who begin, who seek, and who return in mid-play.

use std::time::Duration;

use ropewalk_placement::read_ahead::{self, Service};
use ropewalk_placement::{CUSHION_S, Class, predictive};

use super::stream::Phase;
use super::{Event, Scheduler, StreamId};

impl Scheduler {
    /// Puts the reader before block `gets[n]` of each lane `n`.
    ///
    /// A running reader who merely goes on is not disturbed. Any other waits for
    /// [`Event::Released`]. Afterwards, drop what lies outside [`Self::held`].
    pub fn seek(&mut self, now: Duration, id: StreamId, gets: &[usize]) {
        self.seek_at(now, id, gets, 0.0);
    }

    /// The same for any stream. The reader of a striped one is at `at_s`, at normal speed.
    pub(super) fn seek_at(&mut self, now: Duration, id: StreamId, gets: &[usize], at_s: f64) {
        let now_s = now.as_secs_f64();
        self.note_present(id);
        // Lanes that were just loaded learn from the plan whether they are guaranteed.
        if self.planning.is_invalid() && self.streams.get(&id).is_some_and(|stream| stream.planned) {
            self.catch_up(now_s);
        }
        let Some(stream) = self.streams.get_mut(&id) else { return };
        stream.advance(now_s);
        let goes_on = stream.place_reader(at_s)
            && stream.lanes.iter().zip(gets).all(|(lane, &get)| lane.continues_at(get));
        if !goes_on && stream.booking.is_some() && stream.has_run && stream.returning_lead_s.is_none() {
            self.planning.waste.add(now_s, self.unplayed_s(&self.streams[&id]));
        }
        let Some(stream) = self.streams.get_mut(&id) else { return };
        stream.lanes.iter_mut().zip(gets).for_each(|(lane, &get)| lane.move_to(get));
        stream.clock_s = stream.clock_s.min(stream.get_s());
        if goes_on && stream.is_active() {
            return;
        }
        // A reader who hung up may have dropped its buffer, even if it comes back for the next block.
        (stream.clock_s, stream.assumed_s) = (stream.get_s(), 0.0);
        if goes_on && stream.has_taken && stream.was_running {
            stream.returning_lead_s.get_or_insert(0.0);
        }
        if !goes_on {
            (stream.start_s, stream.sought) = (stream.get_s(), true);
            stream.seek_credit = (stream.seek_credit - 1.0).max(-1.0);
        }
        if stream.phase == Phase::Running {
            self.planning.invalidate();
        }
        (stream.phase, stream.since_s, stream.was_running) = (Phase::Starting, now_s, false);
        self.set_read_ahead(id);
        self.run_returning(now_s, id);
        self.release_ready(now_s);
    }

    /// Says that a new stream is for a viewer who is playing, with about `lead_s` in hand: after a
    /// restart, a failover or a change of rendition. It can't wait its turn, so it runs from its first seek
    /// on, and is read when its lead makes it the most urgent.
    pub fn note_returning(&mut self, now: Duration, id: StreamId, lead_s: f64) {
        if let Some(stream) = self.streams.get_mut(&id).filter(|stream| !stream.has_taken) {
            (stream.has_run, stream.returning_lead_s) = (true, Some(lead_s));
            self.note_return(now.as_secs_f64());
            self.run_returning(now.as_secs_f64(), id);
        }
    }

    fn run_returning(&mut self, now_s: f64, id: StreamId) {
        let Some(stream) = self.streams.get_mut(&id).filter(|stream| stream.is_active()) else { return };
        let Some(lead_s) = stream.returning_lead_s.take() else { return };
        // A guarantee holds only from a safe state, and whoever asks for the start is not in mid-play.
        let is_guaranteed = stream.booking.as_ref().is_some_and(|it| it.demand.class == Class::Guaranteed);
        let is_at_start =
            stream.reader_s.map_or(stream.lanes.iter().all(|lane| lane.get == 0), |it| it <= 0.0);
        if is_guaranteed || is_at_start {
            return;
        }
        stream.assumed_s = lead_s.min(stream.get_s());
        stream.clock_s = stream.get_s() - stream.assumed_s;
        (stream.start_s, stream.sought) = (stream.start_s.min(stream.clock_s - CUSHION_S), false);
        self.run(now_s, id);
    }

    /// Lets a stream's reader take blocks.
    pub(super) fn run(&mut self, now_s: f64, id: StreamId) {
        let Some(stream) = self.streams.get_mut(&id) else { return };
        (stream.phase, stream.since_s) = (Phase::Running, now_s);
        (stream.has_run, stream.was_running, stream.planned) = (true, true, stream.booking.is_some());
        if stream.planned {
            self.planning.invalidate();
        }
        self.events.push_back(Event::Released(id));
    }

    fn set_read_ahead(&mut self, id: StreamId) {
        let (plan, model) = (self.planning.plan, self.planning.conditions.expected);
        let Some(stream) = self.streams.get_mut(&id) else { return };
        // The next read waits for the operation in progress, and then takes its own time.
        let latency_s = CUSHION_S + 2.0 * model.random_s(model.operation_bytes_max() as f64);
        stream.read_ahead_s = stream.booking.as_ref().map_or(latency_s, |booking| {
            let lanes: Vec<_> = stream.lanes.iter().map(|lane| (&lane.curve, lane.get)).collect();
            let demand = &booking.demand;
            // In a busy scene it has the surge that admission allowed for, and the disk's headroom.
            let deviation: f64 = demand.flows().map(|lane| lane.deviation_bytes_per_s(1.0)).sum();
            let bytes_per_s = demand.mean_bytes_per_s()
                + predictive::deviations_for(demand.tolerance) * deviation
                + plan.headroom() * model.transfer_bytes_per_s;
            let service = Service { latency_s, bytes_per_s: bytes_per_s.min(model.transfer_bytes_per_s) };
            let least_s = read_ahead::least_s(&lanes, stream.get_s(), service, demand.tolerance);
            match booking.advance_bytes {
                bytes if bytes > 0 && !stream.has_run => {
                    least_s.max(read_ahead::span_of_bytes_s(&lanes, stream.get_s(), bytes))
                }
                // The memory that it was booked for bounds what it can hold.
                _ => least_s.min(latency_s.max(plan.stock_s + plan.run_s / 2.0)),
            }
        });
    }
}
