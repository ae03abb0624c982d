//! A viewer: a player with a buffer, and the streams from which it takes blocks.

use std::sync::Arc;
use std::time::Duration;

use ropewalk_placement::{Curve, Demand, Extents};
use ropewalk_scheduler::{LaneId, Scheduler, StreamId, TaskId};

/// What a player holds before it starts.
pub(super) const START_S: f64 = 1.0;

/// How a viewer reads.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Player {
    /// The most that it holds; infinite for a download.
    pub buffer_s: f64,
    /// Whether it fetches each lane by itself, in segments, rather than one interleaved file.
    pub segmented: bool,
    /// How long it is prepared to wait for a longer read-ahead.
    pub max_wait_s: f64,
}

impl Player {
    /// One that plays an MP4 file, as the benchmarks' viewers do.
    pub const PROGRESSIVE: Self = Self::holding(10.0);
    /// One that plays HLS or DASH. Give it a title in segments.
    pub const SEGMENTED: Self = Self { segmented: true, ..Self::holding(30.0) };

    /// One that plays an MP4 file and holds up to `buffer_s`.
    pub const fn holding(buffer_s: f64) -> Self {
        Self { buffer_s, segmented: false, max_wait_s: 0.0 }
    }
}

#[derive(Debug)]
pub(super) struct Lane {
    pub id: LaneId,
    pub curve: Curve,
    pub extents: Arc<Extents>,
    /// The block that the player takes next.
    pub next: usize,
    /// Whether the player has any use for it.
    pub wanted: bool,
}

/// A viewer in a [`super::World`].
#[derive(Debug)]
pub struct Viewer {
    /// What it asks of the disk.
    pub demand: Demand,
    /// How it reads.
    pub player: Player,
    /// Whether it has stopped playing. It still fills its buffer.
    pub paused: bool,
    /// Whether it has left.
    pub gone: bool,
    /// Whether it has started, since it came or last sought.
    pub playing: bool,
    /// Where in the title it is.
    pub played_s: f64,
    /// How long it last waited to start; infinite until it has.
    pub start_s: f64,
    /// How long it has stood still for lack of a block.
    pub stalled_s: f64,
    /// What the disk has read for it.
    pub read_bytes: u64,
    pub(super) lanes: Vec<Lane>,
    /// The last of the index reads that come before its first block.
    pub(super) index: Option<TaskId>,
    pub(super) asked_s: f64,
}

impl Viewer {
    /// Up to where in the title it has all that it plays.
    pub fn fetched_s(&self) -> f64 {
        let wanted = self.lanes.iter().filter(|lane| lane.wanted);
        wanted.map(|lane| lane.curve.due_s(lane.next)).fold(f64::INFINITY, f64::min)
    }

    /// Has a segmented player never ask for a lane. Call it before the world runs on.
    pub fn ignore(&mut self, lane: usize) {
        self.lanes[lane].wanted = false;
    }

    /// Each lane with its blocks, at normal speed.
    pub fn lanes(&self) -> impl Iterator<Item = (LaneId, &Curve)> {
        self.lanes.iter().map(|lane| (lane.id, &lane.curve))
    }

    pub(super) fn streams(&self) -> Vec<StreamId> {
        self.lanes.iter().filter(|lane| lane.id.lane == 0).map(|lane| lane.id.stream).collect()
    }

    /// Asks for every lane from its next block on.
    pub(super) fn request(&self, now: Duration, scheduler: &mut Scheduler) {
        for lanes in self.lanes.chunk_by(|a, b| a.id.stream == b.id.stream).filter(|lanes| lanes[0].wanted) {
            scheduler.seek(now, lanes[0].id.stream, &lanes.iter().map(|lane| lane.next).collect::<Vec<_>>());
        }
    }

    /// Plays for `tick_s`, and then takes what it has room for.
    pub(super) fn watch(&mut self, now: Duration, tick_s: f64, scheduler: &mut Scheduler) {
        if self.playing && !self.paused {
            let due_s = self.played_s + tick_s * self.demand.speed;
            self.played_s = due_s.min(self.fetched_s());
            self.stalled_s += (due_s - self.played_s) / self.demand.speed;
        }
        let until_s = self.played_s + self.player.buffer_s * self.demand.speed;
        for lanes in self.lanes.chunk_by_mut(|a, b| a.id.stream == b.id.stream) {
            while self.index.is_none() && take(lanes, now, until_s, scheduler) {}
        }
        if !self.playing && self.fetched_s() >= self.played_s + START_S * self.demand.speed {
            (self.playing, self.start_s) = (true, now.as_secs_f64() - self.asked_s);
        }
    }
}

/// Takes the earliest block of one stream's lanes, if it is due before `until_s` and ready.
fn take(lanes: &mut [Lane], now: Duration, until_s: f64, scheduler: &mut Scheduler) -> bool {
    let due_s = |lane: &Lane| lane.curve.due_s(lane.next);
    let Some(lane) = lanes.iter_mut().min_by(|a, b| due_s(a).total_cmp(&due_s(b))) else { return false };
    let ready = lane.wanted
        && due_s(lane) < until_s
        && scheduler.held(lane.id).contains(&lane.next)
        && scheduler.progress(now, lane.id.stream).is_some_and(|progress| progress.released);
    if ready {
        scheduler.handle_take(now, lane.id, lane.next);
        lane.next += 1;
    }
    ready
}
