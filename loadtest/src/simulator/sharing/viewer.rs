//! A viewer who reads as a node's responses do, and after a wait asks again only when woken.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};

use ropewalk_placement::Demand;
use ropewalk_placement::admission::Shortage;
use ropewalk_scheduler::sharing::{FedBy, ReadPlan, Reader, Take};

use super::Disk;
use super::memory::{Track, Tracks};
use crate::simulator::Player;
use crate::simulator::viewer::START_S;

/// A viewer in a [`super::SharingWorld`].
pub struct SharingViewer {
    /// Whether it has stopped playing. It still fills its buffer.
    pub paused: bool,
    /// Whether it has left.
    pub gone: bool,
    /// Where in the title it is.
    pub played_s: f64,
    /// How long it has stood still for lack of a block.
    pub stalled_s: f64,
    /// How long it has played without a reservation.
    pub unreserved_s: f64,
    /// What it was told when a block could not be had.
    pub failure: Option<String>,
    player: Player,
    playing: bool,
    requests: Vec<Request>,
}

/// One file that the player fetches: the whole title, or one track's segments.
struct Request {
    reader: Reader<Tracks>,
    demand: Demand,
    tracks: Vec<Track>,
    /// The next block of each track.
    gets: Vec<usize>,
    asleep: Arc<Asleep>,
}

#[derive(Default)]
struct Asleep(AtomicBool);

impl Wake for Asleep {
    fn wake(self: Arc<Self>) {
        self.0.store(false, Ordering::Relaxed);
    }
}

impl SharingViewer {
    pub(super) fn new(plans: &[Arc<ReadPlan<Tracks>>], player: Player) -> Self {
        let request = |plan: &Arc<ReadPlan<Tracks>>| {
            let mut reader = Reader::new(Some(plan.clone()));
            reader.aim_at_start();
            let (demand, tracks, gets) =
                (plan.demand.clone(), plan.tracks.clone(), vec![0; plan.tracks.len()]);
            Request { reader, demand, tracks, gets, asleep: Arc::default() }
        };
        Self {
            paused: false,
            gone: false,
            played_s: 0.0,
            stalled_s: 0.0,
            unreserved_s: 0.0,
            failure: None,
            player,
            playing: false,
            requests: plans.iter().map(request).collect(),
        }
    }

    /// Whether it has started, since it came or last sought.
    pub fn is_playing(&self) -> bool {
        self.playing
    }

    /// Up to where in the title it has all that it plays; infinite once it has everything.
    pub fn fetched_s(&self) -> f64 {
        self.requests.iter().map(|request| request.next().1).fold(f64::INFINITY, f64::min)
    }

    pub(super) fn book(&mut self, disk: &Disk) -> Result<(), Shortage> {
        let mut asked: Vec<_> = self.requests.iter_mut().map(|it| (&mut it.reader, &it.demand)).collect();
        Reader::admit(disk, &mut asked, Some(self.player.max_wait_s))
    }

    /// What feeds each of its requests, if all have a reservation.
    pub(super) fn fed_by(&self, disk: &Disk) -> Option<Vec<FedBy>> {
        self.requests.iter().map(|request| request.reader.fed_by(disk)).collect()
    }

    pub(super) fn seek(&mut self, disk: &Disk, time_s: f64) {
        for request in &mut self.requests {
            request.gets = request.tracks.iter().map(|track| track.curve.blocks_before(time_s)).collect();
            request.asleep = Arc::default();
            request.reader.seek(disk, &request.gets);
        }
        (self.playing, self.played_s) = (false, self.fetched_s().min(self.duration_s()));
    }

    pub(super) fn leave(&mut self, disk: &Disk) {
        self.gone = true;
        self.requests.iter_mut().for_each(|request| request.reader.close(disk));
    }

    /// Plays for `tick_s`, and then takes what it has room for. It leaves at the end, or on a failure.
    pub(super) fn watch(&mut self, disk: &Disk, tick_s: f64) {
        if self.playing && !self.paused {
            let due_s = self.played_s + tick_s;
            self.played_s = due_s.min(self.fetched_s());
            self.stalled_s += due_s - self.played_s;
        }
        // A session that has lost its reservation keeps asking while it plays.
        let needs_one = !self.paused && self.fetched_s().is_finite();
        if needs_one && self.fed_by(disk).is_none() {
            self.unreserved_s += tick_s;
            let _ = self.book(disk);
        }
        let until_s = self.played_s + self.player.buffer_s;
        self.failure = self.requests.iter_mut().try_for_each(|request| request.fetch(disk, until_s)).err();
        self.playing |= self.fetched_s() >= self.played_s + START_S;
        if self.failure.is_some() || self.played_s >= self.duration_s() {
            self.leave(disk);
        }
    }

    fn duration_s(&self) -> f64 {
        self.requests[0].demand.duration_s
    }
}

impl Request {
    /// The track whose next block is due first, and when.
    fn next(&self) -> (usize, f64) {
        let due_s = self.tracks.iter().zip(&self.gets).map(|(track, &get)| track.curve.due_s(get));
        due_s.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).expect("a title has a track")
    }

    /// Takes the blocks that are ready and due before `until_s`.
    fn fetch(&mut self, disk: &Disk, until_s: f64) -> Result<(), String> {
        let waker = Waker::from(self.asleep.clone());
        while self.next().1 < until_s && !self.asleep.0.swap(true, Ordering::Relaxed) {
            let lane = self.next().0;
            let take = self.reader.take(disk, (lane, self.gets[lane]), &waker);
            if !matches!(take, Take::Awaited) {
                waker.wake_by_ref();
            }
            match take {
                Take::Ready(block) => {
                    assert_eq!(
                        block.key,
                        (self.tracks[lane].number, self.gets[lane]),
                        "the wrong block came"
                    );
                    self.gets[lane] += 1;
                }
                Take::Failed(cause) => return Err(cause),
                Take::Awaited | Take::Early => break,
            }
        }
        Ok(())
    }
}
