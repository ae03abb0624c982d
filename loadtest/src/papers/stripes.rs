//! Six drives with 4+2 stripes: what each size of unit carries, and what it costs in space.

use ropewalk_placement::Class;
use ropewalk_rope::stripe::{Code, Geometry, Label};

use super::Findings;
use crate::simulator::{Drive, Player, SharingWorld, StripedWorld, Title};

const BYTES_PER_S: u64 = 1_000_000;
const TITLE_S: usize = 1200;
/// Viewers arrive over this time, and are then watched for as long again.
const RAMP_S: f64 = 60.0;

/// The most that a drive may promise beside the reserve for its part in another's load.
pub const WITH_RESERVE: f64 = 1.0 / (1.0 + 1.15 * 1.6 / 4.0);

/// The code of these experiments.
pub fn code() -> Code {
    Code::new(4, 2).expect("it is within bounds")
}

/// The blocks of a picture at about 8 Mbit/s, which vary by up to `spread` of that.
pub fn picture(spread: f64, random: &mut fastrand::Rng) -> Vec<u64> {
    let size = |_| (BYTES_PER_S * 63 / 64) as f64 * (1.0 + spread * (2.0 * random.f64() - 1.0));
    (0..TITLE_S).map(size).map(|size| size as u64).collect()
}

/// Offers `count` viewers of distinct titles, each from its start, for as long as no drive has promised more
/// than `booked_max`.
pub fn fill(world: &mut StripedWorld, count: usize, booked_max: f64, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    for tick in 1..=(10.0 * RAMP_S) as usize {
        let due = |tick: usize| tick * count / (10.0 * RAMP_S) as usize;
        for _ in due(tick - 1)..due(tick) {
            if booked_max >= 1.0 || world.booked() < booked_max {
                let title = world.store(picture(0.05, &mut random));
                let _ = world.arrive(title, Class::Predictive, Player::PROGRESSIVE, 0);
            }
        }
        world.run(0.1);
    }
}

/// How many of `count` viewers one drive admits if it has their titles whole.
pub fn whole(drive: Drive, memory_bytes: u64, count: usize) -> usize {
    let mut world = SharingWorld::new(drive, memory_bytes, 1);
    world.measures_memory = false;
    for _ in 0..count {
        let title = world.store(&Title::steady(BYTES_PER_S, TITLE_S), Class::Predictive);
        let _ = world.arrive(title, Player::PROGRESSIVE);
        world.run(RAMP_S / count as f64);
    }
    world.viewers.len()
}

pub(super) fn report(findings: &mut Findings) {
    findings.row([
        "unit",
        "viewers",
        "of those on replicas",
        "stalled",
        "with the reserve",
        "stalled after a failure",
        "space",
    ]);
    // The drives of the benchmark.
    let (drive, memory_bytes, count) = (Drive::EMULATED.slowed(6.0), 512 << 20, 36);
    let replicated = 6 * whole(drive, memory_bytes, count);
    for unit_bytes in [2 << 20, 4 << 20, 8 << 20, 16 << 20, 32 << 20] {
        let [mut full, mut reserved] = [1.0, WITH_RESERVE].map(|booked_max| {
            let mut world = StripedWorld::new(drive, memory_bytes, (code(), unit_bytes), 1);
            fill(&mut world, 6 * count, booked_max, 1);
            world
        });
        full.run(RAMP_S);
        reserved.fail(0);
        reserved.run(RAMP_S);
        let sizes = picture(0.5, &mut fastrand::Rng::with_seed(1));
        let label = Label { strand: [0; 16].into(), code: code(), unit_bytes, slot: 0 };
        let stored: u64 =
            Geometry::of_sizes(&label, sizes.clone()).stripes().flatten().map(|it| it.bytes.end).sum();
        findings.row([
            &format!("{} MiB", unit_bytes >> 20),
            &full.viewers.len().to_string(),
            &format!("{:.0}%", 100.0 * full.viewers.len() as f64 / replicated as f64),
            &full.stalled().to_string(),
            &reserved.viewers.len().to_string(),
            &reserved.stalled().to_string(),
            &format!("{:.3}", stored as f64 / sizes.iter().sum::<u64>() as f64),
        ]);
    }
}
