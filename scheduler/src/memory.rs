//! One pool of memory for all of a disk's streams, and who gives some back when it runs out.

use std::time::Duration;

use ropewalk_placement::predictive::STOCK_S_MIN;
use ropewalk_placement::{Booking, Demand, admission};

use super::lane::Lane;
use super::stream::{Phase, Presence, Stream};
use super::{Event, LaneId, Scheduler, Work};

/// Holding more playing time than this for a stream saves next to no seeks.
const USEFUL_S: f64 = 20.0;

/// From whom memory may be taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Victims {
    /// Streams that are paused, gone, unreserved or downloading.
    Idle,
    /// The same but for those that are paused on a reservation.
    IdleUnlessPaused,
    /// The idle first, and then whoever holds the most.
    Anyone,
}

impl Scheduler {
    /// The memory that its streams hold or are reading into.
    pub fn used_bytes(&self) -> u64 {
        self.lanes().map(|(_, _, lane)| lane.used_bytes()).sum()
    }

    /// The most memory that would be of use to those who are admitted.
    pub fn useful_memory_bytes(&self) -> u64 {
        let useful = |booking: &Booking| {
            booking.demand.fixed_bytes + (booking.demand.mean_bytes_per_s() * USEFUL_S) as u64
        };
        self.pinned_bytes + self.present_bookings().into_iter().map(useful).sum::<u64>()
    }

    /// Whether every reservation would pass admission with the memory that it has now.
    pub fn keeps_promises(&self, now: Duration) -> bool {
        admission::admit(
            &self.conditions(now.as_secs_f64()),
            &self.present_bookings(),
            Demand::default(),
            0.0,
        )
        .is_ok()
    }

    /// The memory for its streams.
    pub(super) fn memory_bytes(&self) -> u64 {
        self.settings.memory_bytes.saturating_sub(self.pinned_bytes)
    }

    pub(super) fn watermark_bytes(&self) -> u64 {
        admission::watermark_bytes(self.settings.memory_bytes)
    }

    /// What is neither in use nor set aside; below zero just after a guarantee was given.
    pub(super) fn free_bytes(&self) -> i64 {
        let lanes = self.lanes().map(|(_, _, lane)| lane.used_bytes().max(reserve_bytes(lane)));
        let fixed =
            self.streams.values().filter_map(|stream| Some(stream.booking.as_ref()?.demand.fixed_bytes));
        // A read keeps its memory to the end, even when its reader has moved on.
        let abandoned = self.in_flight.iter().filter_map(|flight| match flight.operation.work {
            Work::Read(id, _) => {
                let awaited =
                    self.lane(id).and_then(|lane| lane.reading).is_some_and(|it| it.0 == flight.operation.id);
                (!awaited).then_some(flight.bytes)
            }
            Work::Task(_) => None,
        });
        self.memory_bytes() as i64 - lanes.chain(fixed).chain(abandoned).sum::<u64>() as i64
    }

    /// How much `lane` can read when `free_bytes` are there for the taking.
    pub(super) fn room_bytes(&self, lane: &Lane, free_bytes: i64) -> u64 {
        reserve_bytes(lane).saturating_sub(lane.used_bytes()) + free_bytes.max(0) as u64
    }

    /// Drops blocks from the far end of FIFOs until `wanted_bytes` are free or nobody can spare any.
    /// Returns what is free.
    pub(super) fn make_room(&mut self, wanted_bytes: i64, victims: Victims, except: Option<LaneId>) -> i64 {
        let mut free_bytes = self.free_bytes();
        if free_bytes >= wanted_bytes {
            return free_bytes;
        }
        let mut spare: Vec<_> = (self.lanes())
            .filter(|(id, _, lane)| lane.reading.is_none() && Some(*id) != except)
            .map(|(id, stream, lane)| {
                (self.is_idle(stream, lane), id, self.kept_end(stream, lane), stream, lane)
            })
            .filter(|&(idle, _, kept_end, stream, lane)| {
                kept_end < lane.put
                    && match victims {
                        Victims::Idle => idle,
                        Victims::IdleUnlessPaused => idle && !stream.is_paused(),
                        Victims::Anyone => true,
                    }
            })
            .map(|(idle, id, kept_end, stream, lane)| {
                (idle, (lane.curve.due_s(lane.put - 1) - stream.get_s()) / lane.stretch, id, kept_end)
            })
            .collect();
        spare.sort_by(|a, b| b.0.cmp(&a.0).then(b.1.total_cmp(&a.1)));
        for (_, _, id, kept_end) in spare {
            let Some(stream) = self.streams.get_mut(&id.stream) else { continue };
            let lane = &mut stream.lanes[id.lane];
            let (put, charged) = (lane.put, |lane: &Lane| lane.used_bytes().max(reserve_bytes(lane)) as i64);
            while lane.put > kept_end && free_bytes < wanted_bytes && lane.used_bytes() > reserve_bytes(lane)
            {
                free_bytes += charged(lane);
                lane.put -= 1;
                free_bytes -= charged(lane);
            }
            if lane.put < put {
                self.events.push_back(Event::Trimmed(id));
            }
        }
        free_bytes
    }

    fn is_idle(&self, stream: &Stream, lane: &Lane) -> bool {
        let plan = &self.planning.plan;
        let lead_s = stream.get_s() - stream.clock_s;
        let is_queued = stream.phase == Phase::Starting && stream.booking.is_some();
        !is_queued
            && (!stream.is_promised()
                || stream.is_stopped()
                || lead_s > plan.stock_s + plan.run_s * lane.stretch)
    }

    /// Where the blocks end that a lane is not to lose.
    fn kept_end(&self, stream: &Stream, lane: &Lane) -> usize {
        let kept_s = match (&stream.booking, stream.phase) {
            _ if stream.presence == Presence::Absent => 0.0,
            (None, Phase::Running) if stream.is_draining => return lane.put,
            (None, _) | (_, Phase::Suspended) => STOCK_S_MIN,
            (Some(_), Phase::Starting) => {
                stream.read_ahead_s.max(STOCK_S_MIN + self.planning.plan.round_s / 4.0)
            }
            // What it was booked for: on average a lane holds half a read.
            (Some(_), Phase::Running) => {
                STOCK_S_MIN + self.planning.plan.round_s * lane.stretch / 4.0 + stream.advance_left_s()
            }
        };
        let guaranteed_s = lane.guarantee.map_or(0.0, |it| it.buffer_s);
        lane.curve.blocks_before(stream.get_s() + kept_s.max(guaranteed_s)).max(lane.get)
    }
}

fn reserve_bytes(lane: &Lane) -> u64 {
    lane.guarantee.map_or(0, |it| it.reserve_bytes)
}
