//! Audiences that rush in, come and go, seek together and live through a restart, on one drive.

use ropewalk_placement::Class;

use super::{Drive, Player, SharingWorld, Title, TitleId};

const STEP_S: f64 = 0.05;
/// As a coordinator bounds the `Retry-After` of the first in line.
const RETRY_S: (f64, f64) = (1.0, 2.0);
/// The title that every other viewer may watch.
const POPULAR_S: usize = 2400;

/// Who comes, and what they do.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Audience {
    /// The drive.
    pub drive: Drive,
    /// The node's memory.
    pub memory_bytes: u64,
    /// Every title's rate.
    pub bytes_per_s: u64,
    /// How they read.
    pub player: Player,
    /// How many places there are.
    pub count: usize,
    /// The time over which those fill.
    pub ramp_s: f64,
    /// How long the run goes on after that.
    pub hold_s: f64,
    /// Whether one who is refused asks again when told to.
    pub retries: bool,
    /// How long a viewer stays on average. A newcomer then takes its place.
    pub stay_s: Option<f64>,
    /// Whether every other viewer watches the same long title.
    pub has_popular_title: bool,
    /// The share who seek once, and when they do.
    pub seeking: Option<(f64, f64)>,
    /// When the node restarts, and how long that takes.
    pub restart: Option<(f64, f64)>,
}

/// What became of an [`Audience`].
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Outcome {
    /// Viewers who played and never stalled.
    pub smooth: usize,
    /// Viewers who stalled.
    pub stalled: usize,
    /// Viewers who were admitted, and at the end still waited to start or to go on after a seek.
    pub waiting: usize,
    /// Viewers who were playing at the end.
    pub watching: usize,
    /// From first asking to playing.
    pub start_p95_s: f64,
    /// From seeking to playing.
    pub seek_p95_s: f64,
}

struct Place {
    /// When its viewer first asks, and when next.
    asked_s: f64,
    asks_s: f64,
    title: Option<TitleId>,
    viewer: Option<usize>,
    leaves_s: f64,
    seeks_s: f64,
}

impl Audience {
    /// Viewers of 8 Mbit/s who stay, on the benchmarks' drive with 2 GiB.
    pub fn new(count: usize, ramp_s: f64, hold_s: f64) -> Self {
        Self {
            drive: Drive::EMULATED,
            memory_bytes: 2 << 30,
            bytes_per_s: 1_000_000,
            player: Player::PROGRESSIVE,
            count,
            ramp_s,
            hold_s,
            retries: false,
            stay_s: None,
            has_popular_title: false,
            seeking: None,
            restart: None,
        }
    }

    /// Plays it out.
    pub fn run(mut self, seed: u64) -> Outcome {
        let (mut world, mut random) =
            (SharingWorld::new(self.drive, self.memory_bytes, seed), fastrand::Rng::with_seed(seed));
        (world.reads_indexes, world.measures_memory) = (true, false);
        let end_s = self.ramp_s + self.hold_s;
        let (own, popular) = (self.title(2 * end_s as usize + 60), self.title(POPULAR_S));
        let popular = world.store(&popular, Class::Predictive);
        let place = |number: usize| {
            let asked_s = self.ramp_s * number as f64 / self.count as f64;
            let title = (self.has_popular_title && number % 2 == 1).then_some(popular);
            let seeks_s = self.seeking.filter(|it| random.f64() < it.0).map_or(f64::INFINITY, |it| it.1);
            Place { asked_s, asks_s: asked_s, title, viewer: None, leaves_s: f64::INFINITY, seeks_s }
        };
        let mut places: Vec<_> = (0..self.count).map(place).collect();
        while world.now_s() < end_s {
            let now_s = world.now_s();
            if let Some((_, outage_s)) = self.restart.take_if(|it| it.0 <= now_s) {
                world.restart(outage_s);
            }
            for place in &mut places {
                match place.viewer {
                    None if now_s >= place.asks_s => self.ask(&mut world, place, &own, &mut random),
                    Some(viewer) if world.viewers[viewer].is_playing() && now_s >= place.leaves_s => {
                        world.hang_up(viewer);
                        (place.viewer, place.title, place.asked_s, place.asks_s) = (None, None, now_s, now_s);
                    }
                    Some(viewer) if world.viewers[viewer].is_playing() && now_s >= place.seeks_s => {
                        let duration_s =
                            if place.title == Some(popular) { POPULAR_S as f64 } else { 2.0 * end_s };
                        world.seek(viewer, random.f64() * (duration_s - (end_s - now_s)));
                        place.seeks_s = f64::INFINITY;
                    }
                    _ => {}
                }
            }
            world.run(STEP_S);
        }
        outcome(&world)
    }

    fn ask(&self, world: &mut SharingWorld, place: &mut Place, own: &Title, random: &mut fastrand::Rng) {
        let title = *place.title.get_or_insert_with(|| world.store(own, Class::Predictive));
        let now_s = world.now_s();
        match world.arrive(title, self.player) {
            Ok(viewer) => {
                (place.viewer, world.viewers[viewer].asked_s) = (Some(viewer), place.asked_s);
                place.leaves_s = self.stay_s.map_or(f64::INFINITY, |it| now_s - it * random.f64().ln());
            }
            Err(_) if self.retries => {
                let wait_s = world.with_scheduler(|scheduler| scheduler.refused_for_s());
                place.asks_s = now_s + wait_s.ceil().clamp(RETRY_S.0, RETRY_S.1);
            }
            Err(_) => place.asks_s = f64::INFINITY,
        }
    }

    fn title(&self, duration_s: usize) -> Title {
        let sound = self.bytes_per_s.min(1_000_000) / 64;
        let title = Title::of_blocks([self.bytes_per_s - sound, sound].map(|it| vec![(1.0, it); duration_s]));
        if self.player.segmented { title.in_segments(4.0) } else { title }
    }
}

fn outcome(world: &SharingWorld) -> Outcome {
    let (viewers, p95) = (&world.viewers, |waits_s: Vec<f64>| crate::viewers::percentile(&waits_s, 0.95));
    let started = || viewers.iter().filter(|viewer| !viewer.waits_s.is_empty());
    let unfinished_s = started().filter(|it| !it.is_playing()).map(|it| world.now_s() - it.asked_s);
    let seeks_s = started().flat_map(|viewer| viewer.waits_s[1..].to_vec()).chain(unfinished_s);
    let stalled = started().filter(|viewer| viewer.stalled_s > 0.0).count();
    Outcome {
        smooth: started().count() - stalled,
        stalled,
        waiting: viewers.iter().filter(|viewer| !viewer.is_playing()).count(),
        watching: viewers.iter().filter(|viewer| viewer.is_playing() && !viewer.gone).count(),
        start_p95_s: p95(started().map(|viewer| viewer.waits_s[0]).collect()).unwrap_or(0.0),
        seek_p95_s: p95(seeks_s.collect()).unwrap_or(0.0),
    }
}
