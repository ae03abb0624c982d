//! Several drives that hold titles as stripes, and viewers who go from one to the next.

mod title;

use std::sync::Arc;
use std::task::{Poll, Waker};

use ropewalk_placement::Class;
use ropewalk_placement::admission::Shortage;
use ropewalk_rope::stripe::Code;
use ropewalk_scheduler::sharing::{Reader, Take};

use self::title::{Part, StripedTitle};
use super::memory::Tracks;
use super::{SharingWorld, TitleId};
use crate::simulator::viewer::START_S;
use crate::simulator::world::TICK_S;
use crate::simulator::{Drive, Player};

/// As on a node, a viewer starts once the drives that it needs this soon hold its read-ahead.
const NEEDED_SOON_S: f64 = 4.0;

/// As many drives as a stripe has units.
pub struct StripedWorld {
    /// Everyone who was admitted, in order.
    pub viewers: Vec<StripedViewer>,
    drives: Vec<SharingWorld>,
    code: Code,
    unit_bytes: u32,
    titles: Vec<StripedTitle>,
    lost: Option<usize>,
    random: fastrand::Rng,
}

/// A viewer in a [`StripedWorld`]. Blocks play for a second.
pub struct StripedViewer {
    /// Whether it has stopped playing. It still fills its buffer.
    pub paused: bool,
    /// How long it last waited to start; infinite until it has.
    pub start_s: f64,
    /// How long it has stood still for lack of a block.
    pub stalled_s: f64,
    /// Where in the title it is.
    pub played_s: f64,
    title: TitleId,
    class: Class,
    player: Player,
    asked_s: f64,
    /// The block that it gets next.
    next: usize,
    is_released: bool,
    streams: Vec<Stream>,
}

struct Stream {
    part: Arc<Part>,
    reader: Reader<Tracks>,
    get: usize,
}

impl StripedWorld {
    /// Idle drives, each with `memory_bytes`.
    pub fn new(drive: Drive, memory_bytes: u64, (code, unit_bytes): (Code, u32), seed: u64) -> Self {
        let world =
            |_| SharingWorld { measures_memory: false, ..SharingWorld::new(drive, memory_bytes, seed) };
        let (drives, random) = ((0..code.slots()).map(world).collect(), fastrand::Rng::with_seed(seed));
        Self { viewers: Vec::new(), drives, code, unit_bytes, titles: Vec::new(), lost: None, random }
    }

    /// Stripes a picture whose blocks have these sizes. Its sound is kept as copies.
    pub fn store(&mut self, sizes: Vec<u64>) -> TitleId {
        let shape = (self.code, self.unit_bytes);
        self.titles.push(StripedTitle::new(self.titles.len(), sizes, shape, &mut self.random));
        TitleId(self.titles.len() - 1)
    }

    /// A viewer who plays from `block` on. It is booked on every drive or on none.
    pub fn arrive(
        &mut self,
        title: TitleId,
        class: Class,
        player: Player,
        block: usize,
    ) -> Result<usize, Shortage> {
        let mut streams = self.open(title, class, player);
        if block == 0 {
            streams.iter_mut().for_each(|stream| stream.reader.aim_at_start());
        }
        if let Err(shortage) = streams.iter_mut().try_for_each(|stream| stream.book(&self.drives)) {
            streams.iter_mut().for_each(|stream| stream.close(&self.drives));
            return Err(shortage);
        }
        let (paused, is_released, next, [start_s, stalled_s, played_s, asked_s]) = Default::default();
        self.viewers.push(StripedViewer {
            paused,
            start_s,
            stalled_s,
            played_s,
            title,
            class,
            player,
            asked_s,
            next,
            is_released,
            streams,
        });
        self.seek(self.viewers.len() - 1, block);
        Ok(self.viewers.len() - 1)
    }

    fn open(&mut self, title: TitleId, class: Class, player: Player) -> Vec<Stream> {
        let parts = self.titles[title.0].parts(&self.drives, class, player.segmented, self.lost);
        parts
            .into_iter()
            .map(|part| Stream { reader: Reader::new(Some(part.plan.clone())), part, get: 0 })
            .collect()
    }

    /// A viewer drops its buffer and asks for the title from `block` on.
    pub fn seek(&mut self, viewer: usize, block: usize) {
        let viewer = &mut self.viewers[viewer];
        (viewer.next, viewer.played_s, viewer.is_released) = (block, block as f64, false);
        (viewer.asked_s, viewer.start_s) = (self.drives[0].now_s(), f64::INFINITY);
        viewer.streams.iter_mut().for_each(|stream| stream.seek(&self.drives, block));
    }

    /// A drive stops for good, and every viewer goes on without it.
    pub fn fail(&mut self, slot: usize) {
        self.drives[slot].fail("it has failed");
        self.lost = Some(slot);
        for number in 0..self.viewers.len() {
            let StripedViewer { title, class, player, .. } = self.viewers[number];
            let (mut streams, viewer) = (self.open(title, class, player), &mut self.viewers[number]);
            for new in &mut streams {
                let disk = &self.drives[new.part.drive].disk;
                new.reader.note_returning(disk, viewer.next as f64 - viewer.played_s);
                let is_alike = |old: &&mut Stream| {
                    (old.part.drive, old.part.is_sound) == (new.part.drive, new.part.is_sound)
                };
                viewer
                    .streams
                    .iter_mut()
                    .filter(is_alike)
                    .for_each(|old| _ = old.reader.hand_over(disk, &mut new.reader));
                // If there is no room, it keeps what it took over.
                let _ = new.book(&self.drives);
                new.seek(&self.drives, viewer.next);
            }
            std::mem::replace(&mut viewer.streams, streams)
                .iter_mut()
                .for_each(|old| old.close(&self.drives));
        }
    }

    /// The share of its time that the fullest drive has promised.
    pub fn booked(&self) -> f64 {
        self.drives.iter().map(|drive| 1.0 - drive.status().headroom).fold(0.0, f64::max)
    }

    /// What all drives have read.
    pub fn read_bytes(&self) -> u64 {
        self.drives.iter().map(|drive| drive.read_bytes).sum()
    }

    /// How many viewers have stood still.
    pub fn stalled(&self) -> usize {
        self.viewers.iter().filter(|viewer| viewer.stalled_s > 0.0).count()
    }

    /// Lets `span_s` pass.
    pub fn run(&mut self, span_s: f64) {
        for _ in 0..(span_s / TICK_S).round() as usize {
            self.drives.iter_mut().for_each(|drive| drive.run(TICK_S));
            for viewer in &mut self.viewers {
                viewer.watch(&self.drives, self.titles[viewer.title.0].count());
            }
        }
    }
}

impl StripedViewer {
    /// Plays for a tick, and then takes what it has room for, of a title of `count` blocks.
    fn watch(&mut self, drives: &[SharingWorld], count: usize) {
        if self.start_s.is_finite() && !self.paused && self.played_s < count as f64 {
            let due_s = self.played_s + TICK_S;
            self.played_s = if self.next < count { due_s.min(self.next as f64) } else { due_s };
            self.stalled_s += due_s - self.played_s;
        }
        let soon =
            if self.class == Class::Guaranteed { usize::MAX } else { self.next + NEEDED_SOON_S as usize };
        self.is_released =
            self.is_released || self.streams.iter().all(|stream| stream.is_ready(drives, soon));
        while self.is_released
            && self.next < count
            && (self.next as f64) < self.played_s + self.player.buffer_s
        {
            if self.streams.iter_mut().map(|it| it.take(drives, self.next)).filter(|has| !has).count() > 0 {
                break;
            }
            self.next += 1;
            for Stream { part, reader, .. } in &mut self.streams {
                reader.follow(&drives[part.drive].disk, part.due_s(self.next));
            }
        }
        if self.start_s.is_infinite() && self.next as f64 >= (self.played_s + START_S).min(count as f64) {
            self.start_s = drives[0].now_s() - self.asked_s;
        }
    }
}

impl Stream {
    fn book(&mut self, drives: &[SharingWorld]) -> Result<(), Shortage> {
        Reader::admit(
            &drives[self.part.drive].disk,
            &mut [(&mut self.reader, &self.part.plan.demand)],
            Some(0.0),
        )
    }

    fn seek(&mut self, drives: &[SharingWorld], block: usize) {
        self.get = self.part.useful_until.partition_point(|&until| until <= block);
        self.reader.seek_at(&drives[self.part.drive].disk, &[self.get], self.part.due_s(block));
    }

    fn is_ready(&self, drives: &[SharingWorld], soon: usize) -> bool {
        self.part.needed_at.get(self.get).is_none_or(|&block| block > soon)
            || self.reader.poll_released(&drives[self.part.drive].disk, Waker::noop()) == Poll::Ready(Ok(()))
    }

    /// Takes what `block` needs from this drive, and says whether it has got all of that.
    fn take(&mut self, drives: &[SharingWorld], block: usize) -> bool {
        while self.part.needed_at.get(self.get).is_some_and(|&needed_at| needed_at <= block) {
            match self.reader.take(&drives[self.part.drive].disk, (0, self.get), Waker::noop()) {
                Take::Ready(_) => self.get += 1,
                _ => return false,
            }
        }
        true
    }

    fn close(&mut self, drives: &[SharingWorld]) {
        self.reader.close(&drives[self.part.drive].disk);
    }
}
