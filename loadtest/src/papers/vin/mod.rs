//! Vin, Goyal and Goyal 1995, 6: read order, admission and read-ahead on the drive of table 1.

mod rounds;

use ropewalk_placement::{Class, Demand, ReadOrder, Span};

pub use self::rounds::{Outcome, Rounds, Trace};
use super::{Chart, Findings, list, scenes};
use crate::simulator::{Drive, Player, Seek, Title, World};

/// A block is striped over 128 disks that turn in step, which makes them one drive.
const BLOCK_BYTES: u64 = 512 << 10;
const TRACK_BYTES: u64 = 128 * BLOCK_BYTES;

/// The array of table 1.
pub const ARRAY: Drive = Drive {
    capacity_bytes: 1024 * TRACK_BYTES,
    bytes_per_s: 60.0 * TRACK_BYTES as f64,
    rotation_s: 1.0 / 60.0,
    seek_s_min: 0.004,
    seek_s_max: 0.024_48,
    seek: Seek::Linear,
};

fn any_block(random: &mut fastrand::Rng) -> Span {
    let start = random.u64(..ARRAY.capacity_bytes / BLOCK_BYTES) * BLOCK_BYTES;
    Span { start, end: start + BLOCK_BYTES, ..Span::default() }
}

/// The time to read `blocks` in `order`, by one who knows the rotation. It moves `head`.
fn service_s(order: ReadOrder, head: &mut u64, blocks: &[Span]) -> f64 {
    let path = order.arrange(*head, blocks, |from, to| ARRAY.positioning_s(from, to));
    ARRAY.read_s(head, path.into_iter().map(|block| (blocks[block].start, BLOCK_BYTES)))
}

/// The mean time of `rounds` rounds of `blocks` random blocks, by SCAN, SATF and the greedy order.
pub fn round_times_s(blocks: usize, rounds: usize) -> [f64; 3] {
    ReadOrder::ALL.map(|order| {
        let (mut random, mut head) = (fastrand::Rng::with_seed(blocks as u64), 0);
        let round =
            |_| service_s(order, &mut head, &(0..blocks).map(|_| any_block(&mut random)).collect::<Vec<_>>());
        (0..rounds).map(round).sum::<f64>() / rounds as f64
    })
}

/// Offers viewers to the node's scheduler for `span_s`, with every block at a random place as in the
/// paper. Tolerance one is the guaranteed class.
pub fn on_the_node(tolerance: f64, span_s: usize) -> Outcome {
    let mut world = World::new(ARRAY, 4 << 30, 1);
    let class = if tolerance == 1.0 { Class::Guaranteed } else { Class::Predictive };
    let busy_s = |world: &World| world.busy_s.iter().sum::<f64>();
    for _ in 0..span_s {
        let (mut blocks, mut frames, mut bytes) = (Vec::new(), 0.0, 0);
        for frame in scenes::title(2 * span_s + 200, &mut world.random) {
            (frames, bytes) = (frames + 1.0, bytes + frame);
            if bytes >= BLOCK_BYTES {
                blocks.push((std::mem::take(&mut frames) / scenes::FRAMES_PER_S as f64, BLOCK_BYTES));
                bytes -= BLOCK_BYTES;
            }
        }
        let title = Title::of_blocks([blocks]).cut(|_| true);
        let _ = world.arrive_with(Demand { tolerance, ..title.demand(class) }, &title, Player::holding(3.0));
        world.run(1.0);
    }
    let before_s = busy_s(&world);
    world.run(span_s as f64);
    let on_time = world.viewers.iter().map(|viewer| viewer.played_s / (viewer.played_s + viewer.stalled_s));
    Outcome::new(on_time.collect(), tolerance, (busy_s(&world) - before_s) / span_s as f64)
}

pub(super) fn report(findings: &mut Findings) {
    findings.row(["", "paper", "ours"]);
    let sizes = [10, 25, 50, 100, 150, 200, 300];
    let times_s = sizes.map(|blocks| round_times_s(blocks, (1500 / blocks).max(8)));
    let gains = |order: usize| times_s.map(|round_s| 100.0 * (round_s[order] / round_s[2] - 1.0));
    let mut chart =
        Chart::new("vin-order", "Time of a round beyond the greedy order's", "blocks in a round", "%");
    for (order, name, paper) in [(0, "SCAN", "80%, and rising with the round"), (1, "SATF", "always longer")]
    {
        let what = format!("{name} takes longer than greedy, at 10, 50, 100, 150 and 200 blocks");
        findings.row([
            &what,
            paper,
            &format!("{}%", list([0, 2, 3, 4, 5].map(|size| gains(order)[size]), 0)),
        ]);
        chart.line(name, sizes.into_iter().map(|blocks| blocks as f64).zip(gains(order)));
    }
    findings.charts.push(chart);

    for (trace, name) in [(Trace::Scenes, "the paper's rounds"), (Trace::Steady, "the same, steady titles")] {
        let (guaranteed, rounds) = (Rounds::deterministic_clients(trace), 200);
        let outcomes = [0.9, 0.99].map(|tolerance| Rounds::new(trace, tolerance, 1).admitting(rounds));
        describe(findings, name, guaranteed, &outcomes);
    }
    let outcomes = [0.9, 0.99].map(|tolerance| on_the_node(tolerance, 100));
    describe(findings, "the node's scheduler", on_the_node(1.0, 100).clients, &outcomes);

    let mut chart =
        Chart::new("vin-read-ahead", "Late blocks at 97% mean load", "read-ahead in blocks", "% late");
    for (trace, name) in [(Trace::Scenes, "titles with scenes"), (Trace::Steady, "steady titles")] {
        let late = |blocks| (blocks as f64, 100.0 * (1.0 - Rounds::nearly_full(trace, blocks, 80).on_time));
        let late = [0, 1, 2, 4, 8].map(late);
        let what = format!("{name} at 97% load: late blocks with a read-ahead of 0, 1, 2, 4, 8");
        findings.row([&what, "most is gained with 1", &format!("{}%", list(late.map(|point| point.1), 1))]);
        chart.line(name, late);
    }
    findings.charts.push(chart);
}

fn describe(findings: &mut Findings, name: &str, guaranteed: usize, outcomes: &[Outcome; 2]) {
    let [loose, strict] = outcomes;
    let clients = format!("{guaranteed}; {}, {}", loose.clients, strict.clients);
    findings.row([
        &format!("{name}: deterministic clients; predictive at tolerance 0.9, 0.99"),
        "16; 84",
        &clients,
    ]);
    let utilisation = list(outcomes.iter().map(|outcome| 100.0 * outcome.utilisation), 0);
    findings.row([&format!("{name}: utilisation"), "96% or more", &format!("{utilisation}%")]);
    let met = format!("{} of {}", loose.satisfied + strict.satisfied, loose.clients + strict.clients);
    findings.row([&format!("{name}: clients whose quality is met"), "above 0.999", &met]);
}
