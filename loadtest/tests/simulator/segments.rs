//! Viewers of files and of segments on the benchmarks' drive, and what speed and seams cost.

use ropewalk_loadtest::simulator::{Drive, Player, Title, World};
use ropewalk_placement::{Class, Demand};

use crate::load::{VIEWERS_MAX, world};

/// 220 viewers of 8 Mbit/s arrive over 60 s, and all play on for `hold_s`.
pub fn headline(world: &mut World, title: &Title, player: Player, hold_s: f64) {
    world.offer(&title.demand(Class::Predictive), title, player, 220, 60.0);
    world.run(hold_s);
}

#[test]
fn the_headline_drive_carries_nearly_as_many_hls_viewers_as_progressive_ones() {
    let title = Title::steady(1_000_000, 300);
    let smooth = |title: &Title, player| {
        let mut world = World::new(Drive::EMULATED, 2 << 30, 1);
        headline(&mut world, title, player, 100.0);
        let slowest_s = world.viewers.iter().map(|viewer| viewer.start_s).fold(0.0, f64::max);
        println!("{} smooth of {}; slowest start {slowest_s:.2} s", world.smooth(), world.viewers.len());
        assert_eq!(world.smooth(), world.viewers.len());
        // The last few to fit wait in the start queue.
        let slow = world.viewers.iter().filter(|viewer| viewer.start_s > 1.0).count();
        assert!(slow <= world.viewers.len() / 20 && slowest_s < 5.0, "{slow} are slow, up to {slowest_s} s");
        world.smooth()
    };
    let progressive = smooth(&title, Player::PROGRESSIVE);
    let segmented = smooth(&title.in_segments(4.0), Player::SEGMENTED);
    assert!(progressive >= 160 && segmented * 10 >= progressive * 9, "{segmented} and {progressive}");
}

#[test]
fn a_lane_that_is_never_asked_for_is_never_read_and_holds_up_no_other() {
    let mut world = world(1);
    let title = Title::steady(1_000_000, 100).in_segments(4.0);
    let number = world.arrive(Class::Guaranteed, &title, Player::SEGMENTED).unwrap();
    world.viewers[number].ignore(0);
    world.run(110.0);
    let viewer = &world.viewers[number];
    assert!(viewer.played_s >= 100.0 && viewer.stalled_s == 0.0, "{viewer:?}");
    assert_eq!(viewer.read_bytes, 100 * 1_000_000 / 64);
}

/// How many viewers the slowed drive takes. None of them may stall.
fn carried(title: &Title, speed: f64) -> usize {
    let mut world = world(2);
    let demand = Demand { speed, ..title.demand(Class::Predictive) };
    world.offer(&demand, title, Player::PROGRESSIVE, 60, 60.0);
    world.run(90.0);
    assert_eq!(world.smooth(), world.viewers.len());
    world.smooth()
}

#[test]
fn twice_the_speed_books_twice_the_rate_and_seams_book_their_seeks() {
    let plain = Title::steady(1_000_000, 400);
    let (normal, fast) = (carried(&plain, 1.0), carried(&plain, 2.0));
    assert!(normal.abs_diff(2 * fast) <= 3, "{normal} and {fast}");
    // Two lanes that each seek once a second: 25 ms of seeks beside 22 ms of transfer.
    let edited = carried(&plain.cut(|_| true), 1.0);
    assert!((VIEWERS_MAX * 35 / 100..VIEWERS_MAX / 2).contains(&edited), "{edited}");
}

#[test]
fn a_rebooking_that_does_not_fit_keeps_the_old_one_and_a_step_down_always_fits() {
    let (mut world, title) = (world(3), Title::steady(1_000_000, 400));
    world.offer(&title.demand(Class::Predictive), &title, Player::PROGRESSIVE, 60, 60.0);
    let before = world.status();
    assert!(world.rebook(0, 8.0).is_err());
    assert_eq!(world.status().headroom, before.headroom);
    world.run(30.0);
    assert_eq!(world.stalled(), 0);
    world.slowdown = 2.0;
    world.run(10.0);
    assert_eq!(world.status().headroom, 0.0);
    assert_eq!(world.rebook(0, 0.5), Ok(()));
}
