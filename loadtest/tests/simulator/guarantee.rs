//! Property tests of the guaranteed class, among edited ropes, changes of speed and recorders.

use ropewalk_loadtest::simulator::{Drive, Player, Title, Viewer, World};
use ropewalk_placement::{CUSHION_S, Class, Demand, DiskModel, ReadOrder, Writes};
use ropewalk_scheduler::{Policy, Settings, Task};

const SPEEDS: [f64; 6] = [1.0, 1.0, 1.0, 0.5, 1.5, 2.0];

/// One to three lanes, from 64 kbit/s to 40 Mbit/s, steady or in scenes, plain or in pieces.
fn any_title(random: &mut fastrand::Rng) -> Title {
    let (duration_s, burstiness) = (random.usize(20..200), random.f64() * random.f64() * 4.0);
    let lanes = (0..random.usize(1..=3)).map(|_| {
        let (rate, mut scene) = (8e3 * 625f64.powf(random.f64().sqrt()), 1.0);
        let mut block = || {
            if random.u8(..8) == 0 {
                scene = 1.0 + burstiness * random.f64();
            }
            (1.0, (rate * scene) as u64)
        };
        (0..duration_s).map(|_| block()).collect::<Vec<_>>()
    });
    let title = Title::of_blocks(lanes);
    let (seam_share, montage) = ([0.0, 0.0, 0.1, 1.0][random.usize(..4)], random.usize(..duration_s));
    title.cut(|block| block.abs_diff(montage) < 30 && random.f64() < seam_share)
}

fn arrive(world: &mut World, class: Class, random: &mut fastrand::Rng) -> bool {
    let buffer_s = [1.2, 3.0, 10.0, 30.0, f64::INFINITY][random.usize(..5)];
    let player = Player { segmented: random.u8(..4) == 0, ..Player::holding(buffer_s) };
    let title = if player.segmented { any_title(random).in_segments(4.0) } else { any_title(random) };
    let demand = Demand { speed: SPEEDS[random.usize(..SPEEDS.len())], ..title.demand(class) };
    world.arrive_with(demand, &title, player).is_ok()
}

/// Returns how many guaranteed viewers played, how many were refused, and how many recorders kept to
/// their rate.
fn run(seed: u64) -> [usize; 3] {
    let mut random = fastrand::Rng::with_seed(seed);
    let drive = Drive::EMULATED.slowed(2.0 + 8.0 * random.f64());
    let settings = Settings {
        model: DiskModel { queue_depth: [1, 1, 4][random.usize(..3)], ..drive.model() },
        memory_bytes: 1 << random.u32(26..31),
        policy: Policy::ALL[seed as usize % Policy::ALL.len()],
        read_order: ReadOrder::ALL[seed as usize % ReadOrder::ALL.len()],
    };
    let mut world = World::with_settings(drive, settings, seed);
    world.worst_share = [0.0, 0.5, 1.0][random.usize(..3)];
    let (guaranteed_share, mut refused) = (0.2 + 0.8 * random.f64(), 0);
    for _ in 0..400 {
        let someone = random.usize(..world.viewers.len().max(1));
        let present = world.viewers.get(someone).is_some_and(|viewer| !viewer.gone);
        match random.u8(..14) {
            0..=4 => {
                let class =
                    if random.f64() < guaranteed_share { Class::Guaranteed } else { Class::Predictive };
                refused += usize::from(!arrive(&mut world, class, &mut random) && class == Class::Guaranteed);
            }
            5 | 6 if present => world.viewers[someone].paused ^= true,
            7 if present => world.seek(someone, random.f64() * world.viewers[someone].demand.duration_s),
            8 if present => world.leave(someone),
            9 => world.uploads = random.usize(..3),
            10 if present => _ = world.rebook(someone, SPEEDS[random.usize(..SPEEDS.len())]),
            11 if random.u8(..3) == 0 && !world.recorders.is_empty() => {
                world.stop_recording(random.usize(..world.recorders.len()));
            }
            11 => {
                let (bytes_per_s, period_s) = (random.u64(8_000..1_000_000), 1.0 + 3.0 * random.f64());
                if let Ok(number) = world.record(Writes { bytes_per_s, period_s, strands: random.u32(1..=3) })
                {
                    world.recorders[number].excess = [1.0, 1.0, 5.0][random.usize(..3)];
                }
            }
            _ => _ = world.submit(Task::interactive(random.u64(..2 << 20))),
        }
        for _ in 0..random.u8(..6) {
            world.run(0.1);
            check(&mut world, seed);
        }
    }
    let played = |viewer: &&Viewer| viewer.demand.class == Class::Guaranteed && viewer.start_s.is_finite();
    let recorded =
        world.recorders.iter().filter(|recorder| recorder.excess == 1.0 && recorder.stored_s > 0.0);
    [world.viewers.iter().filter(played).count(), refused, recorded.count()]
}

/// The put point of every running guaranteed lane is a cushion ahead of its logical clock, and no
/// recorder that keeps to its rate has overflowed its buffer.
fn check(world: &mut World, seed: u64) {
    for number in 0..world.viewers.len() {
        let viewer = &world.viewers[number];
        if viewer.gone || viewer.demand.class != Class::Guaranteed {
            continue;
        }
        let lanes: Vec<_> =
            viewer.lanes().map(|(id, curve)| (id, curve.at_speed(viewer.demand.speed))).collect();
        for (lane, curve) in lanes {
            let progress = world.progress(lane.stream);
            let ahead_s = curve.due_s(world.scheduler.held(lane).end) - progress.clock_s;
            assert!(
                progress.late_s == 0.0 && (!progress.released || ahead_s >= CUSHION_S - 1e-6),
                "seed {seed}, viewer {number}: {ahead_s} s ahead at {}",
                world.now_s
            );
        }
    }
    for recorder in world.recorders.iter().filter(|recorder| recorder.excess == 1.0) {
        let unwritten_s = recorder.writes.period_s + recorder.delay_s_max;
        assert!(unwritten_s <= recorder.writes.buffer_s(), "seed {seed} at {}: {recorder:?}", world.now_s);
    }
    let (used, budget) = (world.used_bytes_max, world.settings.memory_bytes);
    assert!(used <= budget, "seed {seed}: {used} of {budget} bytes");
}

#[test]
fn no_guaranteed_session_starves_while_the_disk_keeps_within_its_model() {
    let seeds = std::env::var("ROPEWALK_TEST_SEEDS").map_or(30, |seeds| seeds.parse().unwrap());
    let [played, refused, recorded] =
        (0..seeds).map(run).fold([0; 3], |sum, one| [0, 1, 2].map(|kind| sum[kind] + one[kind] as u64));
    // The disks were really full, and the guarantee was not kept by admitting nobody.
    assert!(
        played > 5 * seeds && refused > 10 * seeds && recorded > seeds,
        "{played} played, {refused} refused, {recorded} recorded"
    );
}
