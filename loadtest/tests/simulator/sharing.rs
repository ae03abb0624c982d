//! Viewers who share reads: joining, falling out, pausing and pinning, within the disk's memory.

use ropewalk_loadtest::simulator::{Drive, Player, SharingWorld, Title, TitleId};
use ropewalk_placement::Class;
use ropewalk_scheduler::sharing::FedBy;

const MEMORY_BYTES: u64 = 128 << 20;
const RATE: u64 = 1_000_000;
/// Fewer seeds would not try every way of being fed.
const SEEDS_MIN: u64 = 32;
const PLAYER: Player = Player::PROGRESSIVE;

/// A drive that carries about ten streams, and a title that is far larger than its memory.
fn world() -> (SharingWorld, TitleId) {
    let mut world = SharingWorld::new(Drive { bytes_per_s: 12e6, ..Drive::EMULATED }, MEMORY_BYTES, 1);
    let title = world.store(&Title::steady(RATE, 600), Class::Predictive);
    (world, title)
}

/// `count` viewers, `gap_s` apart. All must be admitted.
fn crowd(world: &mut SharingWorld, title: TitleId, player: Player, count: usize, gap_s: f64) {
    for number in 0..count {
        world.arrive(title, player).unwrap_or_else(|it| panic!("viewer {number} was refused: {it:?}"));
        world.run(gap_s);
    }
}

/// Fills the drive with viewers of titles of their own, and says how many it took.
fn fill(world: &mut SharingWorld) -> usize {
    let admits = |_: &usize| {
        let title = world.store(&Title::steady(RATE, 600), Class::Predictive);
        world.run(2.0);
        world.arrive(title, PLAYER).is_ok()
    };
    (0..).take_while(admits).count()
}

#[track_caller]
fn assert_within_memory(world: &SharingWorld, memory_bytes: u64, case: &str) {
    assert!(world.held_bytes_max <= memory_bytes, "{case}: held {} of {memory_bytes}", world.held_bytes_max);
    assert!(world.pinned_bytes_max <= memory_bytes / 4 * 3, "{case}: pinned {}", world.pinned_bytes_max);
    assert_eq!(world.uncharged_bytes_max, 0, "{case}: blocks were held on nobody's account");
}

#[track_caller]
fn assert_smooth(world: &SharingWorld) {
    for (number, viewer) in world.viewers.iter().enumerate() {
        assert!(viewer.is_playing() && viewer.failure.is_none(), "viewer {number} does not play");
        assert_eq!(viewer.stalled_s, 0.0, "viewer {number} stalled");
    }
    assert_within_memory(world, MEMORY_BYTES, "the world");
}

#[test]
fn a_crowd_thrice_what_the_drive_carries_joins_one_stream_and_the_title_is_read_once() {
    assert!(fill(&mut world().0) <= 11);
    let (mut world, title) = world();
    world.with_scheduler(|scheduler| scheduler.set_stand_by(0.2));
    crowd(&mut world, title, PLAYER, 33, 1.0);
    world.run(100.0);
    assert_eq!((world.streams(), world.fallen_out()), (1, 0));
    let fetched_s = world.viewers[0].fetched_s();
    assert!(world.read_bytes < (fetched_s as u64 + 30) * RATE, "{} by {fetched_s} s", world.read_bytes);
    assert_smooth(&world);

    (0..33).for_each(|viewer| world.leave(viewer));
    assert_eq!(world.pinned_bytes(), 0);
}

#[test]
fn viewers_of_segments_share_one_stream_for_each_track() {
    let (mut world, _) = world();
    let title = world.store(&Title::steady(RATE, 600).in_segments(4.0), Class::Predictive);
    crowd(&mut world, title, Player::SEGMENTED, 20, 1.0);
    world.run(60.0);
    assert_eq!(world.streams(), 2);
    assert_smooth(&world);
}

#[test]
fn a_viewer_far_behind_and_one_with_a_guarantee_get_streams_of_their_own() {
    let (mut world, title) = world();
    crowd(&mut world, title, PLAYER, 2, 60.0);
    assert_eq!((world.streams(), world.pinned_bytes()), (2, 0));
    let guaranteed = world.store(&Title::steady(RATE, 600), Class::Guaranteed);
    crowd(&mut world, guaranteed, PLAYER, 2, 1.0);
    world.run(20.0);
    assert_eq!((world.streams(), world.pinned_bytes()), (4, 0));
    assert_smooth(&world);
}

#[test]
fn a_seek_falls_out_with_a_reservation_and_a_seek_back_joins_again() {
    let (mut world, title) = world();
    crowd(&mut world, title, PLAYER, 3, 2.0);
    world.run(20.0);
    world.seek(1, 400.0);
    assert_eq!((world.streams(), world.fallen_out()), (2, 1));
    assert_eq!(world.fed_by(0), world.fed_by(2));
    world.run(20.0);
    assert!(world.viewers[1].played_s > 415.0);

    world.seek(1, world.viewers[2].played_s - 2.0);
    world.run(20.0);
    assert_eq!(world.streams(), 1);
    assert_smooth(&world);
}

#[test]
fn a_viewer_who_skips_past_the_others_does_not_rely_on_what_they_happen_to_have_fetched() {
    let (mut world, title) = world();
    crowd(&mut world, title, Player::holding(30.0), 2, 2.0);
    world.run(20.0);
    assert_eq!(world.streams(), 1);
    world.seek(1, world.viewers[0].played_s + 15.0);
    assert_eq!(world.streams(), 2);
    world.run(20.0);
    assert_smooth(&world);
}

#[test]
fn the_others_play_on_when_the_head_leaves() {
    let (mut world, title) = world();
    crowd(&mut world, title, PLAYER, 3, 5.0);
    for head in 0..2 {
        assert_eq!(world.streams(), 1);
        world.leave(head);
        world.run(30.0);
    }
    assert_eq!((world.streams(), world.pinned_bytes(), world.fallen_out()), (1, 0, 0));
    assert_smooth(&world);
}

#[test]
fn a_short_pause_keeps_its_place_and_a_long_one_falls_out_and_holds_nobody_up() {
    for pausing in 0..3 {
        let (mut world, title) = world();
        crowd(&mut world, title, PLAYER, 3, 2.0);
        let pause = |world: &mut SharingWorld, span_s| {
            world.viewers[pausing].paused = true;
            world.run(span_s);
            let pinned_bytes = world.pinned_bytes();
            world.viewers[pausing].paused = false;
            world.run(20.0);
            pinned_bytes
        };
        pause(&mut world, 5.0);
        assert_eq!((world.streams(), world.fallen_out()), (1, 0), "viewer {pausing}");
        let pinned_bytes = pause(&mut world, 150.0);
        assert!(pinned_bytes < 20 * RATE, "{pinned_bytes} were still pinned for viewer {pausing}");
        assert_eq!(world.streams(), 2, "viewer {pausing}");
        assert!(world.fed_by(pausing).is_some());
        assert_smooth(&world);
    }
}

#[test]
fn a_downloader_gets_no_further_ahead_than_memory_allows_and_costs_its_group_nothing() {
    for is_full in [false, true] {
        let (mut world, title) = world();
        world.arrive(title, PLAYER).unwrap();
        world.run(2.0);
        let downloader = world.arrive(title, Player::holding(f64::INFINITY)).unwrap();
        assert_eq!(world.streams(), 1);
        if is_full {
            fill(&mut world);
        }
        world.run(60.0);
        let fetched_s = world.viewers[downloader].fetched_s();
        assert!(is_full || fetched_s > 300.0, "it got only {fetched_s} s");
        assert_eq!(world.viewers[0].unreserved_s, 0.0);
        assert_smooth(&world);
    }
}

#[test]
fn a_title_that_is_all_in_memory_is_pinned_and_admits_viewers_to_a_full_drive() {
    let (mut world, _) = world();
    let clip = world.store(&Title::steady(RATE / 4, 60), Class::Predictive);
    world.arrive(clip, Player::holding(f64::INFINITY)).unwrap();
    world.run(10.0);
    let second = world.arrive(clip, PLAYER).unwrap();
    assert!(matches!(world.fed_by(second).as_deref(), Some([FedBy::PinnedTitle(_)])));
    assert_eq!(world.pinned_bytes(), 60 * RATE / 4);

    assert!(fill(&mut world) >= 5);
    let streams = world.streams();
    crowd(&mut world, clip, PLAYER, 50, 0.1);
    world.seek(second, 5.0);
    world.run(10.0);
    assert_eq!((world.streams(), world.fed_by(second)), (streams, world.fed_by(world.viewers.len() - 1)));

    world.run(60.0);
    assert_eq!(world.pinned_bytes(), 0);
    assert_smooth(&world);
}

#[test]
fn a_title_that_is_all_in_memory_is_not_pinned_if_the_streams_need_that_memory() {
    let (mut world, _) = world();
    let large = world.store(&Title::steady(RATE, 105), Class::Predictive);
    world.arrive(large, Player::holding(f64::INFINITY)).unwrap();
    world.run(20.0);
    assert!(world.viewers[0].fetched_s().is_infinite());
    // So many that pinning would be worth it.
    crowd(&mut world, large, PLAYER, 12, 0.2);
    world.run(10.0);
    assert!(matches!(world.fed_by(12).as_deref(), Some([FedBy::Stream(_)])));
    assert_eq!(world.read_bytes, 105 * RATE);
    assert_smooth(&world);
}

#[test]
fn a_crowd_that_never_ends_is_split_before_it_pins_too_much() {
    let (mut world, title) = world();
    world.with_scheduler(|scheduler| scheduler.set_stand_by(0.0));
    for _ in 0..60 {
        let _ = world.arrive(title, PLAYER);
        world.run(2.5);
    }
    assert!(world.pinned_bytes_max > MEMORY_BYTES / 2 && world.streams() > 1, "{}", world.pinned_bytes_max);
    world.run(10.0);
    assert_smooth(&world);
}

#[test]
fn a_disk_that_fails_tells_all_who_need_it_and_admits_nobody() {
    let (mut world, title) = world();
    let clip = world.store(&Title::steady(RATE / 4, 60), Class::Predictive);
    world.arrive(clip, Player::holding(f64::INFINITY)).unwrap();
    world.run(10.0);
    let pinned = world.arrive(clip, PLAYER).unwrap();
    crowd(&mut world, title, PLAYER, 3, 2.0);
    // This one is waiting for a block.
    world.seek(4, 300.0);
    world.run(0.11);
    assert!(!world.viewers[4].is_playing());

    world.fail("it broke");
    assert!(world.arrive(title, PLAYER).is_err());
    world.run(60.0);
    assert!(world.viewers[2..].iter().all(|viewer| viewer.failure.as_deref() == Some("it broke")));
    assert!(world.viewers[pinned].played_s >= 60.0 && world.viewers[pinned].stalled_s == 0.0);
    assert_eq!(world.pinned_bytes(), 0);
}

/// Picture and sound, steady or in scenes.
fn any_title(random: &mut fastrand::Rng, duration_s: usize) -> Title {
    let rate = random.u64(RATE / 4..2 * RATE);
    let (burstiness, mut scene) = ([0.0, 1.0][random.usize(..2)], 1.0);
    let mut block = |_| {
        if random.u8(..8) == 0 {
            scene = 1.0 + burstiness * random.f64();
        }
        (1.0, (rate as f64 * scene) as u64)
    };
    Title::of_blocks([(0..duration_s).map(&mut block).collect(), vec![(1.0, 16_000); duration_s]])
}

/// Viewers come, pause, seek and leave at random. Returns how many shared a stream, read a pinned
/// title, fell out and were refused.
fn run(seed: u64) -> [u64; 4] {
    let mut random = fastrand::Rng::with_seed(seed);
    let drive = Drive { bytes_per_s: 6e6 + 14e6 * random.f64(), ..Drive::EMULATED };
    let memory_bytes = 48 << random.u32(20..23);
    let mut world = SharingWorld::new(drive, memory_bytes, seed);
    let titles = [(400, false), (400, true), (20, false), (90, seed.is_multiple_of(2))].map(
        |(duration_s, segmented)| {
            let title = any_title(&mut random, duration_s);
            (
                world.store(&if segmented { title.in_segments(4.0) } else { title }, Class::Predictive),
                segmented,
            )
        },
    );
    let (mut restless, [mut shared, mut pinned, mut refused]) = (Vec::new(), [0; 3]);
    for _ in 0..150 {
        let present: Vec<_> = (0..world.viewers.len()).filter(|&it| !world.viewers[it].gone).collect();
        let (someone, present) = random.choice(present).map_or((0, false), |it| (it, true));
        // Every second viewer only ever plays.
        let may_fidget = present && someone % 2 == 1;
        match random.u8(..10) {
            0..=3 => {
                let (title, segmented) = titles[[0, 0, 0, 1, 1, 2, 3][random.usize(..7)]];
                let buffer_s = [6.0, 10.0, 10.0, 30.0, 30.0, f64::INFINITY][random.usize(..6)];
                let streams = world.streams();
                match world.arrive(title, Player { segmented, ..Player::holding(buffer_s) }) {
                    Ok(viewer) => match world.fed_by(viewer).as_deref() {
                        Some([FedBy::PinnedTitle(_), ..]) => pinned += 1,
                        _ => shared += u64::from(world.streams() == streams),
                    },
                    Err(_) => refused += 1,
                }
            }
            4..=5 if may_fidget => {
                world.viewers[someone].paused ^= true;
                restless.push(someone);
            }
            6..=7 if may_fidget => {
                world.seek(someone, world.viewers[someone].played_s + 80.0 * random.f64() - 40.0);
                restless.push(someone);
            }
            8 if present => world.leave(someone),
            _ => {}
        }
        world.run(2.0 * random.f64());
        assert_within_memory(&world, memory_bytes, &format!("seed {seed}"));
    }
    for (number, viewer) in world.viewers.iter().enumerate() {
        assert_eq!(viewer.failure, None);
        if !restless.contains(&number) {
            let (stalled_s, unreserved_s) = (viewer.stalled_s, viewer.unreserved_s);
            assert_eq!((stalled_s, unreserved_s), (0.0, 0.0), "seed {seed}, viewer {number}");
        }
    }
    let fallen_out = world.fallen_out();
    (0..world.viewers.len()).for_each(|viewer| world.leave(viewer));
    world.run(2.0);
    assert_eq!(world.pinned_bytes(), 0, "seed {seed}");
    [shared, pinned, fallen_out, refused]
}

#[test]
fn whatever_others_do_memory_is_never_exceeded_and_whoever_just_plays_never_stalls() {
    let seeds = std::env::var("ROPEWALK_TEST_SEEDS").map_or(0, |seeds| seeds.parse().unwrap());
    let counts = (0..seeds.max(SEEDS_MIN))
        .map(run)
        .fold([0; 4], |sum, one| [0, 1, 2, 3].map(|kind| sum[kind] + one[kind]));
    // Every way of being fed was tried, on disks that were really full.
    assert!(counts.iter().all(|&count| count > 5), "{counts:?} shared, pinned, fell out, were refused");
}
