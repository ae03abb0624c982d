//! Recorders beside viewers.

use ropewalk_loadtest::simulator::{Drive, Player, Title, World};
use ropewalk_placement::{Class, Writes};

use crate::load::world;
use crate::segments::headline;

const LECTURE: Writes = Writes { bytes_per_s: 1_000_000, period_s: 2.0, strands: 2 };

#[test]
fn ten_recordings_stay_prompt_on_a_drive_that_viewers_then_fill() {
    let mut world = World::new(Drive::EMULATED, 2 << 30, 1);
    for _ in 0..10 {
        world.record(LECTURE).unwrap();
        world.run(0.13);
    }
    headline(&mut world, &Title::steady(1_000_000, 300), Player::PROGRESSIVE, 90.0);
    let delay_s = world.recorders.iter().map(|recorder| recorder.delay_s_max).fold(0.0, f64::max);
    println!("{} smooth of {}; longest store {delay_s:.2} s", world.smooth(), world.viewers.len());
    assert!(world.viewers.len() >= 140 && world.smooth() == world.viewers.len());
    // A frame waits up to 3 s for its seal, and a crash may cost 5 s.
    assert!(delay_s < 2.0 && world.recorders.iter().all(|recorder| recorder.spare_stores == 0));
}

#[test]
fn a_recorder_beyond_its_rate_keeps_up_on_an_idle_disk_and_costs_a_full_one_nothing() {
    let (mut world, title) = (world(2), Title::steady(1_000_000, 400));
    let [modest, greedy] = [(); 2].map(|()| world.record(LECTURE).unwrap());
    world.recorders[greedy].excess = 10.0;
    world.run(30.0);
    assert!(world.recorders[greedy].spare_stores > 0 && world.recorders[greedy].delay_s_max < 1.0);
    world.offer(&title.demand(Class::Predictive), &title, Player::PROGRESSIVE, 60, 60.0);
    world.run(120.0);
    assert!(
        world.viewers.len() > 30 && world.stalled() == 0,
        "{} of {}",
        world.stalled(),
        world.viewers.len()
    );
    assert!(world.recorders[greedy].delay_s_max > 20.0, "it is held back");
    assert!(world.recorders[modest].delay_s_max < 1.5 && world.recorders[modest].spare_stores == 0);
}

#[test]
fn recorders_are_refused_when_their_time_or_memory_is_not_there() {
    let admitted = |mut world: World| (0..1000).take_while(|_| world.record(LECTURE).is_ok()).count();
    assert!((12..20).contains(&admitted(World::new(Drive::EMULATED, 2 << 30, 3))));
    assert_eq!(admitted(World::new(Drive::EMULATED, 32 << 20, 3)), 4);
}
