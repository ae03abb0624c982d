//! Predictive viewers, spare time and overload, on a drive slowed so that few viewers fill it.

use ropewalk_loadtest::simulator::{Drive, Player, Title, World};
use ropewalk_placement::admission::Shortage;
use ropewalk_placement::{Class, Demand};
use ropewalk_scheduler::{Progress, Task, Traffic};

/// What the slowed drive's transfer rate is worth in viewers.
pub const VIEWERS_MAX: usize = 45;

fn drive(bytes_per_s: f64) -> Drive {
    Drive { bytes_per_s, ..Drive::EMULATED }
}

pub fn world(seed: u64) -> World {
    World::new(drive(VIEWERS_MAX as f64 * 1e6), 512 << 20, seed)
}

/// Offers `count` viewers, one a second.
fn offer(world: &mut World, class: Class, count: usize, buffer_s: f64) {
    let title = Title::steady(1_000_000, 900);
    world.offer(&title.demand(class), &title, Player::holding(buffer_s), count, count as f64);
}

fn progress(world: &mut World, viewer: usize) -> Progress {
    let (lane, _) = world.viewers[viewer].lanes().next().unwrap();
    world.progress(lane.stream)
}

#[test]
fn under_overload_the_surplus_is_refused_and_the_rest_never_stall() {
    for (seed, buffer_s) in [(1, 1.5), (2, 10.0), (3, 30.0)] {
        let mut world = world(seed);
        offer(&mut world, Class::Predictive, 70, buffer_s);
        world.run(120.0);
        assert!(
            (VIEWERS_MAX * 8 / 10..VIEWERS_MAX).contains(&world.viewers.len()),
            "{}",
            world.viewers.len()
        );
        assert_eq!(world.stalled(), 0, "with buffers of {buffer_s} s");
        assert!(world.viewers.iter().all(|viewer| viewer.playing));
        assert!(world.used_bytes_max <= world.settings.memory_bytes);
    }
}

#[test]
fn a_crowd_that_arrives_at_once_is_started_in_turn_without_stalls() {
    let mut world = world(4);
    while world.arrive(Class::Predictive, &Title::steady(1_000_000, 900), Player::PROGRESSIVE).is_ok() {}
    world.run(90.0);
    assert!(world.viewers.len() > VIEWERS_MAX * 6 / 10, "{}", world.viewers.len());
    assert!(world.viewers.iter().all(|viewer| viewer.playing));
    assert_eq!(world.stalled(), 0);
}

#[test]
fn a_refused_viewer_costs_the_others_nothing() {
    let outcome = |refusals| {
        let mut world = world(5);
        offer(&mut world, Class::Predictive, 30, 10.0);
        for _ in 0..refusals {
            assert_eq!(
                world.arrive(Class::Predictive, &Title::steady(40_000_000, 60), Player::PROGRESSIVE),
                Err(Shortage::DiskTime)
            );
        }
        world.run(30.0);
        (world.busy_s, (world.status().slack_s * 100.0).round())
    };
    assert_eq!(outcome(0), outcome(20));
}

#[test]
fn downloads_uploads_and_stuck_clients_harm_nobody() {
    let mut world = world(6);
    world.uploads = 2;
    offer(&mut world, Class::Predictive, 3, f64::INFINITY);
    offer(&mut world, Class::Predictive, 10, 10.0);
    world.viewers[3..].iter_mut().for_each(|viewer| viewer.paused = true);
    offer(&mut world, Class::Predictive, 50, 10.0);
    world.run(60.0);
    assert!(world.viewers.len() > VIEWERS_MAX * 8 / 10, "{}", world.viewers.len());
    // The stuck ones kept their reservations, so they can all go on at once.
    world.viewers.iter_mut().for_each(|viewer| viewer.paused = false);
    world.run(90.0);
    assert_eq!(world.stalled(), 0);
}

#[test]
fn a_tenth_of_the_viewers_seeking_stalls_nobody() {
    for seed in 0..3 {
        let mut world = world(seed);
        for second in 0..240 {
            offer(&mut world, Class::Predictive, 1, 10.0);
            for number in (0..world.viewers.len()).step_by(10).filter(|number| (number + second) % 15 == 0) {
                let time_s = world.random.f64() * 800.0;
                world.seek(number, time_s);
            }
        }
        assert!(world.viewers.len() > VIEWERS_MAX * 7 / 10, "{}", world.viewers.len());
        assert_eq!(world.stalled(), 0, "seed {seed}");
    }
}

#[test]
fn a_client_that_seeks_without_pause_harms_nobody() {
    let mut world = world(7);
    offer(&mut world, Class::Predictive, 60, 10.0);
    for _ in 0..600 {
        let time_s = world.random.f64() * 800.0;
        world.seek(0, time_s);
        world.run(0.2);
    }
    assert!(world.viewers[1..].iter().all(|viewer| viewer.stalled_s == 0.0));
}

#[test]
fn spare_time_is_shared_evenly_and_none_is_left_idle() {
    let mut world = world(8);
    offer(&mut world, Class::Predictive, 20, 10.0);
    let title = Title::steady(1_000_000, 9000);
    let first = world.arrive(Class::Predictive, &title, Player::holding(f64::INFINITY)).unwrap();
    world.run(30.0);
    let second = world.arrive(Class::Predictive, &title, Player::holding(f64::INFINITY)).unwrap();
    world.run(10.0);
    let read = |world: &World| [first, second].map(|number| world.viewers[number].read_bytes as f64);
    let (before, busy_before_s) = (read(&world), world.busy_s.iter().sum::<f64>());
    world.run(60.0);
    let gained = [0, 1].map(|n| read(&world)[n] - before[n]);
    assert!((0.85..1.18).contains(&(gained[0] / gained[1])), "{gained:?}");
    assert!(world.busy_s.iter().sum::<f64>() - busy_before_s > 57.0, "{:?}", world.busy_s);
}

#[test]
fn at_half_load_uploads_get_most_of_the_time_left_over() {
    let mut world = world(9);
    offer(&mut world, Class::Predictive, VIEWERS_MAX / 2, 10.0);
    world.uploads = 2;
    world.run(30.0);
    let before_s = world.busy_s[Traffic::Background as usize];
    world.run(100.0);
    let left_over_s = 100.0 * (1.0 - (VIEWERS_MAX / 2) as f64 / VIEWERS_MAX as f64);
    assert!(world.busy_s[Traffic::Background as usize] - before_s > 0.8 * left_over_s);
    assert_eq!(world.stalled(), 0);
}

#[test]
fn interactive_work_overtakes_background_work() {
    let mut world = world(10);
    offer(&mut world, Class::Predictive, 30, 10.0);
    world.uploads = 20;
    world.run(5.0);
    let (asked_s, task) = (world.now_s, world.submit(Task::interactive(4096)));
    world.run(5.0);
    let done_s = world.tasks_done[&task];
    assert!(done_s - asked_s < 0.5, "{}", done_s - asked_s);
}

#[test]
fn when_the_disk_slows_admission_closes_guarantees_hold_and_the_shortfall_is_shared() {
    let mut world = world(11);
    offer(&mut world, Class::Guaranteed, 6, 10.0);
    offer(&mut world, Class::Predictive, 29, 10.0);
    world.run(30.0);
    assert!(world.status().headroom > 0.05);
    world.slowdown = 1.5;
    world.run(5.0);
    assert_eq!(
        world.arrive(Class::Predictive, &Title::steady(1_000_000, 900), Player::PROGRESSIVE),
        Err(Shortage::DiskTime)
    );
    world.run(400.0);
    assert!(world.viewers[..6].iter().all(|viewer| viewer.stalled_s == 0.0));
    let stalls = || world.viewers[6..].iter().map(|viewer| viewer.stalled_s);
    let (least_s, most_s) = (stalls().fold(f64::INFINITY, f64::min), stalls().fold(0.0, f64::max));
    assert!(least_s > 30.0 && most_s < least_s * 1.25, "{least_s} to {most_s}");
}

#[test]
fn missing_time_falls_on_those_who_said_that_they_could_bear_it() {
    let mut world = world(12);
    let title = Title::steady(1_000_000, 900);
    for number in 0..36 {
        let tolerance = if number % 2 == 0 { 0.999 } else { 0.6 };
        let demand = Demand { tolerance, ..title.demand(Class::Predictive) };
        world.arrive_with(demand, &title, Player::PROGRESSIVE).unwrap();
        world.run(2.0);
    }
    world.slowdown = 1.3;
    world.run(400.0);
    let stalled_s =
        |first: usize| world.viewers[first..].iter().step_by(2).map(|viewer| viewer.stalled_s).sum::<f64>();
    assert!(
        stalled_s(1) > 100.0 && stalled_s(0) < stalled_s(1) / 50.0,
        "{} and {}",
        stalled_s(0),
        stalled_s(1)
    );
}

#[test]
fn a_viewer_who_waits_for_a_longer_read_ahead_then_plays_through() {
    let mut world = World::new(drive(4.2e6), 1 << 30, 13);
    for _ in 0..10 {
        let _ = world.arrive(Class::Predictive, &Title::steady(1_100_000, 900), Player::PROGRESSIVE);
        world.run(10.0);
    }
    let title = Title::steady(1_100_000, 200);
    assert!(world.arrive(Class::Predictive, &title, Player::PROGRESSIVE).is_err());
    let patient =
        world.arrive(Class::Predictive, &title, Player { max_wait_s: 300.0, ..Player::PROGRESSIVE }).unwrap();
    world.run(520.0);
    let (read_ahead_s, viewer) = (progress(&mut world, patient).read_ahead_s, &world.viewers[patient]);
    assert!(read_ahead_s > 10.0 && viewer.start_s <= 300.0, "{read_ahead_s} s after {} s", viewer.start_s);
    assert!(viewer.played_s >= 200.0);
    assert_eq!(world.stalled(), 0);
}

#[test]
fn the_read_ahead_is_in_memory_when_playback_is_released() {
    let mut world = world(14);
    offer(&mut world, Class::Predictive, 35, 10.0);
    let player = Player { max_wait_s: 60.0, ..Player::holding(0.0) };
    let number = world.arrive(Class::Predictive, &Title::steady(1_000_000, 900), player).unwrap();
    while !progress(&mut world, number).released {
        world.run(0.01);
    }
    let progress = progress(&mut world, number);
    assert!(progress.read_ahead_s > 1.0 && progress.buffered_s >= progress.read_ahead_s, "{progress:?}");
}

#[test]
fn a_download_outruns_real_time_however_small_the_memory() {
    for memory_mib in [12, 16, 20, 24, 32, 64] {
        let mut world = World::new(Drive::EMULATED, memory_mib << 20, 15);
        world
            .arrive(Class::Predictive, &Title::steady(1_000_000, 900), Player::holding(f64::INFINITY))
            .unwrap();
        world.run(5.0);
        assert!(
            world.viewers[0].fetched_s() > 100.0,
            "{} s with {memory_mib} MiB",
            world.viewers[0].fetched_s()
        );
    }
}

#[test]
fn small_background_steps_pass_quickly_on_a_full_disk() {
    let mut world = world(16);
    offer(&mut world, Class::Predictive, 70, 1.5);
    let began_s = world.now_s;
    for _ in 0..10 {
        let task = world.submit(Task { bytes: 4096, ..Task::upkeep(0) });
        while !world.tasks_done.contains_key(&task) {
            world.run(0.1);
        }
    }
    assert!(world.now_s - began_s < 15.0, "{}", world.now_s - began_s);
    assert_eq!(world.stalled(), 0);
}
