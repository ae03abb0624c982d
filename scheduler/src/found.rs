//! Blocks that are in memory already, and the memory that is pinned for viewers who share them.

use std::ops::Range;
use std::time::Duration;

use ropewalk_placement::{Demand, sharing};

use super::lane::Lane;
use super::stream::{Phase, Stream};
use super::{LaneId, OperationId, Scheduler, StreamId};

impl Scheduler {
    /// The blocks that a lane would take if they cost the disk nothing.
    pub fn wanted_blocks(&self, id: LaneId) -> Range<usize> {
        let stream = self.streams.get(&id.stream).filter(|stream| stream.is_active());
        let Some((stream, lane)) = stream.zip(self.lane(id).filter(|lane| lane.can_read())) else {
            return 0..0;
        };
        let span_s = stream.paid_level_s(lane, &self.planning).max(self.read_ahead_s(stream));
        lane.put..lane.curve.blocks_before(stream.get_s() + span_s).max(lane.put)
    }

    /// Takes those of [`Self::wanted_blocks`] before `end` that it has room for, and says where they end.
    pub fn handle_found(&mut self, now: Duration, id: LaneId, end: usize) -> usize {
        let Some((stream, lane)) = self.streams.get(&id.stream).zip(self.lane(id)) else { return 0 };
        let is_starting = stream.phase == Phase::Starting;
        let kept_bytes = self.watermark_bytes() as i64 / if is_starting { 2 } else { 1 };
        let end = end
            .min(lane.curve.blocks_within(lane.put, self.room_bytes(lane, self.free_bytes() - kept_bytes)));
        if let Some(stream) = self.streams.get_mut(&id.stream) {
            stream.advance(now.as_secs_f64());
            stream.lanes[id.lane].put = end;
        }
        if is_starting {
            self.release_ready(now.as_secs_f64());
        }
        end
    }

    /// Notes that some of a read's blocks were in memory, so that its time says nothing of the disk.
    pub fn discount(&mut self, id: OperationId) {
        self.in_flight
            .iter_mut()
            .filter(|it| it.operation.id == id)
            .for_each(|flight| flight.is_sample = false);
        self.head_lost = true;
    }

    /// Notes that a new stream is for a viewer who is playing already, and so comes before newcomers.
    pub fn note_running(&mut self, id: StreamId) {
        self.streams.entry(id).and_modify(|stream| stream.has_run = true);
    }

    /// Keeps a stream that has no reservation from starting until it gets one, or no longer.
    pub(super) fn await_booking(&mut self, id: StreamId, awaits: bool) {
        self.streams.entry(id).and_modify(|stream| stream.awaits_booking = awaits);
    }

    /// The reader waits for the next block of a lane.
    pub(super) fn note_asking(&mut self, now: Duration, id: LaneId) {
        self.streams.entry(id.stream).and_modify(|stream| stream.ask(now.as_secs_f64(), id.lane));
    }

    /// The next block that a lane's reader will begin.
    pub fn get_point(&self, id: LaneId) -> usize {
        self.lane(id).map_or(0, |lane: &Lane| lane.get)
    }

    /// Whether a stream has a reader.
    pub fn is_active(&self, id: StreamId) -> bool {
        self.streams.get(&id).is_some_and(Stream::is_active)
    }

    /// Whether further readers can rely on a stream: it is being read for, with a full share of the disk.
    pub fn can_carry(&self, id: StreamId) -> bool {
        self.streams
            .get(&id)
            .is_some_and(|it| it.is_active() && it.present_booking().is_some() && !it.has_advance())
    }

    /// How many seconds of `demand` are better kept in memory than read again by a stream of its own.
    pub fn worth_s(&self, demand: &Demand) -> f64 {
        sharing::worth_s(&self.planning.conditions.expected, self.settings.memory_bytes, demand)
    }

    /// What is pinned, and all its memory.
    pub fn pinned_of_bytes(&self) -> (u64, u64) {
        (self.pinned_bytes, self.settings.memory_bytes)
    }

    /// Whether every reservation is kept with `bytes` more pinned. They may be for a stream that is
    /// `leaving` to share another, with what it demands.
    pub fn can_pin(&self, now: Duration, bytes: u64, leaving: Option<(StreamId, &Demand)>) -> bool {
        let staying = self.streams.iter().filter(|(id, _)| leaving.is_none_or(|it| it.0 != **id));
        let booked: Vec<_> = staying.filter_map(|(_, stream)| stream.present_booking()).collect();
        let conditions = self.conditions(now.as_secs_f64());
        let within = self.pinned_bytes + bytes <= sharing::pinned_bytes_max(self.settings.memory_bytes);
        bytes == 0 || (within && sharing::can_spare(&conditions, &booked, bytes))
    }
}
