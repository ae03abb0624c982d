//! Audiences that rush in, come and go, seek together and live through a restart, on unlike drives.

use ropewalk_loadtest::simulator::audience::{Audience, Outcome};
use ropewalk_loadtest::simulator::{Drive, Player, SharingWorld, Title};
use ropewalk_placement::Class;

/// A drive's rate, the titles' rate, memory in MiB, and the players.
type Setting = (f64, u64, u64, Player);

fn files() -> [Setting; 3] {
    [
        (60e6, 1_000_000, 768, Player::PROGRESSIVE),
        (250e6, 5_000_000, 2048, Player::holding(30.0)),
        (25e6, 400_000, 256, Player::holding(5.0)),
    ]
}

const SEGMENTS: Setting = (100e6, 2_000_000, 2048, Player::SEGMENTED);

/// Plays an audience of `load` times what the drive could carry without seeks. Nobody may stall, and `is_good`
/// gets the outcome, that capacity, and the number of places.
#[track_caller]
fn check(
    settings: &[Setting],
    (load, ramp_s, hold_s): (f64, f64, f64),
    change: impl Fn(&mut Audience),
    is_good: impl Fn(Outcome, f64, usize) -> bool,
) {
    for (seed, &(drive_bytes_per_s, bytes_per_s, memory_mib, player)) in (1..).zip(settings) {
        let capacity = drive_bytes_per_s / bytes_per_s as f64;
        let mut audience = Audience::new((load * capacity) as usize, ramp_s, hold_s);
        audience.drive = Drive { bytes_per_s: drive_bytes_per_s, ..Drive::EMULATED };
        (audience.bytes_per_s, audience.memory_bytes, audience.player) =
            (bytes_per_s, memory_mib << 20, player);
        change(&mut audience);
        let outcome = audience.run(seed);
        assert!(
            outcome.stalled == 0 && is_good(outcome, capacity, audience.count),
            "{outcome:?} of {audience:?}"
        );
    }
}

fn all() -> Vec<Setting> {
    [&files()[..], &[SEGMENTS]].concat()
}

#[test]
fn a_steady_audience_fills_the_drive_and_starts_at_once() {
    check(
        &all(),
        (1.2, 60.0, 40.0),
        |_| {},
        |it, capacity, _| it.smooth as f64 >= 0.88 * capacity && it.start_p95_s < 0.5,
    );
}

#[test]
fn a_rush_fills_the_drive_as_far_as_a_steady_audience() {
    check(
        &all(),
        (1.2, 30.0, 50.0),
        |_| {},
        |it, capacity, _| it.smooth as f64 >= 0.88 * capacity && it.start_p95_s < 1.0,
    );
}

#[test]
fn a_class_that_arrives_at_once_is_soon_all_playing() {
    let retry = |audience: &mut Audience| audience.retries = true;
    check(&files(), (0.78, 2.0, 70.0), retry, |it, _, count| it.smooth == count && it.start_p95_s < 7.0);
    check(&[SEGMENTS], (0.78, 2.0, 70.0), retry, |it, _, count| it.smooth == count && it.start_p95_s < 14.0);
}

#[test]
fn viewers_who_leave_make_room_for_those_who_come() {
    let come_and_go = |audience: &mut Audience| (audience.retries, audience.stay_s) = (true, Some(60.0));
    check(&files(), (0.75, 40.0, 60.0), come_and_go, |it, _, count| {
        it.watching + 1 >= count && it.start_p95_s < 1.0
    });
    // That a player of segments has left shows only after a silence.
    check(&[SEGMENTS], (0.75, 40.0, 60.0), come_and_go, |it, _, count| it.watching * 6 >= count * 5);
}

#[test]
fn when_a_third_seek_at_once_the_seeks_wait_and_playback_does_not() {
    let seek =
        |audience: &mut Audience| (audience.has_popular_title, audience.seeking) = (true, Some((0.3, 70.0)));
    let within = |most_s| {
        move |it: Outcome, capacity: f64, _| {
            it.smooth as f64 >= 1.25 * capacity && it.waiting == 0 && it.seek_p95_s < most_s
        }
    };
    check(&files(), (1.67, 60.0, 45.0), seek, within(6.0));
    check(&[SEGMENTS], (1.67, 60.0, 45.0), seek, within(18.0));
}

#[test]
fn nobody_stalls_through_a_restart() {
    check(&all(), (0.67, 50.0, 45.0), |it| it.restart = Some((60.0, 1.0)), |it, _, count| it.smooth == count);
}

/// A drive that carries about ten streams.
fn small_world() -> SharingWorld {
    SharingWorld::new(Drive { bytes_per_s: 12e6, ..Drive::EMULATED }, 128 << 20, 1)
}

#[test]
fn the_stand_by_setting_trades_viewers_for_room_to_seek() {
    let admitted = |fraction: f64| {
        let mut world = small_world();
        world.with_scheduler(|scheduler| scheduler.set_stand_by(fraction));
        let title = world.store(&Title::steady(1_000_000, 3600), Class::Predictive);
        let admits = |_: &usize| {
            world.run(0.5);
            world.arrive(title, Player::PROGRESSIVE).is_ok()
        };
        (0..60).take_while(admits).count()
    };
    let [all, third, none] = [1.0, 1.0 / 3.0, 0.0].map(admitted);
    assert!((9..=12).contains(&all) && (23..=30).contains(&third) && none == 60, "{all}, {third} and {none}");
}

#[test]
fn the_stand_by_falls_while_sharers_stay_and_rises_when_they_seek() {
    let mut world = small_world();
    let title = world.store(&Title::steady(1_000_000, 3600), Class::Predictive);
    (0..20).for_each(|_| _ = world.arrive(title, Player::PROGRESSIVE).unwrap());
    world.run(300.0);
    let fraction = |world: &SharingWorld| world.with_scheduler(|scheduler| scheduler.stand_by_fraction());
    assert!((0.25..0.28).contains(&fraction(&world)), "{}", fraction(&world));
    (0..8).for_each(|viewer| world.seek(viewer, 600.0 + 300.0 * viewer as f64));
    world.run(2.0);
    assert!(fraction(&world) > 0.38, "{}", fraction(&world));
}

#[test]
fn when_more_seek_than_the_drive_carries_some_wait_and_nobody_stalls() {
    let mut world = small_world();
    world.with_scheduler(|scheduler| scheduler.set_stand_by(0.0));
    let title = world.store(&Title::steady(1_000_000, 3600), Class::Predictive);
    (0..30).for_each(|_| _ = world.arrive(title, Player::holding(2.0)).unwrap());
    world.run(20.0);
    // More than the drive carries, in pairs of which the second lands just behind the first.
    (0..24)
        .for_each(|viewer| world.seek(viewer, 200.0 * (1 + viewer / 2) as f64 - 3.0 * (viewer % 2) as f64));
    world.run(60.0);
    assert!(world.viewers.iter().all(|viewer| viewer.stalled_s == 0.0));
    assert!(world.viewers.iter().filter(|viewer| viewer.is_playing()).count() >= 20);
}

#[test]
fn a_seek_to_the_very_next_segment_is_noticed() {
    for viewer in 0..8 {
        let mut world = small_world();
        let title = Title::steady(1_000_000, 600).in_segments(4.0);
        for _ in 0..10 {
            let title = world.store(&title, Class::Predictive);
            world.arrive(title, Player::SEGMENTED).unwrap();
            world.run(20.0);
        }
        world.seek(viewer, world.viewers[viewer].fetched_s());
        world.run(40.0);
        assert!(world.viewers.iter().all(|it| it.is_playing() && it.stalled_s == 0.0), "viewer {viewer}");
    }
}

#[test]
fn seekers_who_start_together_and_fall_due_together_do_not_stall() {
    let mut audience = Audience::new(300, 60.0, 25.0);
    (audience.has_popular_title, audience.seeking, audience.player) =
        (true, Some((0.3, 70.0)), Player::SEGMENTED);
    assert_eq!(audience.run(5).stalled, 0);
}
