//! Six slow drives with 4+2 stripes.

use ropewalk_loadtest::papers::stripes::{WITH_RESERVE, code, fill, picture, whole};
use ropewalk_loadtest::simulator::{Drive, Player, StripedWorld};
use ropewalk_placement::Class;
use ropewalk_rope::stripe::UNIT_BYTES;

const MEMORY_BYTES: u64 = 512 << 20;

fn drive() -> Drive {
    Drive::EMULATED.slowed(6.0)
}

fn world(seed: u64) -> StripedWorld {
    StripedWorld::new(drive(), MEMORY_BYTES, (code(), UNIT_BYTES), seed)
}

#[track_caller]
fn assert_all_play(world: &StripedWorld, at_least: usize) {
    assert!(world.viewers.len() >= at_least, "{} viewers", world.viewers.len());
    assert!(world.viewers.iter().all(|viewer| viewer.start_s.is_finite()));
    assert_eq!(world.stalled(), 0);
}

#[test]
fn stripes_carry_nearly_as_many_as_replicas_and_nobody_stalls() {
    let replicated = 6 * whole(drive(), MEMORY_BYTES, 36);
    for seed in 1..=2 {
        let mut world = world(seed);
        fill(&mut world, 200, 1.0, seed);
        world.run(60.0);
        assert_all_play(&world, replicated * 85 / 100);
        assert!(world.viewers.len() < replicated);
    }
}

#[test]
fn those_who_start_together_and_so_keep_their_phases_do_not_stall() {
    for seed in 1..=2 {
        let (mut world, mut random) = (world(seed), fastrand::Rng::with_seed(seed));
        // Blocks of one size, so that all change drives at the same moments.
        for _ in 0..200 {
            let title = world.store(picture(0.0, &mut random));
            let _ = world.arrive(title, Class::Predictive, Player::PROGRESSIVE, 0);
        }
        world.run(120.0);
        assert_all_play(&world, 70);
    }
}

#[test]
fn a_crowd_at_the_start_of_one_title_shares_its_reads() {
    let mut world = world(1);
    let title = world.store(picture(0.05, &mut fastrand::Rng::with_seed(1)));
    for _ in 0..150 {
        let _ = world.arrive(title, Class::Predictive, Player::PROGRESSIVE, 0);
        world.run(0.1);
    }
    world.run(60.0);
    assert_all_play(&world, 150);
    let played_bytes = world.viewers.iter().map(|viewer| viewer.played_s).sum::<f64>() * 1e6;
    assert!((world.read_bytes() as f64) < played_bytes / 10.0, "{}", world.read_bytes());
}

#[test]
#[ignore = "fails: 7 viewers stall"]
fn seeks_pauses_segments_and_guarantees_mix() {
    let (mut world, mut random) = (world(1), fastrand::Rng::with_seed(1));
    for number in 0..120 {
        let title = world.store(picture(0.3, &mut random));
        let class = if number % 20 == 0 { Class::Guaranteed } else { Class::Predictive };
        let player = if number % 3 == 1 { Player::SEGMENTED } else { Player::PROGRESSIVE };
        let _ = world.arrive(title, class, player, random.usize(..600));
        world.run(0.4);
    }
    for _ in 0..20 {
        let [seeking, pausing] = [(); 2].map(|()| random.usize(..world.viewers.len()));
        world.seek(seeking, random.usize(..900));
        world.viewers[pausing].paused = true;
        world.run(3.0);
        world.viewers[pausing].paused = false;
    }
    world.run(20.0);
    assert_all_play(&world, 50);
}

#[test]
#[ignore = "fails: a fifth of the viewers stall when a drive fails 10 s after the ramp"]
fn the_reserve_covers_a_failed_drive_and_less_does_not() {
    let stalled = |booked_max, seed| {
        let mut world = world(seed);
        fill(&mut world, 200, booked_max, seed);
        world.run(10.0);
        assert_all_play(&world, 80);
        world.fail(seed as usize);
        world.run(90.0);
        world.stalled()
    };
    assert_eq!([1, 2].map(|seed| stalled(WITH_RESERVE, seed)), [0, 0]);
    assert!(stalled(1.0, 1) > 0);
}
