//! Seeded property tests of the guaranteed class.

use ropewalk_placement::{CUSHION_S, Class, DiskModel, ReadOrder};

use super::world::{DRIVE, World};
use crate::scheduler::{LaneId, Policy, Settings};

/// One to three lanes, from 64 kbit/s to 40 Mbit/s, steady or in scenes.
fn any_title(random: &mut fastrand::Rng) -> Vec<Vec<u64>> {
    let (duration_s, burstiness) = (random.usize(20..200), random.f64() * random.f64() * 4.0);
    (0..random.usize(1..=3))
        .map(|_| {
            let (rate, mut scene) = (8e3 * 625f64.powf(random.f64().sqrt()), 1.0);
            let mut size = || {
                if random.u8(..8) == 0 {
                    scene = 1.0 + burstiness * random.f64();
                }
                (rate * scene) as u64
            };
            (0..duration_s).map(|_| size()).collect()
        })
        .collect()
}

/// Returns how many guaranteed viewers played, and how many were refused.
fn run(seed: u64) -> (usize, usize) {
    let mut random = fastrand::Rng::with_seed(seed);
    let model =
        DiskModel { queue_depth: [1, 1, 4][random.usize(..3)], ..DRIVE.slowed(2.0 + 8.0 * random.f64()) };
    let settings = Settings {
        model,
        memory_bytes: 1 << random.u32(26..31),
        policy: Policy::ALL[seed as usize % Policy::ALL.len()],
        read_order: ReadOrder::ALL[seed as usize % ReadOrder::ALL.len()],
    };
    let mut world = World::new(settings, seed);
    world.worst_share = [0.0, 0.5, 1.0][random.usize(..3)];
    let (firm_share, mut refused) = (0.2 + 0.8 * random.f64(), 0);
    for _ in 0..400 {
        let someone = random.usize(..world.viewers.len().max(1));
        let present = world.viewers.get(someone).is_some_and(|viewer| !viewer.gone);
        match random.u8(..12) {
            0..=4 => {
                let class = if random.f64() < firm_share { Class::Guaranteed } else { Class::Predictive };
                let buffer_s = [1.2, 3.0, 10.0, 30.0, f64::INFINITY][random.usize(..5)];
                let outcome = world.arrive(class, &any_title(&mut random), buffer_s);
                refused += usize::from(outcome.is_err() && class == Class::Guaranteed);
            }
            5 | 6 if present => world.viewers[someone].paused ^= true,
            7 if present => world.seek(someone, random.usize(..world.viewers[someone].curves[0].count())),
            8 if present => world.leave(someone),
            9 => world.uploads = random.usize(..3),
            _ => _ = world.submit(true, random.u64(..2 << 20)),
        }
        for _ in 0..random.u8(..6) {
            world.run(0.1);
            check(&mut world, seed);
        }
    }
    let played =
        world.viewers.iter().filter(|viewer| viewer.class == Class::Guaranteed && viewer.start_s.is_finite());
    (played.count(), refused)
}

/// The put point of every running guaranteed lane is a cushion ahead of its logical clock.
fn check(world: &mut World, seed: u64) {
    for number in 0..world.viewers.len() {
        if world.viewers[number].gone || world.viewers[number].class != Class::Guaranteed {
            continue;
        }
        let (progress, viewer) = (world.progress(number), &world.viewers[number]);
        assert_eq!(progress.late_s, 0.0, "seed {seed}, viewer {number}");
        for (lane, curve) in viewer.curves.iter().enumerate().filter(|_| progress.released) {
            let put_s = curve.due_s(world.scheduler.held(LaneId { stream: viewer.stream, lane }).end);
            let ahead_s = put_s - progress.clock_s;
            assert!(
                ahead_s >= CUSHION_S - 1e-6,
                "seed {seed}, viewer {number}: {ahead_s} s ahead at {}",
                world.now_s
            );
        }
    }
    let (used, budget) = (world.used_bytes_max, world.settings.memory_bytes);
    assert!(used <= budget, "seed {seed}: {used} of {budget} bytes");
}

#[test]
fn no_guaranteed_session_starves_while_the_disk_keeps_within_its_model() {
    let seeds = std::env::var("ROPEWALK_TEST_SEEDS").map_or(30, |seeds| seeds.parse().unwrap());
    let (played, refused) = (0..seeds).map(run).fold((0, 0), |sum, one| (sum.0 + one.0, sum.1 + one.1));
    // The disks were really full, and the guarantee was not kept by admitting nobody.
    assert!(played as u64 > 10 * seeds && refused as u64 > 10 * seeds, "{played} played, {refused} refused");
}
