//! What the metrics are told of a disk that keeps up, and of one that does not.

use ropewalk_loadtest::simulator::{Player, Title};
use ropewalk_placement::Class;

use crate::load::world;

#[test]
fn late_blocks_and_overflow_rounds_are_counted_only_once_the_disk_falls_behind() {
    let (mut world, title) = (world(1), Title::steady(1_000_000, 900));
    world.offer(&title.demand(Class::Predictive), &title, Player::holding(10.0), 30, 30.0);
    world.run(60.0);
    assert!(world.viewers.iter().all(|viewer| viewer.stalled_s == 0.0));
    assert_eq!((world.late_blocks, world.overflow_rounds), (0, 0));

    world.slowdown = 3.0;
    world.run(120.0);
    assert!(world.viewers.iter().any(|viewer| viewer.stalled_s > 0.0) && world.overflow_rounds > 0);
    assert!(world.late_blocks > world.overflow_rounds, "a round counts once, however many are late in it");
}
