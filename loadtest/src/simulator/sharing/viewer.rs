//! A viewer who reads as a node's responses do, and after a wait asks again only when woken.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Wake, Waker};

use ropewalk_placement::Demand;
use ropewalk_placement::admission::Shortage;
use ropewalk_scheduler::TaskId;
use ropewalk_scheduler::sharing::{FedBy, ReadPlan, Reader, Take};

use super::Disk;
use super::memory::{Track, Tracks};
use crate::simulator::Player;
use crate::simulator::viewer::START_S;

/// As on a node: how long a player may be quiet before it is taken to have left, and its lease beyond its buffer.
const QUIET_S: f64 = 10.0;
const LEASE_S: f64 = 20.0;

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
    /// How long it waited to play: at its start, and then after each seek.
    pub waits_s: Vec<f64>,
    /// Since when it has been waiting.
    pub asked_s: f64,
    /// The index reads that come before its first request.
    pub(super) opening: Vec<TaskId>,
    /// When its player left without a word.
    pub(super) left_s: Option<f64>,
    player: Player,
    playing: bool,
    requests: Vec<Request>,
}

/// One file that the player fetches: the whole title, or one track's segments.
struct Request {
    plan: Arc<ReadPlan<Tracks>>,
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
            Request { plan: plan.clone(), reader, demand, tracks, gets, asleep: Arc::default() }
        };
        Self {
            paused: false,
            gone: false,
            played_s: 0.0,
            stalled_s: 0.0,
            unreserved_s: 0.0,
            failure: None,
            waits_s: Vec::new(),
            asked_s: 0.0,
            opening: Vec::new(),
            left_s: None,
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
            let block = |track: &Track| track.curve.blocks_before(time_s);
            request.gets = request.tracks.iter().map(block).collect();
            if !self.player.segmented {
                request.reader.suspend(disk);
            }
        }
        (self.playing, self.played_s) = (false, self.fetched_s().min(self.duration_s()));
        self.asked_s = disk.now_s;
        self.request(disk);
    }

    /// Asks for each file from where it stands.
    pub(super) fn request(&mut self, disk: &Disk) {
        for request in &mut self.requests {
            request.asleep = Arc::default();
            request.reader.seek(disk, &request.gets);
        }
    }

    /// Its tracks, the lightest first.
    pub(super) fn tracks(&self) -> Vec<Track> {
        let mut tracks: Vec<_> = self.requests.iter().flat_map(|request| request.tracks.clone()).collect();
        tracks.sort_by(|a, b| a.curve.mean_bytes_per_s().total_cmp(&b.curve.mean_bytes_per_s()));
        tracks
    }

    /// Comes back to a disk that has never heard of it.
    pub(super) fn reconnect(&mut self, disk: &Disk) {
        for request in &mut self.requests {
            let lead_s = request.next().1 - self.played_s;
            request.reader = Reader::new(Some(request.plan.clone()));
            request.reader.note_returning(disk, lead_s);
        }
        let _ = self.book(disk);
        self.request(disk);
    }

    /// Its player closes, which ends a file's response. Of segments, the server only hears no more.
    pub(super) fn hang_up(&mut self, disk: &Disk) {
        (self.gone, self.left_s) = (true, Some(disk.now_s));
        self.requests.iter().filter(|_| !self.player.segmented).for_each(|it| it.reader.suspend(disk));
    }

    /// Does what a node does about a player that has left without a word.
    pub(super) fn lapse(&mut self, disk: &Disk) {
        match self.left_s.map(|left_s| disk.now_s - left_s) {
            Some(quiet_s) if quiet_s > LEASE_S + self.player.buffer_s.min(120.0) => {
                self.left_s = None;
                self.leave(disk);
            }
            Some(QUIET_S..) => self.requests.iter().for_each(|it| it.reader.note_quiet(disk, true)),
            _ => {}
        }
    }

    pub(super) fn leave(&mut self, disk: &Disk) {
        self.gone = true;
        self.requests.iter_mut().for_each(|request| request.reader.close(disk));
    }

    /// Plays for `tick_s`.
    pub(super) fn play(&mut self, tick_s: f64) {
        if self.playing && !self.paused {
            let due_s = self.played_s + tick_s;
            self.played_s = due_s.min(self.fetched_s());
            self.stalled_s += due_s - self.played_s;
        }
    }

    /// Takes what it has room for, after a tick of `tick_s`. It leaves at the end, or on a failure.
    pub(super) fn fetch(&mut self, disk: &Disk, tick_s: f64) {
        if !self.opening.is_empty() {
            return;
        }
        // A session that has lost its reservation keeps asking while it plays.
        let needs_one = !self.paused && self.fetched_s().is_finite();
        if needs_one && self.fed_by(disk).is_none() {
            self.unreserved_s += tick_s;
            let _ = self.book(disk);
        }
        let until_s = self.played_s + self.player.buffer_s;
        self.failure = self.requests.iter_mut().try_for_each(|request| request.fetch(disk, until_s)).err();
        if !self.playing && self.fetched_s() >= self.played_s + START_S {
            self.playing = true;
            self.waits_s.push(disk.now_s - self.asked_s);
        }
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
